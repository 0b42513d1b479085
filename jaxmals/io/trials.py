"""From a table's rows to trials in time order, with NaN where samples were skipped."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmals._core.text import counted
from jaxmals.io.columns import Column, Table
from jaxmals.io.ordering import Rows, Steps, time_order, usual_step
from jaxmals.io.periods import Period, find_period, same_period, too_long_to_fill
from jaxmals.io.request import Receipt, Request, shown
from jaxmals.io.times import read_times


class Trials(NamedTuple):
    """The rows of all trials one after another, states before inputs, and how many each trial has."""

    source: str
    rows: Float[np.ndarray, "rows n+m"]
    lengths: Int[np.ndarray, " trials"]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    period: Period | None = None


def table_trials(table: Table, request: Request) -> Trials:
    channels = [table.columns[name] for name in request.channels]
    rows = np.column_stack([column.numbers(request.missing) for column in channels])
    for column, values in zip(channels, rows.T, strict=True):
        if np.isnan(values).all():
            raise ValueError(
                f"{table.source}: the column {column.name!r} holds no numbers. Choose another, or leave it out"
            )
    if _ends_in_total(rows[:, : len(request.states)]):
        request.warnings.append(
            f"{channels[0].place(-1)}: is the sum of the rows above, and is read as data. Delete it if it is a total"
        )
    names, n = tuple(column.name for column in channels), len(request.states)
    one_trial = Trials(table.source, rows, np.array([len(rows)]), names[:n], names[n:])
    return arranged(one_trial, table, request)


def _ends_in_total(rows: Float[np.ndarray, "rows n"]) -> bool:
    """Small whole numbers often add up by chance, so the total has to stand out from the first rows too."""
    above, last = rows[:-1], rows[-1]
    stands_out = np.abs(last) > 2 * np.abs(np.nan_to_num(above[:1000])).max(axis=0, initial=0)
    if len(above) < 3 or not stands_out.any():
        return False
    return bool(np.isclose(np.nansum(above, axis=0), last, rtol=1e-4, atol=0)[stands_out].all())


def arranged(trials: Trials, table: Table, request: Request) -> Trials:
    """The trials as the table's trial and time columns divide and order them, if it has any."""
    rows, lengths, period = trials.rows, trials.lengths, None
    if request.trial is not None or request.time is not None:
        trial, labels = np.repeat(np.arange(len(lengths)), lengths), None
        if request.trial is not None:
            trial, labels = table.columns[request.trial].labels()
        order, unsorted = np.argsort(trial, kind="stable"), trial
        trial, before = trial[order], np.zeros(0, int)
        if request.time is not None:
            clock = dataclasses.replace(table.columns[request.time], trial=unsorted)
            order, trial, skipped, period = _in_time(clock, order, trial, labels, request)
            before = np.repeat(np.arange(1, len(rows)), skipped)
        rows, lengths = np.insert(rows[order], before, np.nan, axis=0), np.bincount(np.r_[trial, trial[before]])
    used = [table.columns[name].name for name in (request.trial, request.time) if name is not None]
    names, stated = [*trials.state_names, *trials.input_names, *used], period and period.unit_known
    value = period.value if period and stated else None
    request.receipts.append(Receipt(trials.source, table.header_line, names, len(trials.rows), len(lengths), value))
    return trials._replace(rows=rows, lengths=lengths, period=period)


def _in_time(
    clock: Column, rows: Rows, trial: Rows, labels: list[str] | None, request: Request
) -> tuple[Rows, Rows, Int[np.ndarray, " steps"], Period | None]:
    """The rows in order, their trials, how many rows of NaN belong after each, and the sample period."""
    times = read_times(clock, request)
    rows, steps = time_order(clock, times, rows, trial, request)
    if (repeated := steps == 0).any():
        request.warnings.append(
            f"{clock.place(rows[repeated.argmax() + 1])}: {repeated.sum():,} timestamps are repeated. They are taken "
            "for rounded, and their rows keep the file's order"
        )
    if not (steps > 0).any():
        return rows, trial, np.zeros(len(steps), int), None
    if not times.unit_known:
        request.notes.append(f"{clock.source}: the times may be hours or minutes, so the sample time is left open")
    _check_trial_periods(clock.source, steps, usual_step(steps), trial, labels, request)
    period, skipped = find_period(clock.source, steps, times.unit_known, request)
    gaps, pauses = skipped > 0, too_long_to_fill(skipped)
    if gaps.any():
        request.notes.append(
            f"{clock.source}: {counted(gaps.sum(), 'gap')} in time, {counted(skipped.sum(), 'skipped sample')}; the "
            f"first before {clock.unit} {clock.cells.index[rows[gaps.argmax() + 1]]}"
        )
    if pauses.any():
        request.warnings.append(
            f"{clock.place(rows[pauses.argmax() + 1])}: follows a pause of {skipped[pauses][0]:,.0f} samples. A new "
            f"trial begins at {counted(pauses.sum(), 'such pause')}"
        )
    return rows, trial + np.r_[0, np.cumsum(pauses)], np.where(pauses, 0, skipped).astype(int), period


def _check_trial_periods(
    source: str, steps: Steps, usual: float, trial: Rows, labels: list[str] | None, request: Request
) -> None:
    """A trial has another period if hardly any of its steps is the usual one, and neither is their mean."""
    owner, ratios = trial[1:][steps > 0], steps[steps > 0] / usual
    counts = np.bincount(owner)
    means = np.bincount(owner, ratios) / np.maximum(counts, 1)
    differs = (np.bincount(owner, same_period(ratios)) < 0.2 * counts) & ~same_period(means)
    if not differs.any() or (counts > 0).sum() < 2:
        return
    k = int(np.argmax(counts * differs))
    finding = (
        f"{source}: trial {shown(labels[k]) if labels else k + 1} has a sample period of "
        f"{usual * usual_step(ratios[owner == k]):.4g}, but others have {usual:.4g}"
    )
    if counts[k] > 2:
        raise ValueError(f"{finding}. Resample them to one period, or fit them separately")
    request.warnings.append(f"{finding}. It is so short that this is put down to skipped samples or an imprecise clock")
