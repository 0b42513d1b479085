"""Named arrays in NumPy and MATLAB files."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmals.io.cells import Column
from jaxmals.io.request import MOST_CHANNELS, MOST_VALUES, Request, damaged, find, option
from jaxmals.io.trials import Trials, table_trials

# An array, or the members of a cell array.
Variable = np.ndarray | list[np.ndarray]
AXES = ("rollout", "time", "channel")
_HDF5_MARK = b"\x89HDF"


def variable_names(path: Path) -> list[str]:
    return _open(path)[0]


def read_variables(path: Path, wanted: Sequence[str]) -> dict[str, Variable]:
    """The variables under their names in the file. Nothing is unpickled."""
    names, read = _open(path)
    variables = {}
    for name in (names[find(str(path), one, names, "variable")] for one in wanted):
        try:
            value = read(name)
        except Exception as error:
            if "allow_pickle" in str(error):
                raise ValueError(
                    f"{path}: the variable {name!r} holds Python objects, which are never unpickled. Save one file for "
                    "each trial, or pad the trials with NaN"
                ) from None
            raise damaged(path, "a file of plain arrays", error) from error
        for array in value if isinstance(value, list) else [value]:
            if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub":
                raise ValueError(f"{path}: the variable {name!r} does not hold real numbers. Save it as a plain array")
            if np.isinf(array).any():
                raise ValueError(
                    f"{path}: the variable {name!r} holds an infinite value. Write NaN for a missing sample"
                )
        variables[name] = value
    return variables


def _open(path: Path) -> tuple[list[str], Callable[[str], Any]]:
    try:
        if path.suffix.lower() == ".npz":
            with path.open("rb") as file:
                return list(np.lib.npyio.NpzFile(file)), lambda name: _read_npz(path, name)
        with path.open("rb") as file:
            head = file.read(516)
        return _open_hdf5(path) if _HDF5_MARK in (head[:4], head[512:]) else _open_matlab(path)
    except Exception as error:
        raise damaged(path, f"a {path.suffix} file", error) from error


def _read_npz(path: Path, name: str) -> Any:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def _check_declared_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise ValueError(f"a variable of shape {tuple(shape)} is above the limit of {MOST_VALUES:,} numbers")


def _open_matlab(path: Path) -> tuple[list[str], Callable[[str], Any]]:
    import scipy.io

    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}

    def read(name: str) -> Any:
        _check_declared_size(shapes[name])
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        return list(value.ravel(order="F")) if value.dtype == object else value

    return list(shapes), read


def _open_hdf5(path: Path) -> tuple[list[str], Callable[[str], Any]]:
    """MATLAB 7.3, which stores axes in reverse order and cells as references."""
    import h5py

    def values(node: Any) -> Any:
        if (
            not isinstance(node, h5py.Dataset)
            or node.external
            or node.is_virtual
            or node.attrs.get("MATLAB_class") == b"char"
        ):
            return None
        _check_declared_size(node.shape)
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T

    def read(name: str) -> Any:
        with h5py.File(path, "r") as file:
            array = values(file[name]) if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if array is None or array.dtype != object:
                return array
            return [values(file[member]) for member in array.ravel(order="F")]

    with h5py.File(path, "r") as file:
        return [name for name in file if not name.startswith("#")], read


def array_trials(path: Path, request: Request) -> Trials:
    states = request.states or ("states",)
    inputs = request.inputs or (("inputs",) if not request.states and "inputs" in variable_names(path) else ())
    first = read_variables(path, states)
    by_rollout = any(np.ndim(value) == 3 for value in first.values() if not isinstance(value, list))
    variables = first | read_variables(path, inputs)
    series = {name: _as_trials(path, name, value, request.axes, by_rollout) for name, value in variables.items()}
    labels = {name: _channel_names(path, name, trials) for name, trials in series.items()}
    lead = next(iter(series))
    lengths = np.array([len(trial) for trial in series[lead]])
    columns = [_stacked(path, name, trials, lead, lengths, name not in first) for name, trials in series.items()]
    names = tuple(label for name in series for label in labels[name])
    n = sum(len(labels[name]) for name in first)
    trials = Trials(str(path), np.hstack(columns), lengths, names[:n], names[n:])
    return trials if request.trial is None and request.time is None else _as_long_table(path, trials, request)


def _as_trials(
    path: Path, name: str, value: Variable, axes: tuple[str, ...] | None, by_rollout: bool
) -> Sequence[np.ndarray]:
    """A (time, channel) array for each trial."""

    def arrange(array: np.ndarray, order: Sequence[str]) -> np.ndarray:
        if array.ndim > len(order):
            raise ValueError(
                f"{path}: the variable {name!r} has shape {array.shape}, expected the axes {', '.join(order)}"
            )
        if "rollout" not in order and array.size == max(array.shape, default=0):
            return array.reshape(1, -1, 1)  # MATLAB has no vectors, only rows and columns.
        order = [*order, *(axis for axis in AXES if axis not in order)]
        # MATLAB also drops trailing axes of length one.
        return array.reshape(array.shape + (1,) * (3 - array.ndim)).transpose([order.index(axis) for axis in AXES])

    within = [axis for axis in axes or AXES if axis != "rollout"]
    if isinstance(value, list):
        return [arrange(member, within)[0] for member in value]
    if by_rollout or value.ndim == 3 or (axes is not None and len(axes) == 2 and "rollout" in axes):
        order = axes or AXES
        if value.ndim == 2 and len(order) == 3 and order[-1] != "channel" and value.shape[1] > 1 and by_rollout:
            order = tuple(axis for axis in order if axis != "channel")
        return arrange(value, order)  # type: ignore[return-value]
    return arrange(value, within)  # type: ignore[return-value]


def _channel_names(path: Path, name: str, trials: Sequence[np.ndarray]) -> list[str]:
    widths = {trial.shape[1] for trial in trials}
    if len(widths) != 1 or not 0 < max(widths) <= MOST_CHANNELS or max(widths) > max(16, *map(len, trials)):
        raise ValueError(
            f"{path}: the variable {name!r} has {' or '.join(map(str, sorted(widths))) or 'no'} channels, "
            f"expected one number, "
            f"of at most {MOST_CHANNELS} and below that of the samples. If its axes are in another order, give "
            f"the {option('axes')}"
        )
    return [name] if widths == {1} else [f"{name}{k + 1}" for k in range(max(widths))]


def _stacked(
    path: Path, name: str, trials: Sequence[np.ndarray], lead: str, lengths: np.ndarray, is_input: bool
) -> np.ndarray:
    """All rows of a variable. An input may lack each trial's last one."""
    own = np.array([len(trial) for trial in trials])
    if len(own) != len(lengths) or not np.isin(lengths - own, (0, int(is_input))).all():
        k = int(np.argmax(own != lengths)) if len(own) == len(lengths) else 0
        raise ValueError(
            f"{path}: {name!r} has {len(own)} trials and {own[k]} samples in trial {k + 1}, but {lead!r} has "
            f"{len(lengths)} and "
            f"{lengths[k]}. If time is the first axis, use {option('time_first')}; for any other order, --axes"
        )
    return np.insert(np.concatenate(list(trials), dtype=float), np.cumsum(own)[own < lengths], np.nan, axis=0)


def _as_long_table(path: Path, trials: Trials, request: Request) -> Trials:
    """Apply time and trial variables, which have an entry for each sample or, for time, for each step of a trial."""
    count, source = len(trials.rows), str(path)

    def column(name: str, values: np.ndarray) -> Column:
        return Column(source, name, pd.Series(values, index=range(1, count + 1)), "sample")

    def per_sample(wanted: str) -> Column:
        ((name, value),) = read_variables(path, [wanted]).items()
        flat = np.concatenate([member.ravel() for member in value]) if isinstance(value, list) else value.ravel()
        vectors = isinstance(value, list) or value.size == max(value.shape, default=0)
        if vectors and wanted == request.time and (trials.lengths == len(flat)).all():
            flat = np.tile(flat, len(trials.lengths))
        if not vectors or len(flat) != count:
            raise ValueError(
                f"{path}: {name!r} must be a vector with one entry for each of the {count} samples. Correct it, "
                f"or leave it out"
            )
        return column(name, flat)

    names = trials.state_names + trials.input_names
    table = {name: column(name, values) for name, values in zip(names, trials.rows.T, strict=True)}
    numbered = column("trial", np.repeat(np.arange(len(trials.lengths)), trials.lengths))
    table["/trial"] = numbered if request.trial is None else per_sample(request.trial)
    if request.time is not None:
        table["/time"] = per_sample(request.time)
    time = None if request.time is None else "/time"
    keys = Request(
        trials.state_names, trials.input_names, "/trial", time, notes=request.notes, warnings=request.warnings
    )
    return table_trials(table, keys)
