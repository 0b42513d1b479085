"""Inputs that are logged only when they change. Their empty cells are not missing: the last value still holds.

A column whose samples were lost, or were taken at a lower rate, can look just the same. So the outputs decide, through
regressions on the recent past. docs/methods/outputs.md has the rules.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import add_at, collapse, running_maximum, stop_gradient
from jaxmals._core.backend import at_once, is_concrete, is_traced, xp
from jaxmals._core.least_squares import least_squares
from jaxmals._core.linalg import eps, matmul, nonzero, safe_divide, safe_norm
from jaxmals._core.loops import in_turn, when_any
from jaxmals.filtering.signals import held, may_lack_inputs
from jaxmals.model.rollouts import Rollouts

Series = Float[Array, "time k lanes"]
Marks = Bool[Array, "time k lanes"]

# A logger that writes a whole row when any input changes repeats a value now and then, in up to this share of them.
_MOST_REPEATS = 0.1
# The outputs have shown something from this many standard deviations on, or from so many nats beyond a model's price.
_CLEAR_SCORE, _CLEAR_GAIN = 3.0, 7.0
# A column is judged on so many samples. A long regression has about so many coefficients, within a limit on its lags.
_MOST_SAMPLES, _COEFFICIENTS, _MOST_LAGS = 2**13, 96, 24
# A regression on a few chosen rows can afford only these lags.
_FEW_LAGS = 2
# With fewer samples for each coefficient, its errors say nothing.
_SAMPLES_PER_COEFFICIENT = 4
# A held value is out of date if the squared errors under it sum to this multiple of the usual, and so much more.
_STALE_FACTOR, _STALE_MARGIN = 4, 25


def with_held_inputs(rollouts: Rollouts, across_gaps: bool = True) -> Rollouts:
    """Fill in the inputs that were logged on change. Any other missing value stays NaN.

    A change may have been lost in a row that is wholly empty. A filter needs some input after that, and so holds it
    `across_gaps`, unless the outputs contradict it. A regression can do without those rows.
    """
    if rollouts.horizon <= _FEW_LAGS:
        return rollouts
    if is_traced(rollouts.inputs) or is_concrete(rollouts):
        lacking = may_lack_inputs(rollouts)
    else:
        # Under a trace, data that are only closed over can still be looked at.
        lacking = bool(np.isnan(np.asarray(rollouts.inputs)).any())
    return _filled(rollouts, across_gaps) if lacking else rollouts


@at_once(static="across_gaps")
def _filled(rollouts: Rollouts, across_gaps: bool) -> Rollouts:
    given = rollouts.inputs.transpose(1, 2, 0)
    log = stop_gradient(_Log.of(rollouts.states.transpose(1, 2, 0), given))
    possible, likely = _looks(log)
    to_fill = when_any(
        possible.any(), lambda: _cells_to_fill(log, possible, likely, across_gaps), lambda: xp.zeros_like(log.recorded)
    )
    return rollouts._with(inputs=xp.where(to_fill, held(given)[0], given).transpose(2, 0, 1))


class _Log(NamedTuple):
    """The rows that have inputs. Those with no value at all are `empty`, and those before a measurement `live`."""

    outputs: Series
    inputs: Series
    recorded: Marks
    empty: Marks
    live: Marks

    @classmethod
    def of(cls, outputs: Float[Array, "time+1 p lanes"], inputs: Series) -> "_Log":
        measured, recorded = ~xp.isnan(outputs).all(1, keepdims=True), ~xp.isnan(inputs)
        live = _row_numbers(inputs) < _latest(measured)[-1]
        return cls(outputs[:-1], inputs, recorded, ~measured[:-1] & ~recorded.any(1, keepdims=True), live)


def _looks(log: _Log) -> tuple[Bool[Array, " m"], Bool[Array, " m"]]:
    """Tell from the columns alone which can have been logged on change, and which are likely to have been."""
    recorded, count = log.recorded, log.recorded.sum((0, 2))
    repeats = (log.inputs[1:] == held(log.inputs)[0][:-1]) & (_latest(recorded)[:-1] >= 0)
    has_blanks = xp.any(~recorded & ~log.empty & log.live, axis=(0, 2))
    possible = has_blanks & ((repeats & recorded[:-1]).sum((0, 2)) <= _MOST_REPEATS * count)
    mostly_alone = 2 * (recorded[:-1] & ~recorded[1:] & log.live[1:]).sum((0, 2)) > count
    # Of a switch's two values, lost samples would leave the same one twice running in every other gap.
    lowest, highest = (xp.where(recorded, sign * log.inputs, -xp.inf).max((0, 2))[:, None] * sign for sign in (-1, 1))
    is_switch = xp.all(~recorded | (log.inputs == lowest) | (log.inputs == highest), axis=(0, 2))
    return possible, (mostly_alone | is_switch) & (repeats.sum((0, 2)) <= _MOST_REPEATS * count)


def _cells_to_fill(log: _Log, possible: Bool[Array, " m"], likely: Bool[Array, " m"], across_gaps: bool) -> Marks:
    outputs, inputs, last_record = _standardised(log.outputs), _standardised(log.inputs), _latest(log.recorded)
    after_gap = (_latest(log.empty) > last_record) & possible[:, None]
    sure = ~_earlier(after_gap, 1).any(1, keepdims=True)

    rows = min(len(inputs), _MOST_SAMPLES)
    first = np.s_[:rows, :, : _MOST_SAMPLES // rows]
    part = outputs[first], inputs[first], sure[first]
    leads = _lead_of_holding(*part, likely) > xp.where(likely, -_CLEAR_SCORE, _CLEAR_SCORE)
    held_cells = (possible & leads & ~_records_predict_better(*part))[:, None] & (last_record >= 0)
    if not across_gaps:
        return held_cells & ~after_gap
    # Further into a pause than half the usual time between changes, the input may have been anywhere.
    usual_hold = safe_divide((~log.empty).sum(dtype=inputs.dtype), log.recorded.sum((0, 2), dtype=inputs.dtype))
    in_pause = log.live & (_row_numbers(inputs) - _latest(~log.empty) > usual_hold[:, None] / 2)
    return held_cells & ~in_pause & ~(after_gap & _contradicted(outputs, inputs, sure))


def _lead_of_holding(outputs: Series, inputs: Series, sure: Marks, likely: Bool[Array, " m"]) -> Float[Array, " m"]:
    """Score how much better each input predicts if it is held, than if it is interpolated or at its mean.

    The score is Diebold and Mariano's, which is standard normal if both do equally well.
    """
    m, (before, since) = inputs.shape[1], held(inputs)
    after, until = (series[::-1] for series in held(inputs[::-1]))
    progress = safe_divide(since.astype(before.dtype), (since + until).astype(before.dtype))
    rivals = xp.stack([before + progress * (after - before), xp.where(xp.isnan(inputs), 0, inputs)])
    # With so many lags, few rows would have no gap in their past.
    bridged, lags = held(outputs)[0], _long(outputs, inputs)

    def squares(filled: Series) -> Series:
        # Under a slow controller the coming value tells of the present noise. Interpolation must not win by that.
        regressors = xp.concatenate([_past(bridged, filled, lags), after * likely[:, None]], axis=1)
        return sure * _errors(outputs, regressors, sure) ** 2

    if_held = squares(before)
    # The squares of each output sum to one. Errors below the rounding of that must not decide.
    unit = if_held.sum((0, 2), keepdims=True) + eps(if_held)

    def lead(case: Int[Array, ""]) -> Float[Array, ""]:
        rival, k = xp.divmod(case, m)
        otherwise = squares(xp.where(xp.arange(m)[:, None] == k, rivals[rival], before))
        excess = xp.sum((otherwise - if_held) / unit, axis=1).ravel()
        return xp.nan_to_num(safe_divide(excess.sum(), safe_norm(excess, 0)))

    return in_turn(lead, xp.arange(2 * m)).reshape(2, m).min(0)


def _records_predict_better(outputs: Series, inputs: Series, sure: Marks) -> Bool[Array, " m"]:
    """Whether each input predicts the rows that follow its records better in a regression of their own.

    It does if it has moved in the other rows, which then mislead a regression on all.
    """
    m, filled, follows_record = inputs.shape[1], held(inputs)[0], _earlier(~xp.isnan(inputs), 1)
    regressors = _past(outputs, filled, _FEW_LAGS)
    by_short = _errors(outputs, regressors, sure)
    by_long = _errors(outputs, _past(held(outputs)[0], filled, _long(outputs, inputs)), sure)
    # A long regression has no errors in the first rows. It stands in where it halves the squares, as for a dead time.
    by_long = xp.where((by_long == 0) | (by_short == 0), by_short, by_long)
    needs_lags = xp.sum(sure * (2 * by_long**2 - by_short**2), (0, 2), keepdims=True) < 0
    by_all = xp.where(needs_lags, by_long, by_short)

    def judged(k: Int[Array, ""]) -> Bool[Array, ""]:
        own_rows = follows_record[:, k][:, None]
        by_own = _errors(outputs, regressors, own_rows)
        # Behind a longer dead time those rows are easy to predict, but not thanks to this input.
        by_others = _errors(outputs, _past(outputs, filled * (xp.arange(m) != k)[:, None], _FEW_LAGS), own_rows)
        tested = own_rows & (by_own != 0)
        own, *theirs = (xp.sum(tested * errors**2, (0, 2)) + eps(errors) for errors in (by_own, by_all, by_others))
        count = tested.sum((0, 2), dtype=own.dtype)
        price = regressors.shape[1] / 2 * xp.log(xp.maximum(count, 1))
        return xp.any(count / 2 * xp.log(xp.minimum(*theirs) / own) > price + _CLEAR_GAIN)

    return in_turn(judged, xp.arange(m))


def _contradicted(outputs: Series, inputs: Series, sure: Marks) -> Marks:
    """Mark each stretch from one record to the next whose other rows are predicted far worse than `sure` ones."""
    errors = _errors(outputs, _past(outputs, held(inputs)[0], _FEW_LAGS), sure)
    usual = safe_divide(xp.sum(sure * errors**2, (0, 2)), xp.sum(sure & (errors != 0), (0, 2), dtype=errors.dtype))
    squares = (errors**2 / (usual[:, None] + eps(errors) ** 2)).max(1, keepdims=True)
    excess = xp.where(sure | (squares == 0), 0, squares - _STALE_FACTOR)
    stretch = xp.maximum(_latest(~xp.isnan(inputs)), 0)
    places = _earlier(stretch, 1), np.arange(inputs.shape[1])[:, None], np.arange(inputs.shape[2])
    return xp.take_along_axis(add_at(xp.zeros_like(inputs), places, excess), stretch, axis=0) > _STALE_MARGIN


def _row_numbers(series: Array) -> Int[Array, "time 1 1"]:
    return xp.arange(len(series), dtype=xp.int32)[:, None, None]


def _latest(marks: Marks) -> Int[Array, "time k lanes"]:
    """The last row so far that is marked, or −1."""
    return running_maximum(xp.where(marks, _row_numbers(marks), -1))


def _earlier(series: Array, lag: int) -> Array:
    """The series so many rows before, with its first row in place of those that it lacks."""
    return series[np.maximum(np.arange(len(series)) - lag, 0)]


def _standardised(series: Series) -> Series:
    known = ~xp.isnan(series)
    mean = safe_divide(xp.where(known, series, 0).sum((0, 2)), known.sum((0, 2), dtype=series.dtype))[:, None]
    deviations = collapse(xp.where(known, series - mean, 0).swapaxes(0, 1), 1)
    return (series - mean) / nonzero(safe_norm(deviations, 1))[:, None]


def _long(outputs: Series, inputs: Series) -> int:
    """The lags of a long regression."""
    channels = outputs.shape[1] + inputs.shape[1]
    return max(min(_COEFFICIENTS // channels, _MOST_LAGS, len(inputs) // (2 * _SAMPLES_PER_COEFFICIENT * channels)), 1)


def _past(outputs: Series, inputs: Series, lags: int) -> Series:
    """The regressors of each row: earlier outputs and inputs, its own inputs, and 1. The first rows have NaN."""
    both = xp.concatenate([outputs, inputs], axis=1)
    sources = np.arange(len(both))[:, None] - np.arange(1, lags + 1)
    earlier = xp.where(sources[:, :, None, None] < 0, xp.nan, both[np.maximum(sources, 0)])
    return xp.concatenate([collapse(earlier, 1, 3), inputs, xp.ones_like(inputs[:, :1])], axis=1)


def _errors(outputs: Series, regressors: Series, fitted: Marks) -> Series:
    """Regress each output on the rows that are `fitted`, and give its errors in all rows.

    They are zero in a row with NaN, and throughout if the rows are too few.
    """
    rows, _, lanes = outputs.shape
    known = ~xp.isnan(outputs) & ~xp.isnan(regressors).any(1, keepdims=True)
    regressors, *by_output = (
        collapse(part.swapaxes(0, 1), 1) for part in (xp.nan_to_num(regressors), outputs, known, known & fitted)
    )

    def of_output(own: list[Array]) -> Float[Array, " samples"]:
        target, known, used = own
        coefficients = least_squares((regressors * used).T, xp.where(used, target, 0)[:, None]).coefficients[:, 0]
        enough = used.sum() > _SAMPLES_PER_COEFFICIENT * len(regressors)
        return xp.where(known & enough, target - matmul(coefficients, regressors), 0)

    return in_turn(of_output, by_output).reshape(-1, rows, lanes).swapaxes(0, 1)
