import re

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core import placement
from jaxmals._core.loops import for_each, repeat_while
from tests.support import assert_close, experiment

SYSTEM = jm.examples.two_state()
KNOWN = {"known_A": [[np.nan, 0.3], [np.nan, np.nan]], "directions": jm.Directions.entrywise(2, 1), "refinements": 0}


def batched_factorisations(function, *arguments):
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    assert "@lapack_" in module
    return re.findall(r"@(lapack_\w+).*: \(tensor<(?!(?:1x)+\d+x\d+x\D)(?:\d+x){3}", module)


@pytest.mark.parametrize("expected", ["cpu", "gpu"])
def test_only_an_accelerator_factorises_a_batch_at_once(monkeypatch, rng, expected):
    monkeypatch.setattr(placement, "platform", lambda: expected)
    matrices = rng.normal(size=(5, 3, 3))

    def inverses(batch):
        return for_each(jax.numpy.linalg.inv, batch)

    assert_close(inverses(matrices), np.linalg.inv(matrices))
    assert batched_factorisations(inverses, matrices) == []
    for_cuda = jax.jit(inverses).trace(matrices).lower(lowering_platforms=("cuda",)).as_text()
    assert bool(re.search(r"getrf.*: \(tensor<5x3x3", for_cuda)) == (expected == "gpu")


@pytest.mark.parametrize(("most", "steps"), [(3, 3), (50, 7)])
def test_a_bounded_loop_ends_early_and_has_derivatives_in_both_modes(most, steps):
    def grown(rate):
        return repeat_while(lambda x: x < 100, lambda x: rate * x, jax.numpy.ones(()), most=most)

    assert grown(2.0) == 2**steps
    assert jax.grad(grown)(2.0) == jax.jacfwd(grown)(2.0) == steps * 2 ** (steps - 1)


@pytest.mark.compiles_long
@pytest.mark.parametrize(
    "program",
    [
        lambda key, rollouts, design: jm.fit(rollouts, **KNOWN),
        lambda key, rollouts, design: jm.bootstrap_mals(key, rollouts, design).sample(key, 9),
        lambda key, rollouts, design: jm.robust_lqr(key, jm.bootstrap_mals(key, rollouts, design), 1.0, 1.0),
        lambda key, rollouts, design: jm.optimize_design(key, SYSTEM, design, 100),
    ],
    ids=["fit", "sample", "robust_lqr", "optimize_design"],
)
def test_no_batch_of_factorisations_can_hang_a_cpu(key, program):
    assert batched_factorisations(program, key, *experiment(key, SYSTEM, 12, 30)) == []
