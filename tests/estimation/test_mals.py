import warnings

import chex
import jax
import numpy as np
import pytest

import jaxmals as jm
from tests import reference
from tests.support import (
    ADDITIVE,
    FIELDS,
    assert_close,
    assert_fields_close,
    compilations,
    directional_system,
    experiment,
    full_system,
    words,
)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (3, 2)])
def test_exact_moments_give_the_truth(key, rng, n, m):
    system = full_system(rng, n, m)
    estimate = jm.mals(jm.exact_moments(system, jm.random_design(key, 30, m)))
    assert estimate.ok
    assert_fields_close(estimate, system, 1e-8)


def test_exact_moments_give_the_additive_terms(key, rng):
    system = full_system(rng, 2, 3, **ADDITIVE)
    estimate = jm.mals(jm.exact_moments(system, jm.random_design(key, 30, 3)), additive=True)
    for found in (estimate, estimate.system):
        assert_fields_close(found, system, 1e-8, (*FIELDS, *ADDITIVE))


@pytest.mark.parametrize(("rank_one", "additive"), [(False, True), (True, False), (True, True)])
def test_directions_agree_with_the_truth_and_with_numpy(key, rng, rank_one, additive):
    system = directional_system(rng, 2, 3, rank_one, **ADDITIVE if additive else {})
    rollouts, design = experiment(key, system, 30, 500)
    exact = jm.mals(jm.exact_moments(system, design), directions=system.directions, additive=additive)
    assert_close(exact.variances_A, system.noise_A.variances, 1e-8)
    assert_fields_close(exact, system, 1e-8)
    assert_fields_close(exact.system, system, 1e-8)

    sampled = jm.mals(jm.sample_moments(rollouts, design), directions=system.directions, additive=additive)
    _, noise = reference.mals(
        rollouts.states, design.mean, design.covariance, jax.tree.leaves(system.directions), additive
    )
    constant = jm.algebra.half_vec(sampled.additive_covariance) if additive else []
    assert_close(np.r_[sampled.variances_A, sampled.variances_B, constant], noise, 1e-8)


@pytest.mark.parametrize("horizon", [30, 3001])
def test_full_covariance_agrees_with_numpy_and_the_fused_program(key, rng, horizon):
    system = full_system(rng, 3, 2)
    rollouts, design = experiment(key, system, horizon, 40)
    nominal, noise = reference.mals(rollouts.states, design.mean, design.covariance)
    estimate = jm.simulate_mals(jax.random.split(key)[1], system, design, 40)
    assert_close(np.c_[estimate.A, estimate.B], nominal, 1e-9)
    assert_close(np.c_[estimate.reduced_A, estimate.reduced_B], noise, 1e-9)


@pytest.mark.slow
def test_long_horizons_with_directions_agree_with_numpy(key):
    system = jm.examples.network(4)
    rollouts, design = experiment(key, system, 9001, 3)
    estimate = jm.simulate_mals(jax.random.split(key)[1], system, design, 3, directions=system.directions)
    _, noise = reference.mals(rollouts.states, design.mean, design.covariance, jax.tree.leaves(system.directions))
    assert_close(np.r_[estimate.variances_A, estimate.variances_B], noise, 1e-8)
    stored = jm.mals(jm.sample_moments(rollouts, design), directions=system.directions).diagnostics
    assert_close(estimate.diagnostics.excitation, stored.excitation, 1e-8)
    assert_close(estimate.diagnostics.misfit.ratio, stored.misfit.ratio, 1e-6)


def test_long_horizons_with_directions_keep_no_second_moment_for_each_step(key):
    system, design = jm.examples.network(), jm.InputDesign(np.ones((10**5, 8)), np.ones((10**5, 8, 1)))
    program = jax.make_jaxpr(lambda: jm.simulate_mals(key, system, design, 7, directions=system.directions))()
    assert largest_array(program) <= 16 * 10**5


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 5e-3)])
def test_units_do_not_matter(key, rng, dtype, tolerance):
    rollouts, _ = experiment(key, full_system(rng, 2, 3), 30, 500)
    units, inputs = np.array([1e-3, 1e4]), np.asarray(rollouts.inputs, dtype)
    plain, scaled = (
        jm.mals(jm.sample_moments(jm.Rollouts(np.asarray(rollouts.states * s, dtype), inputs))) for s in (1, units)
    )
    squares = jm.algebra.half_vec(np.outer(units, units))
    assert scaled.ok
    for ours, theirs in ((scaled, plain), (scaled.system, plain.system)):
        assert ours.A.dtype == dtype
        assert_close(ours.A / units[:, None] * units, theirs.A, tolerance)
        assert_close(ours.reduced_A / squares[:, None] * squares, theirs.reduced_A, tolerance)
        assert_close(ours.reduced_B / squares[:, None], theirs.reduced_B, tolerance)


def test_vmap_gives_a_batch_of_estimates_and_systems(key):
    system, design, keys = jm.examples.two_state(), jm.random_design(key, 12, 1), jax.random.split(key, 3)
    batch = jax.vmap(lambda key: jm.simulate_mals(key, system, design, 100))(keys)
    one = jm.simulate_mals(keys[1], system, design, 100)
    assert_fields_close(jax.tree.map(lambda leaf: leaf[1], batch), one, 1e-8)
    assert_close(batch.system.noise_A.covariance[1], one.system.noise_A.covariance, 1e-6)
    with pytest.raises(ValueError, match="one concrete estimate"):
        batch.summary()


def test_new_values_compile_nothing(key, rng):
    def run(k):
        system = directional_system(rng, 2, 1, rank_one=True)
        design = jm.random_design(jax.random.fold_in(key, k), 14, 1, wishart_scale=0.1 * k)
        return jm.simulate_mals(jax.random.fold_in(key, k), system, design, 100, directions=system.directions)

    with compilations() as first:
        run(1)
    with compilations() as second:
        run(2)
    assert first
    assert not second


def test_a_system_passes_through_jit_without_retracing(key, rng):
    run = jax.jit(chex.assert_max_traces(lambda system: jm.mals(jm.exact_moments(system, design)).A, n=1))
    design = jm.random_design(key, 12, 1)
    for system in (full_system(rng, 2, 1), full_system(rng, 2, 1)):
        assert_close(run(system), system.A, 1e-8)


def largest_array(jaxpr):
    inner = (part for equation in jaxpr.eqns for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns"))
    own = (np.prod(variable.aval.shape, dtype=int) for equation in jaxpr.eqns for variable in equation.outvars)
    return max([*own, *map(largest_array, inner)], default=0)


@pytest.mark.parametrize("traced", [False, True])
def test_a_directional_fit_holds_nothing_of_size_n_to_the_fourth(key, traced):
    network, design = jm.examples.network(96), jm.InputDesign(np.ones((200, 96)))

    def run(system):
        system = system if traced else network
        return jm.simulate_mals(key, system, design, 8, directions=system.directions, additive=True).system

    assert largest_array(jax.make_jaxpr(run)(network)) < 96**4 / 16


def test_no_array_grows_with_the_rollouts(key):
    system, design = jm.examples.two_state(), jm.random_design(key, 12, 1)
    sizes = [
        largest_array(jax.make_jaxpr(lambda n=n: jm.simulate_mals(key, system, design, n))()) for n in (10**5, 10**8)
    ]
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.slow
def test_bootstrap_errors_match_the_spread_over_experiments(key):
    system, design = jm.examples.two_state().replace(B=[[1.0], [0.0]]), jm.random_design(key, 12, 1)
    keys = jax.random.split(key, 400)
    repeats = jax.lax.map(lambda key: jm.simulate_mals(key, system, design, 4000), keys)
    estimate = jm.bootstrap_mals(key, jm.simulate(keys[0], system, design, 4000), design)
    assert_close(estimate.A, repeats.A[0], 1e-8)
    for name in FIELDS:
        assert np.all(np.abs(np.log(getattr(estimate.stderr, name) / getattr(repeats, name).std(0))) < np.log(1.6))
    assert "95% interval" in estimate.summary()


def test_measured_car_trials_give_a_readable_summary(measured_data):
    from benchmarks.measured import car

    with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        summary = words(jm.mals(jm.sample_moments(car(measured_data))).summary())
    assert "41 rollouts, 4,920 transitions" in summary
    assert "heading <- steering" in summary
    assert "nan" not in summary
