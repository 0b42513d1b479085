"""Setting a record up for long regressions: which rows they use, and how many lags."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmals.estimation.core.lag_tests import longest_visible_delay
from jaxmals.estimation.core.long_regression import LagTable, Past, Windows
from jaxmals.estimation.core.scaling import resolution
from jaxmals.filtering.kalman import more_to_come

PerInput = Bool[np.ndarray, " m"]

# The regression looks so many lags back, unless it is told of a longer dead time.
USUAL_REACH = 128
# More lags of a channel than this seldom predict better. With few samples, each coefficient keeps so many of them.
_WIDEST, _SAMPLES_PER_COEFFICIENT = 32, 6
# The sums take the square of the columns, and the choice of windows that of the channels.
_MOST_COLUMNS, _MOST_CHANNELS = 3072, 32
# The first rows lack their past, and are left out. But a step test has all that it shows in them, so they may take no
# more than this share of the inputs' moves with them.
_MOST_MOVES_SKIPPED = 0.25


class RecordTables(NamedTuple):
    """A table for each of p outputs, and one for the m inputs. Each has all channels, in units of `scale`.

    `steps` are those in which the inputs were logged.
    """

    outputs: list[LagTable]
    inputs: LagTable
    scale: Float[np.ndarray, " p+m"]
    steps: Float[np.ndarray, " m"]

    @classmethod
    def of(cls, block: Any, longest_delay: int) -> "RecordTables | None":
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

        reach = min(max(longest_delay, USUAL_REACH), longest_visible_delay(length))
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

    def of_outputs(self, same_row: PerInput) -> list[Windows]:
        """If these inputs may act within their row. As in the filter, an output is given those before it in its row."""
        order = np.arange(len(self.outputs))
        return [table.choose(k, np.r_[order >= k, ~same_row].astype(int)) for k, table in enumerate(self.outputs)]

    def of_input(self, k: int, earliest_output: int | None) -> tuple[LagTable, int, Windows]:
        """From the inputs' past, and from the outputs unless their earliest lag is None."""
        p = len(self.outputs)
        of_outputs = self.inputs.lags[:p] if earliest_output is None else np.full(p, earliest_output)
        return self.inputs, p + k, self.inputs.choose(p + k, np.r_[of_outputs, np.ones(len(self.steps), int)])
