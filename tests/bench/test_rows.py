"""Whatever a back end does, it gets a row that says so."""

import dataclasses
import json
import os
import signal
import time

import jax
import numpy as np
import pytest

from jaxmals import bench
from jaxmals.bench.cases import TWO_STATE
from jaxmals.bench.measurement import measure


def truth(case):
    return {"A": case.system.A, "B": case.system.B, "reduced_B": case.system.reduced_B}


def row_of(call, case=TWO_STATE, **options):
    return measure(bench.Backend("mine", lambda case: lambda seed: call(case, seed)), case, **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_right_answer_with_its_precision_and_its_memory(dtype):
    def call(case, seed):
        assert jax.numpy.ones(1).dtype == case.system.A.dtype == dtype
        assert not jax.config.jax_enable_compilation_cache
        print("Output does not disturb the row.")
        ballast = np.ones(10**8 if seed == 0 else 1)
        return truth(case) | {"B": ballast[-1] * case.system.B * (1 + case.tolerances["B"] / 2)}

    row = row_of(call, dataclasses.replace(TWO_STATE, dtype=dtype))
    assert (row.status, row.note, row.dtype, row.device_megabytes) == ("ok", "", dtype, None)
    assert row.error == pytest.approx(0.5, abs=1e-3)
    assert row.peak_megabytes > 800
    assert min(row.first_seconds, row.warm_seconds) > 0


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda case, seed: {"B": case.system.B * 1.002}, "B has a relative error of 0.002"),
        (lambda case, seed: {"A": case.system.A.T if seed == 1 else case.system.A}, "A has a relative error"),
        (lambda case, seed: {"reduced_B": np.full(3, np.nan)}, "reduced_B is not finite"),
        (lambda case, seed: {"A": np.ones(3)}, "A has shape (3,), expected (2, 2)"),
        (lambda case, seed: {"A": None}, "the answer lacks A"),
        (lambda case, seed: {"A": case.system.A + 5j}, "A has a relative error"),
        (lambda case, seed: {"A": np.float32(case.system.A)}, "A is in float32"),
        (lambda case, seed: {"A": -case.system.A} if seed == 0 else 1 / 0, "A has a relative error of 2"),
    ],
    ids=["biased", "wrong once", "NaN", "shape", "incomplete", "complex", "too coarse", "then a crash"],
)
def test_wrong_answers(change, note):
    row = row_of(lambda case, seed: truth(case) | change(case, seed))
    assert row.status == "wrong"
    assert note in row.note
    json.dumps(row, allow_nan=False)


@pytest.mark.parametrize(
    ("call", "status", "note"),
    [
        (lambda *_: __import__("no_such_library"), "missing", "no_such_library"),
        (lambda *_: 1 / 0, "crashed", "ZeroDivisionError: division by zero (in <lambda>, line"),
        (lambda *_: os._exit(7), "crashed", "exit code 7"),
        (lambda *_: os.kill(os.getpid(), signal.SIGTERM), "crashed", "Terminated"),
        (lambda *_: os.kill(os.getpid(), signal.SIGKILL), "out of memory", "killed"),
        (lambda *_: np.ones(2**50), "out of memory", "Unable to allocate"),
        (lambda *_: jax.numpy.ones(2**50), "out of memory", "Out of memory"),
    ],
    ids=["missing", "error", "exit", "signal", "killed", "NumPy's memory", "JAX's memory"],
)
def test_failures(call, status, note):
    row = row_of(call)
    assert (row.status, row.warm_seconds, row.error) == (status, None, None)
    assert note in row.note


def test_a_back_end_that_hangs_is_stopped():
    assert row_of(lambda *_: time.sleep(1000), timeout=0.5).status == "timed out"
