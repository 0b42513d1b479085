"""MATLAB's structs and cells as nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from jaxmals.io.arrays.nodes import Group, Node, Unreadable, group_of

# From an object's class, and a function that loads its handle.
Decoder = Callable[[str, Callable[[], Any]], Node]


def unreadable(kind: str) -> Unreadable:
    return Unreadable(f"is a MATLAB {kind}, which cannot be read. Save its numbers as a plain array")


def struct_array(length: int, element: Callable[[int], Node]) -> Group:
    """Its elements may be trials or, as in Simulink, channels. So they are asked for one by one, counted from 1."""
    return group_of("an array of structs", {str(k + 1): k for k in range(length)}, element)


def as_node(value: Any, decode: Decoder) -> Node:
    """From a value as SciPy gives it."""
    if isinstance(value, MatlabOpaque):
        # Among SciPy's versions, the fields differ in their names, their number and the type of their text.
        *_, kind, handle = value.item()
        return decode(kind.decode("latin-1") if isinstance(kind, bytes) else kind, lambda: handle)
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction):
        return unreadable("sparse matrix" if hasattr(value, "toarray") else "object")
    if not value.dtype.hasobject:
        return value
    items = value.ravel(order="F")
    if value.dtype.names is None:
        return [as_node(item, decode) for item in items]

    def element(k: int) -> Group:
        fields: Sequence[str] = value.dtype.names
        return group_of("a struct", {f: f for f in fields}, lambda f: as_node(items[k][f], decode))

    return element(0) if len(items) == 1 else struct_array(len(items), element)
