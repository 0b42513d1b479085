"""MATLAB's tables, and the classes of their columns, as nodes. `matlab_objects` says why no library does this."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxmals.io.arrays.matlab_objects import ObjectStore, UnsupportedError, is_handle, require
from jaxmals.io.arrays.matlab_values import Decoder, unreadable
from jaxmals.io.arrays.nodes import Group, Node, Unreadable, group_of

TABLES = ("table", "timetable")
# A table tells the oldest version of its format that can read it. These are the versions of R2025a.
_NEWEST_KNOWN = {"table": 5, "timetable": 7}
_MISSING_STRING = 2**64 - 1
_MOST_AXES = 64  # As in NumPy.
_MILLIS_PER_DAY = 86_400_000
# Nanoseconds reach only 292 years from 1970. The margin to 2**63 is for rounding.
_TICKS_PER_MILLI, _MOST_TICKS = {"ns": 10**6, "us": 10**3}, 9e18

Fields = dict[str, Any]
_Result = TypeVar("_Result")


def object_decoder(store: ObjectStore) -> Decoder:
    @functools.cache
    def read(kind: str, words: bytes) -> Node:
        handle = np.frombuffer(words, np.uint32)
        return _unless_damaged(store, kind, lambda: _object(store, kind, handle))

    def decode(kind: str, load_handle: Callable[[], Any]) -> Node:
        if kind not in (*TABLES, *_ARRAYS):
            return unreadable(kind)
        return _unless_damaged(store, kind, lambda: read(kind, load_handle().tobytes()))

    return decode


def _unless_damaged(store: ObjectStore, kind: str, read: Callable[[], _Result]) -> _Result | Unreadable:
    """Bad bytes can raise anything. The errors about limits, which begin with the path, pass."""
    try:
        return read()
    except UnsupportedError as error:
        return unreadable(f"{kind} {error}")
    except Exception as error:
        if isinstance(error, MemoryError) or str(error).startswith(f"{store.allowance.path}:"):
            raise
        return unreadable(f"{kind} with missing or damaged contents")


def _object(store: ObjectStore, kind: str, handle: np.ndarray) -> Node:
    fields = _properties(store, handle, kind)
    return _table(store, kind, fields) if kind in TABLES else _ARRAYS[kind](store, fields)


def _properties(store: ObjectStore, handle: np.ndarray, kind: str) -> Fields:
    require(store.class_of(handle) == kind)
    return store.properties(handle)


def _texts(store: ObjectStore, cells: np.ndarray) -> list[str]:
    return ["".join(store.array(cell).tolist()) for cell in cells.ravel(order="F")]


def _ticks(kind: str, *millis: np.ndarray) -> np.ndarray:
    """The sum of milliseconds, as datetime64 or timedelta64. Added as floats, they would lose their nanoseconds."""
    known = np.isfinite(sum(millis))
    parts = [np.where(known, part, 0.0) for part in millis]
    reach = sum(float(np.abs(part).max(initial=0)) for part in parts)
    units = [pair for pair in _TICKS_PER_MILLI.items() if reach * pair[1] < _MOST_TICKS]
    if not units:
        raise UnsupportedError("with times beyond 285,000 years")
    unit, scale = units[0]
    fractions, wholes = np.modf(parts)
    ticks = wholes.astype(np.int64).sum(0) * scale + np.round(fractions.sum(0) * scale).astype(np.int64)
    return np.where(known, ticks, np.iinfo(np.int64).min).astype(f"{kind}8[{unit}]")


def _times(store: ObjectStore, fields: Fields, *later: np.ndarray) -> np.ndarray:
    """Of a duration, or of a datetime: it counts from 1970 in UTC, with its rounding error as an imaginary part."""
    kind, millis = ("m", store.array(fields["millis"])) if "millis" in fields else ("M", store.array(fields["data"]))
    require(millis.dtype.kind in "fc")
    return _ticks(kind, millis.real, millis.imag, *later)


def _strings(store: ObjectStore, fields: Fields) -> np.ndarray:
    """Stored as words of 64 bits: a version, the number of axes, the shape, each length, and then all the text."""
    words = store.array(fields["any"]).ravel()
    require(words.dtype == np.uint64 and words[0] == 1)
    shape, rest = np.split(words[2:], [int(words[1])])
    require(len(shape) <= _MOST_AXES)
    lengths, packed = np.split(rest, [math.prod(shape.tolist())])
    text, strings, start = packed.tobytes(), np.full(len(lengths), np.nan, object), 0
    for k in np.flatnonzero(lengths != _MISSING_STRING):
        end = start + 2 * int(lengths[k])
        require(end <= len(text))
        strings[k], start = text[start:end].decode("utf-16-le", "replace"), end
    return strings.reshape(shape.tolist(), order="F")


def _categories(store: ObjectStore, fields: Fields) -> np.ndarray:
    names = np.array([np.nan, *_texts(store, store.array(fields["categoryNames"]))], object)
    return np.asarray(names[store.array(fields["codes"]).astype(np.uint32)])


def _enumeration(store: ObjectStore, fields: Fields) -> np.ndarray:
    names = np.array(store.names(store.array(fields["ValueNames"])), object)
    return np.asarray(names[store.array(fields["ValueIndices"]).astype(np.uint32)])


_ARRAYS: dict[str, Callable[[ObjectStore, Fields], np.ndarray]] = {
    "datetime": _times,
    "duration": _times,
    "string": _strings,
    "categorical": _categories,
}


def _table(store: ObjectStore, kind: str, properties: Fields) -> Group:
    fields = properties | store.struct(properties["props" if kind == "table" else "any"])
    if store.array(fields.get("minCompatibleVersion", fields["versionSavedFrom"])).item() > _NEWEST_KNOWN[kind]:
        raise UnsupportedError("in a newer format")
    if kind == "table":
        rows, names = fields["nrows"], _names(store, fields, "varnames", "VariableNames2048", "VariableNamesOriginal")
    else:
        rows, names = fields["numRows"], _names(store, fields, "varNames", "varNames2048", "varNamesOrig")
    length = int(store.array(rows).item())
    require(len(set(names)) == len(names))
    columns: dict[str, Callable[[], Node]] = {}
    taken = set(names)
    for name, closed in zip(names, store.array(fields["data"]).flat, strict=True):
        parts = _columns(store, closed, length, len(columns))
        for k, part in enumerate(parts, 1):
            label = name if len(parts) == 1 else _free_name(f"{name}_{k}", taken)
            taken.add(label)
            # Trimming the spaces must not put one column in the place of another.
            columns[label if label.strip() in taken else label.strip()] = part
            taken.add(label.strip())
    if kind == "timetable":
        time = _names(store, fields, "dimNames", "dimNames2048", "dimNamesOrig")[0]
        columns.setdefault(time.strip(), lambda: _row_times(store, fields["rowTimes"], length))
    return group_of("a MATLAB table", columns, functools.cache(functools.partial(_unless_damaged, store, kind)))


def _names(store: ObjectStore, fields: Fields, plain: str, *fuller: str) -> list[str]:
    """Names that an older MATLAB would reject are kept in further fields, each with a flag that it is in use."""
    flags = {field: f"use{field[0].upper()}{field[1:]}" for field in fuller}
    used = (field for field, flag in flags.items() if flag in fields and store.array(fields[flag]).item())
    return _texts(store, store.array(fields[next(used, plain)]))


def _free_name(name: str, taken: set[str]) -> str:
    """As MATLAB's splitvars calls a column of a matrix."""
    candidates = itertools.chain([name], (f"{name}_{k}" for k in itertools.count(1)))
    return next(candidate for candidate in candidates if candidate not in taken)


def _columns(store: ObjectStore, closed: Any, length: int, before: int) -> list[Callable[[], Node]]:
    """Of one variable of a table. If it cannot be read, the others still can."""
    found = _unless_damaged(store, "table column", lambda: _variable(store, closed, length))
    if isinstance(found, Unreadable):
        return [lambda: found]
    matrix, of_cells = found
    store.allowance.check_cells(before + matrix.shape[1])
    return [functools.partial(_labels, store, one) if of_cells else one.view for one in matrix.T]


def _variable(store: ObjectStore, closed: Any, length: int) -> tuple[np.ndarray, bool] | Unreadable:
    """A matrix, and whether it holds cells. No table is opened within it, so a table that holds itself does no harm."""
    value = store.opened(closed)
    of_cells = isinstance(value, np.ndarray) and value.dtype.hasobject
    if isinstance(value, dict):
        value = _enumeration(store, value) if "EnumerationInstanceTag" in value else unreadable("struct within a table")
    elif isinstance(value, np.ndarray) and is_handle(value):
        kind = store.class_of(value)
        name = f"{kind} within a table" if kind in TABLES else kind
        value = _ARRAYS[kind](store, store.properties(value)) if kind in _ARRAYS else unreadable(name)
    if isinstance(value, Unreadable):
        return value
    if value.ndim > 2:
        return unreadable("array of more than two axes within a table")
    require(len(value) == length)
    return value[:, None] if value.ndim == 1 else value, of_cells


def _labels(store: ObjectStore, cells: np.ndarray) -> Node:
    labels = np.empty(len(cells), object)
    for k, text in enumerate(map(store.opened, cells)):
        if not isinstance(text, np.ndarray) or (text.size and (text.dtype.kind != "U" or len(text) > 1)):
            return unreadable("column of cells other than text")
        labels[k] = text.item() if text.size else ""
    return labels


def _row_times(store: ObjectStore, closed: Any, length: int) -> np.ndarray:
    """They are listed, or given by an origin and either a rate or a step."""
    times = store.opened(closed)
    if not isinstance(times, dict):
        return _times(store, store.properties(store.array(closed))).reshape(length)
    require(length >= 0)
    store.allowance.claim([length])
    origin, rows = store.properties(store.array(times["origin"])), np.arange(length)
    if store.array(times["specifiedAsRate"]).item():
        return _times(store, origin, rows * (1000 / store.array(times["sampleRate"]).item())).reshape(length)
    step = store.properties(store.array(times["stepSize"]))
    if "components" not in step:
        return _times(store, origin, rows * round(store.array(step["millis"]).item(), 6)).reshape(length)
    calendar = store.struct(step["components"])
    months, days, millis = (store.array(calendar[part]).item() for part in ("months", "days", "millis"))
    first = _times(store, origin).astype("M8[M]")
    whole_months = ((first + (rows * months).astype("m8[M]")).astype("M8[D]") - first.astype("M8[D]")).astype(float)
    return _times(store, origin, (whole_months + rows * days) * _MILLIS_PER_DAY, rows * millis).reshape(length)
