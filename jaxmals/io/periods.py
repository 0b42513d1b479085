"""The sample period of a log, and the samples that each of its time steps has skipped."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmals.io.ordering import GAP, Steps, usual_step
from jaxmals.io.request import Request, option

# A step is uneven if it misses a whole number of periods by more than this share of one.
_JITTER = 0.3
# Up to this share of the steps, or this number, may be exceptions to a rule.
_MINORITY, _FEW_STEPS = 0.2, 3
# Rounding a gap of more periods than this to a whole number changes it by under 5 %.
_SHORT_GAP = 10
# A logger has a faster rate if it keeps that up for so many steps in a row. Jitter almost never does.
_STEADY_RUN = 4
# Jitter averages out over so many steps.
_LONG_STRETCH = 100
# A step of less than this share of a period leads to a row that came in between two samples.
_IN_BETWEEN = 0.45
# A longer pause than this ends a trial, since a filter would spend all its time on bridging it.
_LONGEST_GAP = 10_000
# So do the longest of the others, if they would add more rows than both this number and this multiple of those read.
_AFFORDABLE_ROWS, _MOST_GROWTH = 2**20, 10


class Period(NamedTuple):
    """The time between samples, and how far the clock's jitter leaves that in `doubt`."""

    value: float
    doubt: float
    unit_known: bool


def find_period(source: str, steps: Steps, unit_known: bool, request: Request) -> tuple[Period, Steps]:
    """Find the period, and count the samples that each step has skipped. The steps between trials are NaN."""
    tick = _step_of_fastest_rate(steps)
    gaps, single = steps > GAP * tick, steps[steps <= GAP * tick]
    # Where rounded timestamps repeat, the period is shorter than the clock's tick.
    period = Period(float(single.mean()), 3 * float(single.std()) / len(single) ** 0.5, unit_known)
    skipped = np.where(gaps, np.maximum(np.round(steps / period.value) - 1, 1), 0)
    rounded = bool((steps == 0).any())
    unit = tick if rounded else period.value
    misses = np.abs(steps - np.where(gaps, (skipped + 1) * period.value, unit)) / unit
    judged = (steps > 0) & (steps < _SHORT_GAP * tick)
    if _are_many(judged & (misses > _JITTER), judged) or (not rounded and _changes_its_rate(single)):
        low, high = np.quantile(steps[judged], [0.02, 0.98])
        raise ValueError(
            f"{source}: the times are too uneven for one sample period. The steps lie anywhere from {low:.3g} to "
            f"{high:.3g}, and are no multiples of a shortest one. Resample the data at even times. If the samples are "
            f"even, and only their timestamps imprecise, leave out {option('time')}"
        )
    if count := np.sum(judged & (steps < _IN_BETWEEN * tick)):
        request.warnings.append(
            f"{source}: {count:,} of the time steps are far shorter than the period of {period.value:.4g}, but each "
            "counts as a whole one. Delete any rows that came in between two samples"
        )
    if _are_many(skipped == 1, steps > 0):
        request.warnings.append(
            f"{source}: {np.sum(skipped == 1):,} time steps are taken to skip one sample of {period.value:.4g}. If "
            f"instead the timestamps are coarse, leave out {option('time')}"
        )
    return period, skipped


def too_long_to_fill(skipped: Float[np.ndarray, " steps"]) -> Bool[np.ndarray, " steps"]:
    """Mark the pauses that end a trial. All others become rows of NaN, so that they keep their length in time."""
    lengths = np.sort(skipped[skipped > 0])
    affordable = np.cumsum(lengths) <= max(_AFFORDABLE_ROWS, _MOST_GROWTH * len(skipped))
    return skipped >= lengths[~affordable].min(initial=_LONGEST_GAP + 1)


def same_period(ratio: float | Float[np.ndarray, " count"]) -> np.ndarray:
    return np.logical_and(ratio > 0.8, ratio < 1.25)


def _changes_its_rate(steps: Steps) -> bool:
    """Whether some long stretches of these steps have another period than others."""
    means = steps[: len(steps) // _LONG_STRETCH * _LONG_STRETCH].reshape(-1, _LONG_STRETCH).mean(1)
    return len(means) > 1 and not same_period(means.max() / means.min())


def _are_many(marked: Bool[np.ndarray, " steps"], among: Bool[np.ndarray, " steps"]) -> bool:
    return bool(marked.sum() > max(_MINORITY * among.sum(), _FEW_STEPS))


def _step_of_fastest_rate(steps: Steps) -> float:
    """The usual step, or a shorter one that is common or that the logger keeps up for a while, as around a pulse."""
    runs = np.lib.stride_tricks.sliding_window_view(np.r_[steps, np.full(_STEADY_RUN, np.nan)], _STEADY_RUN)
    longest = runs.max(1)
    steady = longest[longest < (1 + _JITTER) * runs.min(1)]
    step = usual_step(steps)
    while True:
        shorter = (steps > 0) & (GAP * steps < step)
        if not (_are_many(shorter, steps > 0) or np.any(GAP * steady < step)):
            return step
        step = usual_step(steps[shorter])
