"""What sensors make of simulated states. They have draws of their own, so the states are those without sensors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core import draws
from jaxmals._core.backend import compiled
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import promote
from jaxmals._core.linalg import matmul, psd_factor
from jaxmals.model.noise import noise_width
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Rollouts
from jaxmals.simulation.distributions import Distribution, Scalars, checked_distribution
from jaxmals.simulation.sampling import other_noise
from jaxmals.simulation.step import noise_source


def _normals(
    key: PRNGKeyArray, n_rollouts: int, first: int, count: int, dtype: jnp.dtype
) -> Float[Array, "rollout count"]:
    pairs, ids = first + jnp.arange(ceil_div(count, 2), dtype=jnp.uint32), jnp.arange(n_rollouts, dtype=jnp.uint32)
    return draws.normals(draws.seed_of(key, draws.Stream.SENSORS), pairs, ids, dtype)[:count].T


@compiled(static="n_rollouts")
def first_states(key: PRNGKeyArray, observed: ObservedSystem, n_rollouts: int) -> Float[Array, "rollout n"]:
    normals = _normals(key, n_rollouts, 0, observed.n_states, observed.initial_mean.dtype)
    return observed.initial_mean + matmul(normals, psd_factor(observed.initial_covariance).T)


class SensorDraws(NamedTuple):
    """The sensors' own noise v, and the scalars behind C̄."""

    errors: Float[Array, "*rows p"]
    gains: Float[Array, "*rows width"] | None

    @classmethod
    def of(cls, key: PRNGKeyArray, observed: ObservedSystem, count: int, rows: int, noise: Scalars) -> "SensorDraws":
        (p, n), dtype, width = observed.C.shape, observed.C.dtype, noise_width(observed.noise_C)
        normals = _normals(key, count, n, rows * p, dtype).reshape(count, rows, p)
        errors, key = (
            matmul(normals, psd_factor(observed.sensor_covariance).T),
            jax.random.fold_in(key, int(draws.Stream.SENSORS)),
        )
        if not width:
            return cls(errors, None)
        if noise.kind == "gaussian":
            return cls(errors, _normals(key, count, 0, rows * width, dtype).reshape(count, rows, width))
        scalars = other_noise(key, noise, jnp.arange(count, dtype=jnp.uint32), 0, (rows, width), dtype)
        return cls(errors, scalars.transpose(2, 0, 1))

    def readings(self, observed: ObservedSystem, states: Float[Array, "*rows n"]) -> Float[Array, "*rows p"]:
        """(C + C̄)x + output_offset + v."""
        outputs = matmul(states, observed.C.T) + self.errors
        if observed.noise_C is not None and self.gains is not None:
            gains, flat = (part.reshape(-1, part.shape[-1]).T for part in (self.gains, states))
            outputs += noise_source(observed.noise_C).mix(gains, flat).T.reshape(outputs.shape)
        outputs = jnp.where(jnp.isnan(outputs), jnp.inf, outputs)
        return outputs if observed.output_offset is None else outputs + observed.output_offset


def gain_scalars(key: PRNGKeyArray, observed: ObservedSystem | None, noise: Distribution) -> Scalars:
    """The distribution of the scalars behind C̄. Without any, a user's sampler is not called."""
    width = 0 if observed is None else noise_width(observed.noise_C)
    return Scalars.of(checked_distribution(noise) if width else "gaussian", key, width)


@compiled()
def observe(key: PRNGKeyArray, observed: ObservedSystem, rollouts: Rollouts, noise: Scalars) -> Rollouts:
    observed, rollouts = promote((observed, rollouts))
    count, rows, _ = rollouts.states.shape
    outputs = SensorDraws.of(key, observed, count, rows, noise).readings(observed, rollouts.states)
    if observed.D is not None:
        outputs += jnp.pad(matmul(rollouts.inputs, observed.D.T), [(0, 0), (0, 1), (0, 0)], constant_values=jnp.nan)
    return rollouts._with(states=outputs)
