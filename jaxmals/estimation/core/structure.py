"""What long regressions say of a plant: its dead times, feedthrough and feedback, and how well it can be predicted."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmals._core.backend import is_concrete, using_numpy
from jaxmals.estimation.core.long_regression import CLEAR_LEAD, LEAST_VARIANCE, Windows
from jaxmals.estimation.core.record_tables import PerInput, RecordTables
from jaxmals.estimation.core.same_row import is_direct, is_pure_feedback
from jaxmals.filtering.kalman import Row

# A periodic input fits as well every half period later. So many such lags are kept.
_MOST_RIVALS = 6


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
        record = RecordTables.of(jax.tree.map(np.asarray, block), longest_delay)
        return None if record is None else _structure(record)


def _structure(record: RecordTables) -> Structure:
    p, m = len(record.outputs), len(record.steps)
    apart = record.of_outputs(np.zeros(m, bool))
    direct = np.array([is_direct(record, k, apart) for k in range(m)], bool)
    chosen = record.of_outputs(direct) if direct.any() else apart

    first, errors = np.full((p, m), np.inf), np.full_like(record.inputs.past.values[:, :p], np.nan)
    for k, (table, windows) in enumerate(zip(record.outputs, chosen, strict=True)):
        shows = np.array([table.worth(k, windows, p + j) > CLEAR_LEAD for j in range(m)], bool)
        first[k, shows] = windows.first[p:][shows]
        charge = len(table.places) ** (windows.width.sum() / len(table.places) / 2)
        errors[table.places[:, 0], k, table.places[:, 1]] = table.errors(k, windows) * charge * record.scale[k]
    rivals = [_rivals(record, j, k, chosen[k]) if first[k, j] < np.inf else [] for j, k in enumerate(first.argmin(0))]
    return Structure(
        rivals=rivals,
        first_lags=np.nan_to_num(first.min(0), posinf=-1).astype(int),
        pure_feedback=np.array([not direct[k] and is_pure_feedback(record, k) for k in range(m)], bool),
        errors=errors,
        least_error=record.scale[:p] * LEAST_VARIANCE**0.5,
        lags=max(windows.width.max() for windows in chosen),
    )


def _rivals(record: RecordTables, k: int, output: int, windows: Windows) -> list[int]:
    channel = len(record.outputs) + k
    losses = record.outputs[output].losses_if_moved(output, windows, channel)
    dips = (losses < np.r_[-np.inf, losses[:-1]]) & (losses <= np.r_[losses[1:], np.inf]) & (losses < CLEAR_LEAD)
    return (windows.first[channel] + np.flatnonzero(dips)[:_MOST_RIVALS]).tolist()
