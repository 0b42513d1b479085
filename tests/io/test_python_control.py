import sys

import control
import numpy as np
import pytest

import jaxmals as jm
from tests.support import assert_close


def test_there_and_back(key):
    model = control.ss(control.tf([1, 3, 1], [10, 4, 1]).sample(0.5))
    observed, inputs = jm.from_control(model), np.sin(np.arange(20.0))
    found = jm.simulate(key, observed, jm.InputDesign(inputs[:, None]), 1, initial_state=[0, 0])
    assert_close(found.states[0, :-1, 0], control.forced_response(model, None, inputs).outputs)
    again = jm.to_control(observed, 0.5)
    assert again.dt == 0.5
    assert again(0.3j) == pytest.approx(model(0.3j))


def test_a_plain_system_stays_one():
    system = jm.from_control(jm.to_control(jm.examples.two_state(), 1))
    assert isinstance(system, jm.System)
    assert_close(system.A, jm.examples.two_state().A)


def test_bad_arguments(monkeypatch):
    with pytest.raises(ValueError, match="not in discrete time"):
        jm.from_control(control.tf([1], [1, 1]))
    with pytest.raises(ValueError, match="dt must be"):
        jm.to_control(jm.examples.two_state(), 0)
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="pip install control"):
        jm.to_control(jm.examples.two_state(), 1)
