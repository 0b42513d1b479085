"""From the variables in a file of arrays to trials."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxmals.io.arrays.nodes import Group, Variable
from jaxmals.io.arrays.variables import open_arrays, read_variable
from jaxmals.io.columns import Column, Table, without_codes
from jaxmals.io.names import check_distinct, matches
from jaxmals.io.request import MOST_CHANNELS, MOST_COLUMNS, Request, option, shown
from jaxmals.io.tables.frames import frame_table
from jaxmals.io.trials import Trials, arranged, table_trials

AXES = ("rollout", "time", "channel")


class _Series(NamedTuple):
    """One variable as blocks of trials of equal length."""

    name: str
    blocks: list[Shaped[np.ndarray, "rollout time channel"]]

    @property
    def lengths(self) -> Int[np.ndarray, " trials"]:
        return np.repeat([block.shape[1] for block in self.blocks], [len(block) for block in self.blocks])

    @property
    def channel_names(self) -> list[str]:
        width = self.blocks[0].shape[2]
        return [self.name] if width == 1 else [f"{self.name}{k + 1}" for k in range(width)]


def array_trials(path: Path, request: Request) -> Trials:
    with open_arrays(path, request) as root:
        numbered = request.states and all(name.removeprefix("column ").isdecimal() for name in request.columns)
        if numbered and not all(name in root.members for name in request.columns):
            return _by_column_number(path, root, request)
        states = request.states or ("states",)
        inputs = request.inputs or (("inputs",) if not request.states and matches("inputs", list(root.members)) else ())
        placing = [name for name in (request.trial, request.time) if name is not None]
        found = {name: read_variable(path, root, name, name not in placing) for name in (*states, *inputs, *placing)}
    check_distinct(str(path), {wanted: f"the variable {name!r}" for wanted, (name, _) in found.items()})
    if request.axes is None and path.suffix.lower() == ".mat":
        found |= _with_time_first({wanted: found[wanted] for wanted in (*states, *inputs)})

    by_rollout = any(isinstance(value, np.ndarray) and value.ndim == 3 for _, value in map(found.__getitem__, states))
    series = [_as_series(path, *found[wanted], request.axes, by_rollout) for wanted in (*states, *inputs)]
    lead, n = series[0], len(states)
    rows = np.hstack([_rows(path, one, lead, k >= n, request) for k, one in enumerate(series)])
    state_names, input_names = (
        tuple(name for one in part for name in one.channel_names) for part in (series[:n], series[n:])
    )
    columns = {wanted: _per_sample(path, *found[wanted], lead.lengths, wanted == request.time) for wanted in placing}
    return arranged(Trials(str(path), rows, lead.lengths, state_names, input_names), Table(str(path), columns), request)


def _with_time_first(found: dict[str, tuple[str, Variable]]) -> dict[str, tuple[str, Variable]]:
    """Simulink logs columns and matrices with time last. As rollouts, its columns would have one sample each."""
    turned: dict[str, tuple[str, Variable]] = {}
    beside_rollouts = False  # If they have two samples, their inputs do have one.
    for wanted, (name, value) in found.items():
        if isinstance(value, np.ndarray) and value.ndim == 3 and value.size:
            columns = value.shape[1] == 1 and len(value) < value.shape[2] and not beside_rollouts
            if columns or re.search(r"\bsignals(\.\d+)?\.values$", name):
                turned[wanted] = name, value.reshape(-1, value.shape[2], order="F").T
            else:
                beside_rollouts = True
        beside_rollouts |= isinstance(value, list)
    return turned


def _by_column_number(path: Path, root: Group, request: Request) -> Trials:
    if len(root.members) != 1:
        names = ", ".join(map(shown, list(root.members)[:20])) or "none"
        raise ValueError(f"{path}: only a file with one matrix has numbered columns. Name its variables: {names}")
    (only,) = root.members
    blocks = _as_series(path, *read_variable(path, root, only), request.axes, False, MOST_COLUMNS).blocks
    matrix = blocks[0]
    if (count := sum(map(len, blocks))) > 1:
        raise ValueError(f"{path}: holds {count} rollouts, but only a matrix has numbered columns")
    frame = pd.DataFrame(matrix[0], range(1, matrix.shape[1] + 1), [f"column {k + 1}" for k in range(matrix.shape[2])])
    return table_trials(frame_table(str(path), frame, request), request)


def _as_series(
    path: Path,
    name: str,
    value: Variable,
    axes: Sequence[str] | None,
    by_rollout: bool,
    most_channels: int = MOST_CHANNELS,
) -> _Series:
    def arrange(array: np.ndarray, order: Sequence[str], one_channel: bool = True) -> np.ndarray:
        if array.ndim > len(order):
            raise ValueError(
                f"{path}: the variable {name!r} has shape {array.shape}, expected the axes {', '.join(order)}"
            )
        if "rollout" not in order and array.size == max(array.shape, default=0):
            # MATLAB has no vectors, only rows and columns.
            return array.reshape((1, -1, 1) if one_channel else (1, 1, -1))
        order = [*order, *(axis for axis in AXES if axis not in order)]
        # MATLAB also drops trailing axes of length one.
        return array.reshape(array.shape + (1,) * (3 - array.ndim)).transpose([order.index(axis) for axis in AXES])

    within = [axis for axis in axes or AXES if axis != "rollout"]
    if isinstance(value, list):
        # Beside matrices, a vector is a trial of one sample, and [] is one of none.
        width = max((arrange(member, within).shape[2] for member in value if member.size), default=1)
        blocks = [arrange(member, within, width == 1) if member.size else np.zeros((1, 0, width)) for member in value]
    elif by_rollout or value.ndim == 3 or (axes is not None and len(axes) == 2 and "rollout" in axes):
        order = axes or AXES
        if value.ndim == 2 and len(order) == 3 and order[-1] != "channel" and value.shape[1] > 1 and by_rollout:
            order = tuple(axis for axis in order if axis != "channel")
        blocks = [arrange(value, order)]
    else:
        blocks = [arrange(value, within)]
    _check_blocks(path, name, blocks, most_channels)
    return _Series(name, blocks)


def _check_blocks(path: Path, name: str, blocks: list[np.ndarray], most_channels: int) -> None:
    if not any(block.size for block in blocks):
        raise ValueError(f"{path}: the variable {name!r} is empty. Choose another, or export the data again")
    widths, longest = {block.shape[2] for block in blocks}, max(block.shape[1] for block in blocks)
    if len(widths) > 1 or max(widths) > min(most_channels, max(16, longest)):
        raise ValueError(
            f"{path}: the variable {name!r} has {' or '.join(map(str, sorted(widths)))} channels, expected one number, "
            f"within the limit of {most_channels} and below that of the samples. If its axes are in another order, "
            f"give the {option('axes')}"
        )


def _rows(path: Path, series: _Series, lead: _Series, is_input: bool, request: Request) -> Float[np.ndarray, "rows c"]:
    """All rows of a variable. An input may lack each trial's last one."""
    own, lengths = series.lengths, lead.lengths
    if len(own) != len(lengths) or not np.isin(lengths - own, (0, int(is_input))).all():
        k = int(np.argmax(own != lengths)) if len(own) == len(lengths) else 0
        raise ValueError(
            f"{path}: {series.name!r} has {len(own)} trials and {own[k]} samples in trial {k + 1}, but {lead.name!r} "
            f"has {len(lengths)} and {lengths[k]}. If time is the first axis, use {option('time_first')}; for any "
            "other order, --axes"
        )
    rows = np.concatenate(
        [without_codes(block, request.missing).reshape(-1, block.shape[2]) for block in series.blocks]
    )
    if np.isinf(rows).any():
        raise ValueError(
            f"{path}: the variable {series.name!r} holds an infinite value. Write NaN for a missing sample"
        )
    return np.insert(rows, np.cumsum(own)[own < lengths], np.nan, axis=0)


def _per_sample(path: Path, name: str, value: Variable, lengths: Int[np.ndarray, " trials"], is_time: bool) -> Column:
    """A time or trial variable has an entry for each sample or, for time, for each step of a trial."""
    parts = value if isinstance(value, list) else [value]
    flat = np.concatenate([part.ravel() for part in parts]) if parts else np.zeros(0)
    if is_time and (lengths == len(flat)).all():
        flat = np.tile(flat, len(lengths))
    if len(flat) != lengths.sum() or any(part.size not in (0, 1, *part.shape) for part in parts):
        raise ValueError(
            f"{path}: {name!r} must be a vector with one entry for each of the {lengths.sum()} samples. Correct it, "
            "or leave it out"
        )
    cells = flat.astype(object if flat.dtype.kind == "U" else flat.dtype.newbyteorder("="))
    return Column(str(path), name, pd.Series(cells, range(1, len(flat) + 1)), "sample")
