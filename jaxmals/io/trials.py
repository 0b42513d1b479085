"""From a table's rows to trials in time order, with NaN where samples were skipped."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmals.io.cells import Column
from jaxmals.io.request import Request, option
from jaxmals.io.tables import Table

# A step of more than this many sample periods has skipped a sample.
_GAP = 1.501


class Trials(NamedTuple):
    """The rows of all trials one after another, states before inputs, and how many each trial has."""

    source: str
    rows: Float[np.ndarray, "rows n+m"]
    lengths: Int[np.ndarray, " trials"]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    period: float | None = None
    period_doubt: float = 0.0


def table_trials(table: Table, request: Request) -> Trials:
    channels = [table[name] for name in request.channels]
    source, rows = channels[0].source, np.column_stack([column.numbers() for column in channels])
    for column, values in zip(channels, rows.T, strict=True):
        if np.isnan(values).all():
            raise ValueError(f"{source}: the column {column.name!r} holds no numbers. Choose another, or leave it out")
    trial = np.zeros(len(rows), int) if request.trial is None else table[request.trial].labels()[0]
    order, period, doubt = np.argsort(trial, kind="stable"), None, 0.0
    rows, trial = rows[order], trial[order]
    if request.time is not None:
        clock = table[request.time]
        times = clock.times(request.date_format)[order]
        by_time = np.lexsort((times, trial))
        steps = np.where(np.diff(trial) == 0, np.diff(times[by_time]), np.nan)
        _check_repeats(clock, steps, by_time, order[by_time], request)
        skipped, period = _skipped_samples(clock, steps, order[by_time], request)
        regular = steps[(skipped == 0) & (steps >= 0)]
        doubt = 3 * float(regular.std()) / len(regular) ** 0.5 if len(regular) else 0.0
        before = np.repeat(np.arange(1, len(rows)), skipped)
        rows, trial = (np.insert(rows[by_time], before, np.nan, axis=0), np.insert(trial, before, trial[before]))
    names = tuple(column.name for column in channels)
    return Trials(
        source, rows, np.bincount(trial), names[: len(request.states)], names[len(request.states) :], period, doubt
    )


def _check_repeats(
    clock: Column, steps: Float[np.ndarray, " steps"], within_trial: np.ndarray, file_rows: np.ndarray, request: Request
) -> None:
    """Rounding repeats a time on neighbouring rows. Repeats far apart belong to different trials."""
    repeated = steps == 0
    apart = repeated & (np.diff(within_trial) != 1)
    if apart.sum() > 0.05 * len(steps):
        first = int(apart.argmax())
        raise ValueError(
            f"{clock.place(file_rows[first + 1])}: repeats the time of {clock.unit} "
            f"{clock.cells.index[file_rows[first]]}. "
            f"If the table holds several trials, name the column that tells them apart with {option('trial')}"
        )
    if repeated.any():
        request.warnings.append(
            f"{clock.place(file_rows[repeated.argmax() + 1])}: {repeated.sum():,} timestamps are repeated. They "
            f"are taken "
            "for rounded, and their rows keep the file's order"
        )


def _skipped_samples(
    clock: Column, steps: Float[np.ndarray, " steps"], file_rows: np.ndarray, request: Request
) -> tuple[Int[np.ndarray, " steps"], float | None]:
    """How many rows of NaN belong after each row, and the sample period."""
    if not (steps > 0).any():
        return np.zeros(len(steps), int), None
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    gaps, regular = steps > _GAP * usual, steps <= _GAP * usual
    period = float(steps[regular].mean())
    skipped = np.where(gaps, np.maximum(np.round(steps / period) - 1, 1), 0)
    if gaps.any():
        request.notes.append(
            f"{clock.source}: {gaps.sum():,} gap{'s' * bool(gaps.sum() > 1)} in time, {skipped.sum():,.0f} skipped "
            f"sample{'s' * bool(skipped.sum() > 1)}; the first before {clock.unit} "
            f"{clock.cells.index[file_rows[gaps.argmax() + 1]]}"
        )
    uneven = (steps > 0) & (np.abs(steps / usual - 1) > 0.3)
    if uneven.sum() > max(0.2 * len(steps), 3) or (uneven & (steps < 0.45 * usual)).any():
        request.warnings.append(
            f"{clock.source}: {uneven.sum():,} of {len(steps):,} time steps differ from the usual {usual:.4g}. "
            f"The model "
            "assumes one sample period, so resample the data unless the timestamps are merely imprecise"
        )
    # One NaN breaks a transition as well as many do, so a long pause need not fill the memory.
    return (skipped if skipped.sum() <= len(steps) else gaps).astype(int), period
