"""Rollouts and systems in the filter's layout, with missing inputs bridged."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.checks import is_traced, promote
from jaxmals._core.compiling import jit_light
from jaxmals._core.linalg import or_zeros, safe_divide
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row
from jaxmals.model.observed import ObservedSystem, as_observed
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System


def may_lack_inputs(rollouts: Rollouts) -> bool:
    """Whether an input may be missing before the end of its trial. If none is, the filter has less to do."""
    if is_traced((rollouts.states, rollouts.inputs)):
        return rollouts.inputs.shape[2] > 0
    with jax.ensure_compile_time_eval():
        return bool(_lacks_inputs(rollouts))


@jit_light()
def _lacks_inputs(rollouts: Rollouts) -> Bool[Array, ""]:
    recorded, steps = ~jnp.isnan(rollouts.states[:, 1:]).all(2), jnp.arange(rollouts.horizon)
    more_to_come = steps <= jnp.max(jnp.where(recorded, steps, -1), axis=1, keepdims=True)
    return jnp.any(jnp.isnan(rollouts.inputs).any(2) & more_to_come)


def held(series: Float[Array, "time k lanes"]) -> tuple[Float[Array, "time k lanes"], Int[Array, "time k lanes"]]:
    """Each NaN as the last value before it, or else the first after it; and how many steps away that value lies."""
    known, times = ~jnp.isnan(series), jnp.arange(len(series), dtype=jnp.int32)[:, None, None]
    last = lax.cummax(jnp.where(known, times, -1), axis=0)
    source = jnp.where(last < 0, jnp.argmax(known, axis=0).astype(jnp.int32), last)
    return jnp.take_along_axis(jnp.where(known, series, 0), source, axis=0), jnp.abs(times - source)


def rows_of(rollouts: Rollouts, feedthrough: bool, lacks_inputs: bool) -> Row:
    """The rows of all rollouts, with time as the first axis and the rollouts as lanes.

    A missing input is held, and taken to have wandered off as a random walk with that input's usual steps.
    """
    outputs = rollouts.states.transpose(1, 2, 0)
    recorded = jnp.pad(rollouts.inputs.transpose(1, 2, 0), [(0, 1), (0, 0), (0, 0)], constant_values=jnp.nan)
    known, measured = ~jnp.isnan(recorded), ~jnp.isnan(outputs)
    if feedthrough:
        measured &= known.all(1, keepdims=True)
    inputs, variance = jnp.where(known, recorded, 0), None
    if lacks_inputs:
        inputs, distance = held(recorded)
        mean = _mean(inputs, known)
        spread = _mean((inputs - mean) ** 2, known)
        wander = distance * _mean(jnp.diff(inputs, axis=0) ** 2, known[1:], spread)
        # A trial that never records an input has only the other trials to go by.
        ever = known.any(0)
        inputs, variance = jnp.where(ever, inputs, mean), jnp.where(ever, jnp.minimum(wander, 2 * spread), spread)
    return Row(jnp.where(measured, outputs, 0), measured, inputs, variance)


def _mean(
    values: Float[Array, "time m lanes"], known: Bool[Array, "time m lanes"], otherwise: Array | float = 0.0
) -> Float[Array, "m 1"]:
    count = known.sum((0, 2))[:, None].astype(values.dtype)
    return jnp.where(count > 0, safe_divide(jnp.where(known, values, 0).sum((0, 2))[:, None], count), otherwise)


def filter_model(observed: ObservedSystem) -> FilterModel:
    system, (p, n), dtype = observed.system, observed.C.shape, observed.C.dtype
    model = FilterModel(
        A=system.A,
        B=system.B,
        C=observed.C,
        D=observed.D,
        offset=or_zeros(system.offset, n, dtype),
        output_offset=or_zeros(observed.output_offset, p, dtype),
        additive_covariance=or_zeros(system.additive_covariance, (n, n), dtype),
        sensor_covariance=observed.sensor_covariance,
        reduced_A=None if system.noise_A is None else system.reduced_A,
        reduced_B=None if system.noise_B is None else system.reduced_B,
        state_origin=jnp.zeros(n, dtype),
        input_origin=jnp.zeros(system.n_inputs, dtype),
        initial=Gaussian(observed.initial_mean, observed.initial_covariance),
    )
    return model.shared()


def prepared(system: System | ObservedSystem, rollouts: Rollouts) -> tuple[FilterModel, Row]:
    system, rollouts = promote((system, rollouts))
    observed = as_observed(system)
    return filter_model(observed), rows_of(rollouts, observed.D is not None, observed.n_inputs > 0)
