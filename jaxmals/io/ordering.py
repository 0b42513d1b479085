"""The order of rows in time. A clock that starts again is unwrapped, and rows are sorted only where that is safe."""

import numpy as np
from jaxtyping import Float, Int

from jaxmals.io.columns import Column
from jaxmals.io.request import Request, option
from jaxmals.io.times import Times

# A step of more than this many sample periods has skipped a sample.
GAP = 1.501
# So few rows, shuffled, often look like two runs in order.
_FEW_ROWS = 10

Rows = Int[np.ndarray, " rows"]
Steps = Float[np.ndarray, " steps"]


def usual_step(steps: Steps, quantile: float = 0.5) -> float:
    return float(np.quantile(steps[steps > 0], quantile, method="lower"))


def time_order(column: Column, times: Times, rows: Rows, trial: Rows, request: Request) -> tuple[Rows, Steps]:
    """`rows`, which are grouped by `trial`, in the order of time; and the steps, with NaN between trials."""

    def steps_of(values: Float[np.ndarray, " rows"]) -> Steps:
        return np.where(np.diff(trial) == 0, np.diff(values), np.nan)

    steps = steps_of(times.values[rows])
    if not (steps < 0).any():
        return rows, steps
    # A clock of twelve hours runs to 12:59.
    cycles = [cycle for cycle in times.cycles if times.values.max() < cycle * 13 / 12]
    half_turn = cycles[0] / 2 if cycles else np.inf
    backwards = np.bincount(trial[1:], np.where(np.abs(steps) < half_turn, np.sign(steps), 0))[trial] < 0
    turned = rows[np.lexsort((np.where(backwards, -1, 1) * np.arange(len(rows)), trial))]
    for order in (rows, turned):
        steps = steps_of(times.values[order])
        if cycle := _cycle(cycles, steps):
            place = column.place(order[np.argmax(steps < 0) + 1])
            request.notes.append(f"{place}: the clock starts again, and was unwrapped")
            return order, np.where(steps < 0, steps + cycle, steps)

    rows = turned
    by_time = np.lexsort((times.values[rows], trial))
    sorted_rows, sorted_steps = rows[by_time], steps_of(times.values[rows[by_time]])
    # A seam joins two rows that are no neighbours in the file.
    seams = np.where(np.diff(by_time) != 1, sorted_steps, np.nan)
    if (seams == 0).any():
        first = int(np.argmax(seams == 0))
        raise ValueError(
            f"{column.place(sorted_rows[first + 1])}: repeats the time of {column.unit} "
            f"{column.cells.index[sorted_rows[first]]}. If the table holds several trials, name the column that tells "
            f"them apart with {option('trial')}. If the clock was set back, write the time in UTC"
        )
    if np.nanmax(sorted_steps) > half_turn or _clock_jumped(steps, sorted_steps, seams, trial):
        raise ValueError(
            f"{column.place(rows[np.nanargmin(steps) + 1])}: the time runs backwards, as if the clock had wrapped or "
            f"been set. Sort the rows or correct the times; for rows that are consecutive, leave out {option('time')}; "
            f"for several trials, give {option('trial')}"
        )
    remark = f"{column.source}: the rows are not in the order of time, and were sorted"
    if (steps < 0).sum() == 1 and -np.nanmin(steps) > _FEW_ROWS * usual_step(sorted_steps):
        place = column.place(rows[np.nanargmin(steps) + 1])
        request.warnings.append(f"{remark}. If instead the clock starts again at {place}, correct the times")
    else:
        request.notes.append(remark)
    return sorted_rows, sorted_steps


def _cycle(cycles: list[float], steps: Steps) -> float | None:
    """The cycle of the clock that makes each step backwards a short step forwards, if there is one."""
    back, forward = steps[steps < 0], steps[steps > 0]
    for cycle in cycles if len(back) else ():
        short = max(0.1 * cycle, GAP * usual_step(forward) if len(forward) else 0)
        if (back + cycle > 0).all() and (back + cycle <= short).all() and (forward < cycle / 2).all():
            return cycle
    return None


def _clock_jumped(steps: Steps, sorted_steps: Steps, seams: Steps, trial: Rows) -> bool:
    """Whether the rows run forwards but for a few jumps, and sorting would not close them up to an even sequence."""
    back, lengths = steps < 0, np.bincount(trial)
    if not back.any() or not (steps > 0).any():
        return False
    alike = (np.abs(steps / usual_step(steps) - 1) < 0.05).sum()
    steady = alike >= max(4, 0.6 * (~np.isnan(steps)).sum())
    seldom_back = back.sum() <= max(0.1 * len(steps), len(lengths))
    closes_up = not (np.abs(sorted_steps / usual_step(sorted_steps) - 1) > 0.3).any()
    if not steady and (not seldom_back or (closes_up and lengths.max() <= _FEW_ROWS)):
        return False
    # A clock that is set back makes two runs interleave. One that wraps falls from its highest value to its lowest.
    step = usual_step(np.abs(steps), 0.25)
    spans = np.bincount(trial[1:], np.nan_to_num(sorted_steps))[trial[1:]]
    wrapped = np.isin(trial[1:], trial[1:][back & (-steps > 0.9 * spans)])
    return bool((seams < 0.6 * step).any() or (wrapped & (seams > GAP * step)).any())
