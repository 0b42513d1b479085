"""Gradients from the design, the system and the data to the cost on the true plant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmals as jm
from tests.support import ADDITIVE, assert_close, assert_finite, directional_system, full_system

PLANT = jm.examples.two_state().replace(B=[[1.0], [0.2]])


def pipeline(key, estimator, n_rollouts):
    def cost(system, design, nudge):
        rollouts = jm.simulate(key, system, design, n_rollouts)
        estimate = estimator(jm.Rollouts(rollouts.states + nudge, rollouts.inputs))
        return jm.lqr_cost(PLANT, jm.lqr(estimate.system, 1, 1).K, 1, 1)

    return cost


def mals(rollouts):
    return jm.mals(jm.sample_moments(rollouts))


def check_gradients(key, rng, estimator, modes, missing):
    nudge = np.zeros((300, 13, 2))
    nudge[:missing, 4, 0] = np.nan
    start = PLANT, jm.random_design(key, 12, 1), nudge
    changes = full_system(rng, 2, 1), jm.random_design(jax.random.fold_in(key, 1), 12, 1), rng.normal(size=nudge.shape)

    def cost(steps):
        moved = (
            jax.tree.map(lambda a, b, t=t: a + t * b, *pair) for t, *pair in zip(steps, start, changes, strict=True)
        )
        return pipeline(key, estimator, 300)(*moved)

    for mode in modes:
        both = jax.jit(mode(cost))
        differences = [(both(1e-6 * step)[0] - both(-1e-6 * step)[0]) / 2e-6 for step in np.eye(3)]
        np.testing.assert_allclose(both(np.zeros(3))[1], differences, rtol=1e-3, atol=1e-8)
        assert np.abs(differences).min() > 1e-7


def forward(function):
    return lambda x: jax.vmap(lambda step: jax.jvp(function, (x,), (step,)), out_axes=(None, 0))(jnp.eye(3))


@pytest.mark.parametrize("mode", [pytest.param(forward, marks=pytest.mark.slow), jax.value_and_grad])
def test_through_mals(key, rng, mode):
    check_gradients(key, rng, mals, [mode], missing=0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [pytest.param(forward, marks=pytest.mark.study), jax.value_and_grad])
def test_through_fit_with_missing_samples(key, rng, mode):
    check_gradients(key, rng, jm.fit, [mode], missing=20)


def degenerate_cases(key):
    """Singular covariances, repeated eigenvalues, no noise, and regressors without rank, all of one shape."""
    design, nudge = jm.random_design(key, 12, 1), np.zeros((50, 13, 2))
    for A, C in ((PLANT.A, np.full((4, 4), 0.01)), (0.5 * np.eye(2), 0.1 * np.eye(4)), (PLANT.A, np.zeros((4, 4)))):
        system = jm.System(A, PLANT.B, jm.CovarianceNoise(C, (2, 2)), jm.CovarianceNoise(C[:2, :2], (2, 1)))
        yield system, design, nudge
        yield system, jm.InputDesign(np.zeros((12, 1))), nudge


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mals, pytest.param(jm.fit, marks=pytest.mark.study)])
def test_gradients_stay_finite_in_degenerate_cases(key, estimator):
    gradient = jax.jit(jax.grad(pipeline(key, estimator, 50), (0, 1, 2)))
    for case in degenerate_cases(key):
        assert_finite(gradient(*case))


@pytest.mark.slow
@pytest.mark.parametrize("time_parallel", [False, True])
def test_gradient_of_the_fused_program_over_many_segments(key, rng, time_parallel):
    base, design = directional_system(rng, 2, 1, rank_one=True), jm.random_design(key, 1100, 1)

    @jax.jit
    @jax.value_and_grad
    def total(t):
        noise = base.noise_A.replace(variances=base.noise_A.variances * jnp.array([0, 1 + t, 1]))
        tilted = design.replace(mean=design.mean + t)
        estimate = jm.simulate_mals(
            key, base.replace(noise_A=noise), tilted, 3, directions=base.directions, time_parallel=time_parallel
        )
        return estimate.variances_A.sum() + estimate.A.sum()

    assert_close(total(0.0)[1], (total(1e-6)[0] - total(-1e-6)[0]) / 2e-6, 1e-5)


@pytest.mark.slow
def test_the_optimum_of_fit_moves_as_differences_say_where_the_cone_binds(key, rng):
    """With noise on one entry alone, the unconstrained estimate is not valid."""
    plant = jm.System(PLANT.A, PLANT.B, jm.DirectionalNoise(np.eye(4)[:1].reshape(1, 2, 2), [0.1]), **ADDITIVE)
    rollouts = jm.simulate(key, plant, jm.random_design(key, 12, 1), 100)
    change = rng.normal(size=rollouts.states.shape)

    def figures(t):
        estimate = jm.fit(rollouts.replace(states=rollouts.states + t * change), additive=True)
        return jnp.r_[estimate.A.ravel(), estimate.system.reduced_A.ravel(), estimate.stderr.A.ravel()]

    assert_close(jax.jit(jax.jacrev(figures))(0.0), (figures(1e-6) - figures(-1e-6)) / 2e-6, 3e-3)


OPTIONS_THAT_MOVE = {
    "a known entry": lambda t: {"known_A": jnp.array([[np.nan, 0.32 + t], [np.nan, np.nan]])},
    "directions": lambda t: {"directions": jm.Directions(np.eye(4).reshape(4, 2, 2) + t, np.eye(2).reshape(2, 2, 1))},
    "scalar weights": lambda t: {"refinements": 0},
}


def moving_fit(key, rng, options):
    rollouts = jm.simulate(key, PLANT.replace(**ADDITIVE), jm.random_design(key, 12, 1), 100)
    change = jax.tree.map(lambda series: rng.normal(size=series.shape), rollouts)

    def figures(t):
        estimate = jm.fit(jax.tree.map(lambda series, step: series + t * step, rollouts, change), **options(t))
        return estimate.A, estimate.offset, estimate.reduced_A, estimate.system.reduced_B, estimate.stderr.A

    return figures


def assert_slopes_are_differences(function, step, tolerance):
    both = jax.jit(lambda t: jax.jvp(function, (t,), (1.0,)))
    for slope, above, below in zip(both(0.0)[1], both(step)[0], both(-step)[0], strict=True):
        assert_close(slope, (above - below) / (2 * step), tolerance)


@pytest.mark.slow
@pytest.mark.compiles_long
@pytest.mark.parametrize("kind", OPTIONS_THAT_MOVE)
def test_fit_follows_its_data_and_its_options(key, rng, kind):
    """With the floor of the weights or the known entries held still, these would be off by several thousandths."""
    assert_slopes_are_differences(moving_fit(key, rng, OPTIONS_THAT_MOVE[kind]), 1e-5, 1e-3)


@pytest.mark.study
def test_second_derivatives_of_fit(key, rng):
    figures = moving_fit(key, rng, lambda t: {})
    assert_slopes_are_differences(lambda t: jax.jvp(figures, (t,), (1.0,))[1], 1e-5, 1e-2)


@pytest.mark.slow
def test_second_derivatives_of_lqr():
    def solution(t):
        regulator = jm.lqr(PLANT.replace(A=(1 + t) * PLANT.A), 1 + t, 1 - t)
        return regulator.K, regulator.P

    assert_slopes_are_differences(jax.jacrev(solution), 1e-5, 1e-7)
