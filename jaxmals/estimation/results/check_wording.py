"""The outcome of the checks on the data and the residuals in words, for any estimator. Each is empty if all is well."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmals.estimation.results.diagnostics import INPUT_LAGS, RESIDUAL_LAGS, Correlations, Outliers

SIGNIFICANCE = 1e-3
# With a million transitions even a harmless correlation is significant. It matters if it moves the estimates by a
# standard error, or if it is large enough to change the standard errors themselves by a tenth.
_LEAST_BIAS, _LEAST_CORRELATION = 1.0, 0.1
# An input that explains half of the residuals' variance is taken for their cause.
_TELLING_CORRELATION = 0.7
_MOST_NAMED = 5


def listed(names: Sequence[str], marked: Any) -> str:
    return ", ".join(name for name, mark in zip(names, np.asarray(marked), strict=False) if mark)


def outlier_cautions(outliers: Outliers | None, channels: Sequence[str]) -> list[str]:
    if outliers is None or outliers.count == 0 or outliers.dropped:
        return []
    return [
        f"Outliers can decide this estimate: {_named(outliers, channels)} If they are faults of the recording, leave "
        "them out with drop_outliers=True (--drop-outliers), or make them NaN."
    ]


def outlier_notes(outliers: Outliers | None, channels: Sequence[str]) -> list[str]:
    if outliers is None or outliers.count == 0 or not outliers.dropped:
        return []
    return [f"Outliers left out: {_named(outliers, channels)}"]


def _named(outliers: Outliers, channels: Sequence[str]) -> str:
    count = int(outliers.count)
    worst = zip(outliers.places[: min(count, _MOST_NAMED)], outliers.values, strict=False)
    named = [
        f"{channels[channel]} = {value:.6g} in rollout {rollout}, step {step}"
        for (rollout, step, channel), value in worst
    ]
    more = f"; and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    return f"{'; '.join(named)}{more} (counted from 0)."


def _strongest(sizes: Any, eligible: Any) -> tuple[int, ...] | None:
    """The place (lag, state, signal) of the largest eligible size."""
    if not np.any(eligible):
        return None
    return tuple(map(int, np.unravel_index(np.where(eligible, np.abs(sizes), -1).argmax(), np.shape(sizes))))


def _significant(found: Correlations) -> np.ndarray:
    return np.asarray(found.pvalues) < SIGNIFICANCE


def coloured_residuals(past: Correlations | None, states: Sequence[str]) -> str:
    if past is None:
        return ""
    bias = np.full(past.score.shape, np.nan) if past.bias is None else np.asarray(past.bias)
    matters = ~(bias < _LEAST_BIAS) | (np.abs(past.correlation) > _LEAST_CORRELATION)
    place = _strongest(past.correlation, _significant(past) & matters)
    if place is None:
        return ""
    lag, state, other = place
    what = "autocorrelation" if state == other else f"a correlation with {states[other]} of"
    shift = np.where(_significant(past), bias, 0).max()
    effect = (
        f"That biases the estimates by about {shift:.3g} standard errors" if shift >= 1 else "That distorts the errors"
    )
    return (
        f"The residuals are not white: {states[state]} has {what} {past.correlation[place]:.2g} at lag "
        f"{RESIDUAL_LAGS[lag]}. {effect}, so the intervals do not hold."
    )


def explains_colour(outliers: Outliers | None, timing: Correlations | None) -> bool:
    """Whether outliers that were kept, or an input's timing, account for residuals that are not white."""
    if outliers is not None and outliers.count > 0 and not outliers.dropped:
        return True
    return timing is not None and bool(np.abs(timing.correlation).max() > _TELLING_CORRELATION)


def input_timing(
    found: Correlations | None,
    feedback: Any,
    states: Sequence[str],
    inputs: Sequence[str],
    past: Correlations | None = None,
) -> str:
    """An input that acts earlier or later than the model has it. `past` shows whether there is a likelier cause."""
    if found is None:
        return ""
    eligible = _significant(found)
    if feedback is not None:
        eligible[INPUT_LAGS.index(-1)] &= ~np.asarray(feedback)
    place = _strongest(found.correlation, eligible)
    if place is None:
        return ""
    lag, name, correlation = INPUT_LAGS[place[0]], inputs[place[2]], found.correlation[place]
    # Sensor noise and hidden states make every earlier sample informative, the inputs among them.
    if (
        lag > 0
        and past is not None
        and coloured_residuals(past, states)
        and abs(correlation) < np.abs(past.correlation).max() / 2
    ):
        return ""
    seen = f"The residuals of {states[place[1]]} follow {name} at lag {lag} (correlation {correlation:.2g})"
    if lag < 0:
        return (
            f"{seen}, the next input. Unless a controller sets {name} from the state, it is logged a row late, and B "
            "is wrong. Move it up a row: a row's input must drive the step to the next row."
        )
    steps = "1 step" if lag == 1 else f"{lag} steps"
    remedy = "delay it in the data, or add its delayed copy as another input"
    if abs(correlation) < _TELLING_CORRELATION:
        return f"{seen}. A hidden state or sensor noise does this, or the input may act {steps} late: then {remedy}."
    return f"{seen}. The input seems to act {steps} late, which makes B wrong: {remedy}."


def feedback_notes(found: Correlations | None, feedback: Any, inputs: Sequence[str]) -> list[str]:
    if found is None or feedback is None:
        return []
    significant, following = np.asarray(_significant(found).any(1)), INPUT_LAGS.index(-1)
    # A smooth input that fails at other lags fails at this one too, and has its caution already.
    follows = significant[following] & (significant.sum(0) == 1) & np.asarray(feedback)
    if not follows.any():
        return []
    return [
        f"Not checked: whether {listed(inputs, follows)} is logged a row late, since it seems to be under feedback."
    ]
