import json

import numpy as np
import pytest

import jaxmals as jm
from benchmarks.robust_control import heated_rooms
from tests.cli.test_commands import run
from tests.io.test_archive import FIXTURES
from tests.support import assert_close, words

pytestmark = pytest.mark.xdist_group("robust")


def test_a_plain_and_a_robust_gain(key, tmp_path):
    estimate, model = heated_rooms().estimate(key, 10).replace(state_names=("a", "b", "c")), tmp_path / "model.npz"
    jm.save(model, estimate)
    plain = json.loads(run("control", model, "-Q", 1e-3, "--target", "1,2,3", "--input-target", 0, "--json").stdout)
    expected = jm.lqr(estimate.system, 1e-3, 1, target=[1, 2, 3])
    for name in ("K", "feedforward", "cost"):
        assert_close(plain[name], getattr(expected, name))
    assert plain["stability_probability"] < 0.95
    assert "use --robust" in plain["cautions"][0]
    printed = run("control", model, "-Q", 1e-3, "--robust", "--out", tmp_path).stdout
    assert "Robust LQR: ok" in printed
    assert f"{jm.load(tmp_path / 'controller.npz').K[2, 1]:.10g}" in printed


def test_a_model_of_unknown_uncertainty_and_one_that_cannot_be_held(tmp_path):
    assert "fit again" in words(run("control", FIXTURES / "v1-fit.npz").stdout)
    jm.save(tmp_path / "plant", jm.System(np.diag([2, 0.5]), [[0], [1]]))
    assert (
        "No gain stabilises" in json.loads(run("control", tmp_path / "plant", "--json", code=3).stdout)["problems"][0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--target", "x3=1"], "NAME=NUMBER for some"),
        (["-Q", "1,2,3"], "a number for each of x1, x2"),
        (["-R", "nan"], "expected a finite number"),
        (["-R", "-1"], "must not be negative"),
        (["--target", "x1=1", "-Q", "1"], "x2 has a weight but no target"),
    ],
)
def test_bad_options(tmp_path, options, message):
    jm.save(tmp_path / "plant", jm.examples.two_state())
    assert message in words(run("control", tmp_path / "plant", *options, code=2).stderr)
