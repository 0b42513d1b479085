"""Rollouts and systems in the filter's layout, with missing inputs bridged."""

from typing import Any

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import collapse, running_maximum, stop_gradient
from jaxmals._core.backend import at_once, few_numbers, is_concrete, xp
from jaxmals._core.checks import promote
from jaxmals._core.linalg import SHORT_AXIS, or_zeros, safe_divide
from jaxmals._core.precision import with_floats_as
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row
from jaxmals.model.digits import Region, lost_in_arithmetic
from jaxmals.model.noise import DirectionalNoise, Noise
from jaxmals.model.observed import ObservedSystem, as_observed, plant_of
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.rounded_covariances import valid_in_float64
from jaxmals.model.system import System, noises_of

# A step of the filter takes NumPy a fifth of a millisecond, however small. Up to here, compiling would take longer.
_MOST_ROWS_AT_ONCE, _MOST_WORK_AT_ONCE = 2**11, 2**24
# An accelerator launches dozens of kernels for a step. In that time a CPU takes about this many trials through it.
_TRIALS_FOR_ACCELERATOR = 1024


def quick_to_filter(system: System | ObservedSystem, rollouts: Rollouts, *_: Any) -> bool:
    work = rollouts.states.size * system.n_states**3
    return rollouts.horizon < _MOST_ROWS_AT_ONCE and work <= _MOST_WORK_AT_ONCE and few_numbers(rollouts)


def of_few_trials(_system: System | ObservedSystem, rollouts: Rollouts, *_: Any) -> bool:
    return rollouts.n_rollouts < _TRIALS_FOR_ACCELERATOR


def may_lack_inputs(rollouts: Rollouts) -> bool:
    """Whether an input may be missing before the end of its trial. If none is, the filter has less to do."""
    return bool(_lacks_inputs(rollouts)) if is_concrete(rollouts) else rollouts.inputs.shape[2] > 0


@at_once(keeps_type=True)
def _lacks_inputs(rollouts: Rollouts) -> Bool[Array, ""]:
    recorded, steps = ~xp.isnan(rollouts.states[:, 1:]).all(2), xp.arange(rollouts.horizon)
    more_to_come = steps <= xp.max(xp.where(recorded, steps, -1), axis=1, keepdims=True)
    return xp.any(xp.isnan(rollouts.inputs).any(2) & more_to_come)


def held(series: Float[Array, "time k lanes"]) -> tuple[Float[Array, "time k lanes"], Int[Array, "time k lanes"]]:
    """Each NaN as the last value before it, or else the first after it; and how many steps away that value lies."""
    known, times = ~xp.isnan(series), xp.arange(len(series), dtype=xp.int32)[:, None, None]
    last = running_maximum(xp.where(known, times, -1))
    source = xp.where(last < 0, xp.argmax(known, axis=0).astype(xp.int32), last)
    return xp.take_along_axis(xp.where(known, series, 0), source, axis=0), xp.abs(times - source)


def rows_of(rollouts: Rollouts, feedthrough: bool, lacks_inputs: bool) -> Row:
    """The rows of all rollouts, with time as the first axis and the rollouts as lanes.

    A missing input is held, and taken to have wandered off as a random walk with that input's usual steps.
    """
    outputs = rollouts.states.transpose(1, 2, 0)
    recorded = xp.pad(rollouts.inputs.transpose(1, 2, 0), [(0, 1), (0, 0), (0, 0)], constant_values=xp.nan)
    known, measured = ~xp.isnan(recorded), ~xp.isnan(outputs)
    if feedthrough:
        measured = measured & known.all(1, keepdims=True)
    inputs, variance = xp.where(known, recorded, 0), None
    if lacks_inputs:
        inputs, distance = held(recorded)
        mean = _mean(inputs, known)
        spread = _mean((inputs - mean) ** 2, known)
        wander = distance.astype(mean.dtype) * _mean(xp.diff(inputs, axis=0) ** 2, known[1:], spread)
        # A trial that never records an input has only the other trials to go by.
        ever = known.any(0)
        inputs, variance = xp.where(ever, inputs, mean), xp.where(ever, xp.minimum(wander, 2 * spread), spread)
    return Row(xp.where(measured, outputs, 0), measured, inputs, variance)


def _mean(
    values: Float[Array, "time m lanes"], known: Bool[Array, "time m lanes"], otherwise: Array | float = 0.0
) -> Float[Array, "m 1"]:
    count = known.sum((0, 2))[:, None].astype(values.dtype)
    return xp.where(count > 0, safe_divide(xp.where(known, values, 0).sum((0, 2))[:, None], count), otherwise)


def _cheapest_form(noise: Noise) -> Array | DirectionalNoise:
    """A reduced matrix has about n⁴ / 4 entries, too many for the few directions of a model with a long dead time."""
    n = noise.shape[0]
    return (
        noise
        if isinstance(noise, DirectionalNoise) and n > SHORT_AXIS and 0 < len(noise.variances) <= n
        else noise.reduced
    )


def filter_model(observed: ObservedSystem) -> FilterModel:
    """Without its axis of lanes."""
    system, (p, n), dtype = observed.system, observed.C.shape, observed.C.dtype
    return FilterModel(
        A=system.A,
        B=system.B,
        C=observed.C,
        D=observed.D,
        offset=or_zeros(system.offset, n, dtype),
        output_offset=or_zeros(observed.output_offset, p, dtype),
        additive_covariance=or_zeros(system.additive_covariance, (n, n), dtype),
        sensor_covariance=observed.sensor_covariance,
        noises={side: _cheapest_form(noise) for side, noise in noises_of(system).items()},
        reduced_C=None if observed.noise_C is None else observed.noise_C.reduced,
        state_origin=xp.zeros(n, dtype),
        input_origin=xp.zeros(system.n_inputs, dtype),
        initial=Gaussian(observed.initial_mean, observed.initial_covariance),
    )


def too_coarse(
    system: System | ObservedSystem, states: Float[Array, "time n lanes"], inputs: Float[Array, "time m lanes"]
) -> Bool[Array, ""]:
    """Whether rounding in the type of these states would distort the noise that the system adds to them."""
    plant = with_floats_as(plant_of(system), states.dtype, xp)
    if not noises_of(plant):
        return xp.array(False)
    values = collapse(stop_gradient(xp.concatenate([states, inputs], axis=1)).swapaxes(0, 1), 1)
    # The filter counts about this many roundings as further noise.
    return lost_in_arithmetic(plant, Region.of(values), roundings=plant.n_states).any()


def prepared(system: System | ObservedSystem, rollouts: Rollouts) -> tuple[FilterModel, Row]:
    system, rollouts = promote((system, rollouts))
    observed = valid_in_float64(as_observed(system))
    return filter_model(observed).shared(), rows_of(rollouts, observed.D is not None, observed.n_inputs > 0)
