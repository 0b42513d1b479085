"""However the work is cut up, the same key gives the same numbers."""

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core import blocks
from jaxmals._core.precision import enable_x64
from tests.support import ADDITIVE, assert_close, assert_fields_close, assert_trees_close, directional_system


@pytest.mark.parametrize(("horizon", "count"), [(12, 10_001), (2501, 7)])
def test_streamed_moments_equal_those_of_the_rollouts(key, horizon, count):
    system, design = jm.examples.two_state(), jm.random_design(key, horizon, 1)
    kept = jm.sample_moments(jm.simulate(key, system, design, count), design)
    assert_trees_close(jm.simulate_moments(key, system, design, count), kept)


@pytest.mark.parametrize("noise", ["gaussian", "uniform", jax.random.normal])
def test_time_parallel_equals_sequential_in_any_tiling(key, rng, noise, monkeypatch):
    system, design = directional_system(rng, 2, 1, **ADDITIVE), jm.random_design(key, 401, 1)
    options = {"noise": noise, "gain": [[0.1, 0.0]] if noise == "uniform" else None}
    parallel = jm.simulate(key, system, design, 3, time_parallel=True, **options)
    monkeypatch.setattr(blocks, "block_budget", lambda: 2**12)
    assert_trees_close(parallel, jm.simulate(key, system, design, 70, **options).select(slice(3)))


def test_time_parallel_leaves_no_long_loop(key):
    def depth(jaxpr):
        inner = (
            equation.params.get("length", 1)
            * (depth(part.jaxpr if hasattr(part, "consts") else part) or "length" in equation.params)
            for equation in jaxpr.eqns
            # A linear solve holds several programs, of which it runs one.
            for part in ([equation.params["jaxprs"].solve] if "jaxprs" in equation.params else equation.params.values())
            if hasattr(part, "eqns")
        )
        return sum(inner)

    def traced(parallel):
        return jax.make_jaxpr(lambda d: jm.simulate_moments(key, system, d, 7, time_parallel=parallel))(design).jaxpr

    system, design = jm.examples.network(3), jm.InputDesign(np.ones((40_000, 3)))
    assert depth(traced(True)) < 200
    assert depth(traced(False)) >= 40_000


def test_rank_one_directions_equal_their_dense_form(key, rng):
    system, design = directional_system(rng, 3, 2, rank_one=True), jm.random_design(key, 300, 2)

    def run(system):
        return jm.simulate_mals(key, system, design, 20, directions=system.directions, additive=True)

    assert_fields_close(
        jax.jit(run)(system), run(system), 1e-8, ("A", "variances_A", "variances_B", "additive_covariance")
    )


def test_float32_draws_the_same_rollouts(key):
    def states():
        return jm.simulate(key, jm.examples.two_state(), jm.random_design(key, 12, 1), 50).states

    double = states()
    with enable_x64(False):
        single = states()
    assert single.dtype == np.float32
    assert_close(single, double, 1e-4)


def test_other_kinds_of_key(seed):
    system, design = jm.examples.two_state(), jm.InputDesign(np.ones((2, 1)))
    typed, raw, rbg = (
        jm.simulate(key, system, design, 5).states
        for key in (jax.random.key(seed), jax.random.PRNGKey(seed), jax.random.key(seed, impl="rbg"))
    )
    assert_close(raw, typed)
    assert np.isfinite(rbg).all()
    assert not np.allclose(rbg, typed)


@pytest.mark.parametrize(("horizon", "options"), [(12, {}), (301, {"noise": "uniform", "gain": [[0.1, 0.0]]})])
def test_a_scan_under_vmap_equals_lanes(key, horizon, options):
    system, design = jm.examples.two_state(), jm.random_design(key, horizon, 1)
    mapped = jm.simulate(key, system, design, 5, batching="vmap", time_parallel=True, **options)
    assert_trees_close(mapped, jm.simulate(key, system, design, 5, batching="lanes", **options))
    with pytest.raises(ValueError, match="batching must be"):
        jm.simulate(key, system, design, 5, batching="pmap")
