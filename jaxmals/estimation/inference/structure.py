"""What long regressions say of a plant: its dead times, feedthrough and feedback, and how well it can be predicted."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmals._core.backend import is_concrete, using_numpy
from jaxmals.estimation.inference.long_regression import LEAST_VARIANCE, LagTable, Past, Windows
from jaxmals.estimation.inference.scaling import resolution
from jaxmals.filtering.kalman import Row, more_to_come

PerInput = Bool[np.ndarray, " m"]

_MOST_DELAY = 128
# More lags of a channel than this seldom predict better. With few samples, each coefficient keeps so many of them.
_WIDEST, _SAMPLES_PER_COEFFICIENT = 32, 6
# The sums take the square of the columns, and the choice of windows that of the channels.
_MOST_COLUMNS, _MOST_CHANNELS = 3072, 32
# The first rows lack their past, and are left out. But a step test has all that it shows in them, so they may take no
# more than this share of the inputs' moves with them.
_MOST_MOVES_SKIPPED = 0.25
# A lead of this much in Schwarz's criterion stands for odds of 150 to 1.
_CLEAR_LEAD = 10
# Windows that are chosen one at a time may miss the best by about this much.
_BENEFIT_OF_DOUBT = 30
# Added to the most that picking the noisiest rows can explain, in variances of the noise.
_BEYOND_SELECTION = 4
# A periodic input fits as well every half period later. So many such lags are kept.
_MOST_RIVALS = 6
# A response that adds less than this share to its first jump has no direction.
_LEAST_SEQUEL = 0.1
# An input is pure feedback if the outputs leave less than this share of the variance that its own past leaves. Rounding
# in the log is no excitation, and may be all that is left, up to the second share.
_LEAST_EXCITATION, _MOST_ROUNDING = 1e-3, 0.25


class Structure(NamedTuple):
    """For each input, the first lag at which it acts on any output, or −1; and whether it follows from the outputs.

    Its `rivals` are later first lags that do about as well.

    `errors` are the regression's own, made as much larger as Schwarz's criterion charges for its coefficients, of which
    a channel has up to `lags`. They are NaN where it has none. Those below `least_error` are not resolved.
    """

    first_lags: Int[np.ndarray, " m"]
    rivals: list[list[int]]
    pure_feedback: PerInput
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
        record = _Record.of(jax.tree.map(np.asarray, block), longest_delay)
        return None if record is None else record.structure()


class _Record(NamedTuple):
    """A table for each of p outputs, and one for the m inputs. Each has all channels, in units of `scale`."""

    outputs: list[LagTable]
    inputs: LagTable
    scale: Float[np.ndarray, " p+m"]
    steps: Float[np.ndarray, " m"]

    @classmethod
    def of(cls, block: Any, longest_delay: int) -> "_Record | None":
        p, m, driving = block.outputs.shape[1], block.inputs.shape[1], np.asarray(more_to_come(block))
        known = np.concatenate([block.measured, np.repeat(driving[:, None], m, axis=1)], axis=1)
        series = np.concatenate([block.outputs, block.inputs], axis=1, dtype=float)
        length, samples = driving.any(1).sum(), known.sum((0, 2)).min()
        widest = min(_WIDEST, samples // (_SAMPLES_PER_COEFFICIENT * (p + m)), length // 3)
        if widest < 1 or p + m > _MOST_CHANNELS or not np.isfinite(series).all():
            return None
        series = np.where(known, series, np.nan)
        spread = np.nanstd(series, axis=(0, 2))
        scale = np.where(spread > 0, spread, 1)
        series = (series - np.nanmean(series, axis=(0, 2))[:, None]) / scale[:, None]

        reach = min(max(longest_delay, _MOST_DELAY), length * 2 // 3)
        of_inputs = min(reach + 1 + widest, (_MOST_COLUMNS - p * widest) // max(m, 1))
        lags = np.r_[np.full(p, widest + 1), np.full(m, of_inputs)]
        moves = np.cumsum(np.nansum(np.diff(series[:, p:], axis=0) ** 2, axis=(1, 2)))
        skipped = np.searchsorted(moves, _MOST_MOVES_SKIPPED * moves[-1]) if moves[-1] else widest
        usable = driving & (np.arange(len(driving))[:, None] >= np.clip(skipped, 1, lags.max()))
        if block.input_variance is not None:
            usable &= ~block.input_variance.any(1)
        masks = [*(block.measured[:, k] & usable for k in range(p)), block.measured.any(1) & usable]
        if min(mask.sum() for mask in masks) <= 2 * (p + m) * widest:
            return None

        past, distinct = Past.of(series), {mask.tobytes(): mask for mask in masks}
        tables = {key: LagTable.of(past, mask, lags, widest) for key, mask in distinct.items()}
        *of_outputs, shared = (tables[mask.tobytes()] for mask in masks)
        return cls(of_outputs, shared, scale, np.asarray(resolution(series[:, p:])))

    def structure(self) -> Structure:
        p, m = len(self.outputs), len(self.steps)
        apart = self._of_outputs(np.zeros(m, bool))
        direct = np.array([self._is_direct(k, apart) for k in range(m)], bool)
        chosen = self._of_outputs(direct) if direct.any() else apart

        first, errors = np.full((p, m), np.inf), np.full_like(self.inputs.past.values[:, :p], np.nan)
        for k, (table, windows) in enumerate(zip(self.outputs, chosen, strict=True)):
            shows = np.array([table.worth(k, windows, p + j) > _CLEAR_LEAD for j in range(m)], bool)
            first[k, shows] = windows.first[p:][shows]
            charge = len(table.places) ** (windows.width.sum() / len(table.places) / 2)
            errors[table.places[:, 0], k, table.places[:, 1]] = table.errors(k, windows) * charge * self.scale[k]
        rivals = [self._rivals(j, k, chosen[k]) if first[k, j] < np.inf else [] for j, k in enumerate(first.argmin(0))]
        return Structure(
            rivals=rivals,
            first_lags=np.nan_to_num(first.min(0), posinf=-1).astype(int),
            pure_feedback=np.array([not direct[k] and self._is_pure_feedback(k) for k in range(m)], bool),
            errors=errors,
            least_error=self.scale[:p] * LEAST_VARIANCE**0.5,
            lags=max(windows.width.max() for windows in chosen),
        )

    def _rivals(self, k: int, output: int, windows: Windows) -> list[int]:
        channel = len(self.outputs) + k
        losses = self.outputs[output].losses_if_moved(output, windows, channel)
        dips = (losses < np.r_[-np.inf, losses[:-1]]) & (losses <= np.r_[losses[1:], np.inf]) & (losses < _CLEAR_LEAD)
        return (windows.first[channel] + np.flatnonzero(dips)[:_MOST_RIVALS]).tolist()

    def _of_outputs(self, same_row: PerInput) -> list[Windows]:
        """If these inputs may act within their row. As in the filter, an output is given those before it in its row."""
        order = np.arange(len(self.outputs))
        return [table.choose(k, np.r_[order >= k, ~same_row].astype(int)) for k, table in enumerate(self.outputs)]

    def _of_input(self, k: int, earliest_output: int | None) -> tuple[LagTable, int, Windows]:
        """From the inputs' past, and from the outputs unless their earliest lag is None."""
        p = len(self.outputs)
        of_outputs = self.inputs.lags[:p] if earliest_output is None else np.full(p, earliest_output)
        return self.inputs, p + k, self.inputs.choose(p + k, np.r_[of_outputs, np.ones(len(self.steps), int)])

    def _is_direct(self, k: int, apart: list[Windows]) -> bool:
        """Whether an input acts on the outputs of its row, and not they on it.

        Either way the two move together, and long enough regressions tell both stories equally well. But the wrong
        story takes more coefficients, since it has to undo the plant or the controller. Where that is close, the sign
        decides: a controller opposes the plant, so it fakes a jump against the response that follows.
        """
        if sum(self.outputs[j].hint(j, windows, len(apart) + k) for j, windows in enumerate(apart)) <= _CLEAR_LEAD:
            return False
        together = self._of_outputs(np.arange(len(self.steps)) == k)
        without, with_input = ([*zip(self.outputs, range(len(apart)), each, strict=True)] for each in (apart, together))
        if (gain := _total(without) - _total(with_input)) <= _CLEAR_LEAD:
            return False
        if self._jumps_outdo_noise(k, gain):
            return True
        feedback = [*without, self._of_input(k, 0)]
        open_loop, late_feedback = ([*with_input, self._of_input(k, lag)] for lag in (None, 1))
        # An exact relation has no finite criterion, so only its coefficients can count.
        exact = any(LagTable.variance(*one) == LEAST_VARIANCE for one in (*with_input, feedback[-1]))
        in_open_loop, in_closed_loop = (
            _total(feedback, exact) - _total(one, exact) for one in (open_loop, late_feedback)
        )
        if self._goes_on_alike(k, together):
            return in_open_loop > -_BENEFIT_OF_DOUBT or in_closed_loop > _BENEFIT_OF_DOUBT
        return in_open_loop > _BENEFIT_OF_DOUBT

    def _jumps_outdo_noise(self, k: int, gain: float) -> bool:
        """Whether an input that mostly rests explains more of the outputs, when it moves, than a controller could.

        A controller that moves in a share f of the rows can at most pick out those with the largest noise, whose
        square is about 2 log(1 / f) times the usual.
        """
        lags = 2 * (np.arange(len(self.scale)) == len(self.outputs) + k)
        now, before, _ = self.inputs.past.at(self.inputs.places, lags).T
        moves = max(np.count_nonzero(now != before), 1)
        return 2 * moves < len(now) and gain / moves > 2 * np.log(len(now) / moves) + _BEYOND_SELECTION

    def _goes_on_alike(self, k: int, chosen: list[Windows]) -> bool:
        """Whether the outputs' response to a step of this input goes on in the direction in which it jumps."""
        p, length = len(self.outputs), self.inputs.widest + 1
        regressions = [*zip(self.outputs, range(p), chosen, strict=True)]
        coefficients, signals = [LagTable.by_lag(*one) for one in regressions], np.zeros((length, len(self.scale)))
        signals[:, p + k] = 1
        for t, output in np.ndindex(length, p):
            signals[t, output] = np.sum(coefficients[output][: t + 1] * signals[t::-1])
        jump, weights = signals[0, :p], np.array([1 / LagTable.variance(*one) for one in regressions])
        return (weights * jump) @ (signals[1:, :p].mean(0) - (1 + _LEAST_SEQUEL) * jump) > 0

    def _is_pure_feedback(self, k: int) -> bool:
        p, is_input = len(self.outputs), np.arange(len(self.scale)) >= len(self.outputs)
        widths = self.inputs.widest * is_input, self.inputs.widest + ~is_input
        alone, left = (self.inputs.variance(p + k, Windows(is_input.astype(int), width)) for width in widths)
        # Rounding to steps of h has the variance h² / 12, and a controller's lags add up a few such errors.
        return left < np.clip(self.steps[k] ** 2 / 3, _LEAST_EXCITATION * alone, _MOST_ROUNDING * alone)


def _total(regressions: list[tuple[LagTable, int, Windows]], price_only: bool = False) -> float:
    return sum(
        table.price(windows).sum() if price_only else table.score(target, windows)
        for table, target, windows in regressions
    )
