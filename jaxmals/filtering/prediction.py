"""`predict` and `estimate_states`."""

import functools

import jax
from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import at_once, xp
from jaxmals._core.checks import check_count, known_false, warn
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.linalg import diagonal, safe_sqrt
from jaxmals._core.loops import recomputed, scan
from jaxmals._core.records import Record, all_finite
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Gaussian
from jaxmals.filtering.on_change import with_held_inputs
from jaxmals.filtering.signals import of_few_trials, prepared, quick_to_filter, too_coarse
from jaxmals.filtering.smoother import smoothed
from jaxmals.model.observed import ObservedSystem, as_observed, checked_model
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System

_MOST_WARM_UP = 50
_OVERFLOW = (
    "The filter overflowed: the data hold infinite values, or an unstable model ran too long without a measurement. If "
    "only the covariances are NaN, the states' level leaves too few digits for their noise: subtract it."
)


class Prediction(Record):
    """What is expected of the outputs, or of the state, at each row of some rollouts.

    Attributes:
        mean: with the axes (rollout, time, channel).
        covariance: between the channels of each row.
    """

    mean: Float[Array, "rollout time+1 d"]
    covariance: Float[Array, "rollout time+1 d d"]

    @property
    @at_once(keeps_type=True)
    def deviations(self) -> Float[Array, "rollout time+1 d"]:
        """The standard deviation of each channel."""
        return safe_sqrt(diagonal(self.covariance))


def predict(system: System | ObservedSystem, rollouts: Rollouts, *, steps: int = 1) -> Prediction:
    """What the system expects to be measured at each row t, from the measurements up to t − steps and all inputs.

    Missing measurements are bridged, so a run of NaN is a forecast. Rows that no measurement precedes follow from
    the system's initial state, which for a plain `System` is N(0, I). With feedthrough, a row without an input has
    the mean NaN, and so has the last.

    Examples:
        >>> forecast = jm.predict(estimate.system, rollouts, steps=3)
        >>> upper = forecast.mean + 2 * forecast.deviations
    """
    system, rollouts = checked_model(system, rollouts), with_held_inputs(on_automatic_axes(rollouts))
    prediction, finite = _predict(system, rollouts, check_count("steps", steps))
    if known_false(finite):
        warn(_OVERFLOW)
    return prediction


def estimate_states(observed: ObservedSystem, rollouts: Rollouts, *, smooth: bool = False) -> Prediction:
    """The hidden state at each row, given the measurements up to that row or, with `smooth`, all of them.

    Examples:
        >>> jm.estimate_states(rig, log, smooth=True).mean.shape
        (200, 13, 2)
    """
    model, rollouts = checked_model(observed, rollouts), with_held_inputs(on_automatic_axes(rollouts))
    prediction, finite = _estimate_states(model, rollouts, bool(smooth))
    if known_false(finite):
        warn(_OVERFLOW)
    return prediction


def warm_up(system: System | ObservedSystem, rollouts: Rollouts) -> int:
    """The rows that a free run may look at, to find its state."""
    return warm_up_rows(rollouts.horizon + 1) if isinstance(system, ObservedSystem) else 1


def warm_up_rows(rows: int) -> int:
    return min(_MOST_WARM_UP, max(rows // 4, 1))


def free_run(system: System | ObservedSystem, rollouts: Rollouts) -> Prediction:
    """The prediction from the inputs alone, after the warm-up. A plain system starts anew after a missing input."""
    blind = _after_warm_up(system, with_held_inputs(rollouts))
    return estimate_states(as_observed(system), blind) if isinstance(system, System) else predict(system, blind)


@at_once(keeps_type=True)
def _after_warm_up(system: System | ObservedSystem, rollouts: Rollouts) -> Rollouts:
    seen = xp.arange(rollouts.horizon + 1)[:, None] < warm_up(system, rollouts)
    if isinstance(system, System):
        seen = seen | xp.pad(xp.isnan(rollouts.inputs).any(2, keepdims=True), [(0, 0), (1, 0), (0, 0)])
    return rollouts._with(states=xp.where(seen, rollouts.states, xp.nan))


@at_once(quick_to_filter, serial=of_few_trials, static="steps")
def _predict(system: System | ObservedSystem, rollouts: Rollouts, steps: int) -> tuple[Prediction, Array]:
    model, rows = prepared(system, rollouts)

    def one_step_further(states: Gaussian, _: None) -> tuple[Gaussian, None]:
        later = kalman.at_each_row(functools.partial(kalman.advance, model), states, rows)
        return jax.tree.map(lambda now, then: xp.concatenate([now[:1], then[:-1]]), states, later), None

    states, filtered = kalman.run(model, rows)
    coarse = too_coarse(system, filtered.mean, rows.inputs)
    if steps > 1:
        states, _ = scan(recomputed(one_step_further), states, length=min(steps - 1, rollouts.horizon))
    outputs = kalman.at_each_row(functools.partial(kalman.outputs, model), states, rows)
    prediction, finite = _as_prediction(outputs, coarse)
    if model.D is not None:
        unknown = xp.pad(xp.isnan(rollouts.inputs).any(2), [(0, 0), (0, 1)], constant_values=True)
        prediction = prediction.replace(mean=xp.where(unknown[:, :, None], xp.nan, prediction.mean))
    return prediction, finite


@at_once(quick_to_filter, serial=of_few_trials, static="smooth")
def _estimate_states(system: System | ObservedSystem, rollouts: Rollouts, smooth: bool) -> tuple[Prediction, Array]:
    model, rows = prepared(system, rollouts)
    predicted, filtered = kalman.run(model, rows)
    coarse = too_coarse(system, filtered.mean, rows.inputs)
    return _as_prediction(smoothed(model, rows, predicted, filtered) if smooth else filtered, coarse)


def _as_prediction(series: Gaussian, coarse: Bool[Array, ""]) -> tuple[Prediction, Array]:
    """Also tell whether it is finite. In a type that is too `coarse` for the noise, the covariances become NaN."""
    series = series._replace(covariance=xp.where(coarse, xp.nan, series.covariance))
    finite = all_finite(series)
    return Prediction(xp.moveaxis(series.mean, -1, 0), xp.moveaxis(series.covariance, -1, 0)), finite
