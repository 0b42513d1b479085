"""MATLAB's structs, cells and objects as nodes."""

import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from jaxmals.io.arrays.nodes import Group, Node, Unreadable, group_of
from jaxmals.io.tables.frames import frame_columns

TABLES = ("table", "timetable")
# The top variable, then the fields and the indices that lead to a value within it.
Trail = tuple[str | int, ...]


def unreadable(kind: str) -> Unreadable:
    return Unreadable(f"is a MATLAB {kind}, which cannot be read. Save its numbers as a plain array")


def struct_array(length: int, element: Callable[[int], Node]) -> Group:
    """Its elements may be trials or, as in Simulink, channels. So they are asked for one by one, counted from 1."""
    return group_of("an array of structs", {str(k + 1): k for k in range(length)}, element)


def as_node(value: Any, trail: Trail, decode: Callable[[Trail, str], Node]) -> Node:
    """From a value as SciPy or mat-io gives it. `decode` is for the objects that SciPy leaves closed."""
    if isinstance(value, MatlabOpaque):
        return decode(trail, "object")
    if isinstance(value, pd.DataFrame):
        return group_of("a MATLAB table", dict(frame_columns(value)), pd.Series.to_numpy)
    if isinstance(value, pd.Categorical):
        return np.asarray(value)
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction):
        return unreadable("sparse matrix" if hasattr(value, "toarray") else getattr(value, "classname", "object"))
    if not value.dtype.hasobject or value.dtype.kind == "T":
        return value
    items = value.ravel(order="F")
    if value.dtype.names is None:
        return [as_node(item, (*trail, k), decode) for k, item in enumerate(items)]

    def element(k: int) -> Group:
        fields: Sequence[str] = value.dtype.names
        return group_of("a struct", {f: f for f in fields}, lambda f: as_node(items[k][f], (*trail, k, f), decode))

    return element(0) if len(items) == 1 else struct_array(len(items), element)


def object_decoder(path: Path, before_loading: Callable[[str], None]) -> Callable[[Trail, str], Node]:
    """In its variable an object is only a handle. mat-io finds its contents elsewhere in the file."""

    @functools.cache
    def load(name: str) -> Any:
        before_loading(name)
        try:
            # The warnings are about display formats, and about this option, which importing mat-io would leave on.
            with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", True):
                import matio

                return matio.load_from_mat(path, variable_names=[name])[name]
        except MemoryError:
            raise
        except Exception:
            return None

    def decode(trail: Trail, kind: str) -> Node:
        value = load(str(trail[0]))
        for step in trail[1:] if value is not None else ():
            value = value.ravel(order="F")[step] if isinstance(step, int) else value[step]
        # Where mat-io finds no contents, it hands back the handle.
        if value is None or (isinstance(value, np.ndarray) and value.dtype == np.uint32):
            return unreadable(f"{kind} with missing or damaged contents")
        return as_node(value, trail, lambda *_: unreadable(kind))

    return decode
