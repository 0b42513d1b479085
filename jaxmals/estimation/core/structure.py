"""What long regressions say of a plant: its dead times, feedthrough and feedback, and how well it can be predicted."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import is_concrete, using_numpy
from jaxmals._core.records import Record
from jaxmals.estimation.core.lag_tests import at_all_lags, repetitions
from jaxmals.estimation.core.long_regression import CLEAR_LEAD, LEAST_VARIANCE, Windows
from jaxmals.estimation.core.record_tables import USUAL_REACH, PerInput, RecordTables
from jaxmals.estimation.core.same_row import feedback_gain, is_direct, is_pure_feedback
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance
from jaxmals.filtering.kalman import Row, more_to_come

# A periodic input fits as well every half period later. So many such lags are kept.
_MOST_RIVALS = 6
# With ample data, any trifle is significant. A cause that can be named is worth telling from the first ratio of the
# errors on, and any other from the second.
WORSE, FAR_WORSE = 1.02, 1.2
# Chance seldom gives this score at any of some thousand lags.
_FAR_PEAK = 4.5


class LongRegression(Record):
    """What a regression on up to `lags` past samples of each channel says. If `lags` is zero, none could be made.

    The model's one-step error is `ratio` times the regression's, with a `score` that is standard normal if they are
    alike. Each input has its `delay`, or −1 if it shows no effect. One that is `direct` acts on the outputs of its own
    row, and one that is `pure_feedback` follows from the outputs.
    """

    lags: Int[Array, ""]
    ratio: Float[Array, " p"]
    score: Float[Array, " p"]
    delay: Int[Array, " m"]
    direct: Bool[Array, " m"]
    pure_feedback: Bool[Array, " m"]

    def beats(self, least_ratio: float) -> Bool[Array, ""]:
        """Tell whether it predicts any output better than the model does, by this ratio and beyond chance."""
        beyond_chance = (self.score > 0) & (chance(self.score, self.score.shape[-1]) < 2 * SIGNIFICANCE)
        return ((self.ratio > least_ratio) & beyond_chance).any(-1)

    def lead(self, outputs: Sequence[str]) -> str:
        """Word by how much it predicts better."""
        worst = int(self.ratio.argmax())
        output, ratio = outputs[worst], self.ratio[worst]
        return f"this model's one-step error in {output} is {ratio:.3g} times that of a plain regression"


class Structure(NamedTuple):
    """For each input, the first lag at which it acts on any output, or −1; and whether it follows from the outputs.

    Its `rivals` are later first lags that do about as well, and its `worth` is what it takes off Schwarz's criterion.
    `feedback_gain` gives the log-likelihood that its feedthrough could owe to feedback. `repetitions` are the steps
    after which each repeats itself or its negative, or zero.

    `errors` are the regression's own, made as much larger as Schwarz's criterion charges for its coefficients, of which
    a channel has up to `lags`. They are NaN where it has none. Those below `least_error` are not resolved.
    """

    first_lags: Int[np.ndarray, " m"]
    rivals: list[list[int]]
    worth: Float[np.ndarray, " m"]
    feedback_gain: Callable[[int], float]
    pure_feedback: PerInput
    repetitions: Int[np.ndarray, " m"]
    errors: Float[np.ndarray, "time p lanes"]
    least_error: Float[np.ndarray, " p"]
    lags: int

    @property
    def direct(self) -> PerInput:
        return self.first_lags == 0

    def dead_times(self, feedthrough: PerInput) -> Int[np.ndarray, " m"]:
        """Or −1. An input without `feedthrough` takes a step to reach a sensor in any case."""
        return self.first_lags - ((self.first_lags > 0) & ~feedthrough)

    def against(self, errors: Float[np.ndarray, "time p lanes"]) -> tuple[np.ndarray, np.ndarray]:
        """For each output, a model's one-step `errors` over the regression's, and Diebold and Mariano's score."""
        shared = ~np.isnan(errors + self.errors)
        theirs, own = (np.where(shared, part**2 + self.least_error[:, None] ** 2, 0) for part in (errors, self.errors))
        excess, tiny = theirs - own, np.finfo(float).tiny
        ratio = np.sqrt((theirs.sum((0, 2)) + tiny) / (own.sum((0, 2)) + tiny))
        return ratio, excess.sum((0, 2)) / np.sqrt(np.sum(excess**2, axis=(0, 2)) + tiny)


def structure_of(block: Row, longest_delay: int = 0) -> Structure | None:
    """None if the data are traced, on other machines, not finite, too few or too wide."""
    if not is_concrete(block) or not all(getattr(part, "is_fully_addressable", True) for part in block):
        return None
    with using_numpy():
        block = jax.tree.map(np.asarray, block)
        if (near := _structure(block, longest_delay)) is None or not (skips := _lags_to_skip(block, near)).any():
            return near
        far = _structure(moved_down(block, skips), longest_delay)
        if far is None or far.against(near.errors)[1].max() < _FAR_PEAK:
            return near
        return far._replace(
            first_lags=np.where(far.first_lags < 0, -1, far.first_lags + skips),
            rivals=[[lag + int(skip) for lag in lags] for lags, skip in zip(far.rivals, skips, strict=True)],
        )


def _lags_to_skip(block: Row, near: Structure) -> Int[np.ndarray, " m"]:
    """Give each input whose main effect lies beyond the regression's lags a shift that brings it among them."""
    lagged, _ = at_all_lags(np.nan_to_num(near.errors), block.inputs, more_to_come(block))
    # The score of a single step would be judged by that step's own spread, and could not stand out.
    scores = np.abs(lagged.correlation * np.sqrt(np.isfinite(near.errors).sum((0, 2)))[:, None]).max(1)
    peaks = scores.argmax(0)
    beyond = (peaks > USUAL_REACH) & (scores.max(0) ** 2 > np.maximum(_FAR_PEAK**2, near.worth))
    return np.where(beyond, peaks - USUAL_REACH // 2, 0)


def moved_down(block: Row, steps: Int[np.ndarray, " m"]) -> Row:
    """Delay each input by so many rows. Those from beyond the record count as bridged, so their rows are left out."""
    sources = np.arange(len(block.inputs))[:, None, None] - steps[:, None]
    within = sources.clip(0, len(sources) - 1)
    inputs: Any = np.take_along_axis(np.asarray(block.inputs), within, axis=0)
    variance = np.zeros_like(inputs) if block.input_variance is None else block.input_variance
    bridged = np.take_along_axis(variance + ~np.asarray(more_to_come(block))[:, None], within, axis=0) + (
        sources != within
    )
    return block._replace(inputs=inputs, input_variance=bridged)


def _structure(block: Row, longest_delay: int) -> Structure | None:
    if (record := RecordTables.of(block, longest_delay)) is None:
        return None
    p, m = len(record.outputs), len(record.steps)
    apart = record.of_outputs(np.zeros(m, bool))
    direct = np.array([is_direct(record, k, apart) for k in range(m)], bool)
    chosen = record.of_outputs(direct) if direct.any() else apart

    first, errors = np.full((p, m), np.inf), np.full_like(record.inputs.past.values[:, :p], np.nan)
    worth = np.zeros((p, m))
    for k, (table, windows) in enumerate(zip(record.outputs, chosen, strict=True)):
        worth[k] = [table.worth(k, windows, p + j) for j in range(m)]
        shows = worth[k] > CLEAR_LEAD
        first[k, shows] = windows.first[p:][shows]
        charge = len(table.places) ** (windows.width.sum() / len(table.places) / 2)
        errors[table.places[:, 0], k, table.places[:, 1]] = table.errors(k, windows) * charge * record.scale[k]
    rivals = [_rivals(record, j, k, chosen[k]) if first[k, j] < np.inf else [] for j, k in enumerate(first.argmin(0))]
    periods = repetitions(np.asarray(block.inputs), np.asarray(more_to_come(block)))
    return Structure(
        rivals=rivals,
        worth=worth.max(0),
        feedback_gain=functools.partial(feedback_gain, record, apart),
        first_lags=np.nan_to_num(first.min(0), posinf=-1).astype(int),
        # The outputs tell where in its cycle a periodic input is, though it does not follow them.
        pure_feedback=np.array([not (direct[k] or periods[k]) and is_pure_feedback(record, k) for k in range(m)], bool),
        repetitions=periods,
        errors=errors,
        least_error=record.scale[:p] * LEAST_VARIANCE**0.5,
        lags=max(windows.width.max() for windows in chosen),
    )


def _rivals(record: RecordTables, k: int, output: int, windows: Windows) -> list[int]:
    channel = len(record.outputs) + k
    losses = record.outputs[output].losses_if_moved(output, windows, channel)
    dips = (losses < np.r_[-np.inf, losses[:-1]]) & (losses <= np.r_[losses[1:], np.inf]) & (losses < CLEAR_LEAD)
    return (windows.first[channel] + np.flatnonzero(dips)[:_MOST_RIVALS]).tolist()
