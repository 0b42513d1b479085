"""Clean data raise nothing in JAX's debugging modes, and subnormal numbers give no NaN."""

import contextlib

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core import batched, linalg
from jaxmals._core.backend import using_numpy
from tests.support import assert_close, assert_finite, experiment, quietly

PLANT = jm.examples.two_state()
SENSED = jm.ObservedSystem(PLANT.replace(additive_covariance=0.1 * np.eye(2)), [[1.0, 0.3]], 0.1)
KEY = np.zeros(2, np.uint32)


def lag(p):
    plant = jm.System([[p["pole"]]], [[1.0]], additive_covariance=[[p["noise"]]])
    return jm.ObservedSystem(plant, [[1.0]], 0.1)


def sensed(rollouts):
    return rollouts.replace(states=rollouts.states[..., :1])


def fitted(rollouts):
    estimate = jm.fit(rollouts)
    return estimate, estimate.system, estimate.stderr, jm.stability_probability(KEY, estimate, [[0.0, 0.15]])


def in_loop(rollouts):
    return jm.simulate(KEY, SENSED, jm.InputDesign(rollouts.inputs[0]), 3, gain=jm.lqg(SENSED, 1.0, 1.0))


def operators(rollouts):
    A, B, noises = PLANT.A, PLANT.B, (PLANT.reduced_A, PLANT.reduced_B)
    return (
        jm.algebra.is_second_moment_controllable(A, B, *noises),
        jm.algebra.covariance_family(jm.algebra.reduce_covariance(PLANT.noise_A.covariance, (2, 2)), [[0.1]]),
        jm.InputDesign.from_covariance(rollouts.inputs[0], np.eye(1)).covariance,
        PLANT.noise_A.as_directional().as_covariance(),
    )


def under_policy(rollouts):
    return jm.simulate(KEY, SENSED, jm.InputDesign(rollouts.inputs[0]), 3, policy=lambda state, y, _: (state, 0.1 * y))


CALLS = {
    "operators": operators,
    "under_policy": under_policy,
    "simulate_mals": lambda data: jm.simulate_mals(KEY, PLANT, jm.InputDesign(data.inputs[0]), 100).system,
    "fit": fitted,
    "in_loop": in_loop,
    "filters": lambda data: (jm.predict(SENSED, sensed(data)), jm.estimate_states(SENSED, sensed(data), smooth=True)),
    "lqr": lambda data: jm.lqr(PLANT.replace(B=data.states[0, 0, :, None]), 1.0, 1.0),
    "fit_outputs": lambda data: jm.fit_outputs(sensed(data), n_states=2),
    "fit_model": lambda data: jm.fit_model(lag, {"pole": 0.5, "noise": 0.1}, sensed(data)),
}
SLOW = ("fit_outputs", "fit_model")


@contextlib.contextmanager
def strictly():
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.compiles_long
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CALLS])
def test_plain_calls(key, name):
    rollouts, _ = experiment(key, PLANT, 12, 50)
    with strictly():
        found = quietly(CALLS[name], rollouts)
    # A NaN anywhere in the result would raise under the caller's own `jit`.
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulate_mals", "fit", "lqr", "filters"])
def test_gradients(key, name):
    rollouts, _ = experiment(key, PLANT, 12, 50)
    with strictly():
        gradient = jax.grad(lambda data: jax.tree.leaves(CALLS[name](data))[0].sum())(rollouts)
    assert_finite(gradient)


def test_guards_take_a_subnormal_for_zero(precision):
    """NumPy keeps subnormals, as a GPU does. XLA flushes them on a CPU."""
    small = np.full((1, 1, 1), np.finfo(precision).tiny / 8, precision)
    with using_numpy():
        assert linalg.safe_divide(1.0, small) == 0
        assert linalg.nonzero(small) == linalg.power_of_two(small) == 1
        assert not np.any(batched.invert(small)[1])


def test_filters_of_a_plant_that_comes_to_rest(key, float32):
    """The plain call runs on NumPy. Its variances pass through the subnormals, where the compiled one has zeros."""
    plant = jm.examples.two_state()
    rollouts = jm.simulate(key, plant, jm.InputDesign(np.float32(np.arange(400) < 20)[:, None]), 5)
    squares = np.asarray(rollouts.states) ** 2
    assert np.any((squares > 0) & (squares < np.finfo(np.float32).tiny))

    def filtered(plant):
        return jm.predict(plant, rollouts).mean, jm.estimate_states(plant, rollouts, smooth=True).mean

    for plain, flushed in zip(filtered(plant), jax.jit(filtered)(plant), strict=True):
        assert_close(plain, flushed, 1e-4)
    assert_close(jm.log_likelihood(plant, rollouts), jax.jit(jm.log_likelihood)(plant, rollouts), 0.05)


def test_an_exact_sensor_on_a_plant_at_rest(rng, float32):
    plant = jm.System([[0.5]], [[1.0]], jm.CovarianceNoise([[0.01]], (1, 1)))
    rig, states = jm.ObservedSystem(plant, [[1.0]], 0.0), np.cumprod(0.5 + 0.1 * rng.normal(size=200))
    at_rest = jm.Rollouts(states, np.zeros(199))
    assert_close(jm.log_likelihood(rig, at_rest), jm.log_likelihood(plant, at_rest), 0.1)
    assert quietly(jm.log_likelihood, rig, jm.Rollouts(np.r_[states[:-1], 1], np.zeros(199))) == -np.inf
