"""What sensors make of simulated states. They have draws of their own, so the states are those without sensors."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core import draws
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import promote
from jaxmals._core.linalg import matmul, psd_factor
from jaxmals.model.noise import Noise, noise_width
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Rollouts
from jaxmals.simulation.distributions import Distribution
from jaxmals.simulation.sampling import other_noise
from jaxmals.simulation.step import noise_source


def _normals(
    key: PRNGKeyArray, n_rollouts: int, first: int, count: int, dtype: jnp.dtype
) -> Float[Array, "rollout count"]:
    pairs, ids = first + jnp.arange(ceil_div(count, 2), dtype=jnp.uint32), jnp.arange(n_rollouts, dtype=jnp.uint32)
    return draws.normals(draws.seed_of(key, draws.Stream.SENSORS), pairs, ids, dtype)[:count].T


@functools.partial(jax.jit, static_argnames="n_rollouts")
def first_states(key: PRNGKeyArray, observed: ObservedSystem, n_rollouts: int) -> Float[Array, "rollout n"]:
    normals = _normals(key, n_rollouts, 0, observed.n_states, observed.initial_mean.dtype)
    return observed.initial_mean + matmul(normals, psd_factor(observed.initial_covariance).T)


@functools.partial(jax.jit, static_argnames="noise")
def observe(key: PRNGKeyArray, observed: ObservedSystem, rollouts: Rollouts, noise: Distribution) -> Rollouts:
    observed, rollouts = promote((observed, rollouts))
    (count, rows, n), p = rollouts.states.shape, observed.n_outputs
    normals = _normals(key, count, n, rows * p, rollouts.states.dtype).reshape(count, rows, p)
    outputs = matmul(rollouts.states, observed.C.T) + matmul(normals, psd_factor(observed.sensor_covariance).T)
    if observed.noise_C is not None and noise_width(observed.noise_C):
        outputs += _gain_errors(
            jax.random.fold_in(key, int(draws.Stream.SENSORS)), observed.noise_C, rollouts.states, noise
        )
    outputs = jnp.where(jnp.isnan(outputs), jnp.inf, outputs)
    if observed.output_offset is not None:
        outputs += observed.output_offset
    if observed.D is not None:
        outputs += jnp.pad(matmul(rollouts.inputs, observed.D.T), [(0, 0), (0, 1), (0, 0)], constant_values=jnp.nan)
    return rollouts._with(states=outputs)


def _gain_errors(
    key: PRNGKeyArray, noise_C: Noise, states: Float[Array, "rollout time n"], noise: Distribution
) -> Float[Array, "rollout time p"]:
    """C̄x."""
    (count, rows, _), width = states.shape, noise_width(noise_C)
    if noise == "gaussian":
        scalars = _normals(key, count, 0, rows * width, states.dtype).T.reshape(rows, width, count)
    else:
        scalars = other_noise(key, noise, jnp.arange(count, dtype=jnp.uint32), 0, (rows, width), states.dtype)
    return noise_source(noise_C).mix(scalars, states.transpose(1, 2, 0)).transpose(2, 0, 1)
