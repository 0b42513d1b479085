"""A file of arrays as a tree, whose members are loaded only when they are asked for."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmals.io.request import check_size

MOST_CELLS = 1_000_000


class Group(NamedTuple):
    """`kind` completes "the variable is ...". `tables` are the members that are MATLAB tables."""

    kind: str
    members: Mapping[str, Callable[[], "Node"]]
    tables: Sequence[str] = ()


class Unreadable(NamedTuple):
    """`reason` completes "the variable ...", with the remedy."""

    reason: str


# An array, or the members of a cell array.
Variable = np.ndarray | list[np.ndarray]
Node = Group | Unreadable | np.ndarray | list[Any]


@dataclasses.dataclass
class Allowance:
    """Counts the shapes that one file declares, so that the limits apply before anything is loaded."""

    path: Path
    values: int = 0

    def claim(self, shape: Sequence[int], of_cells: bool = False) -> None:
        # An empty axis saves no work along the others.
        size = math.prod(max(int(length), 1) for length in shape)
        if of_cells:
            self.check_cells(size)
        self.values += size
        check_size(self.path, self.values)

    def check_cells(self, count: int) -> None:
        if count > MOST_CELLS:
            raise ValueError(
                f"{self.path}: has {count:,} cells in one array, above the limit of {MOST_CELLS:,}. Split it"
            )


def group_of(kind: str, values: Mapping[str, Any], convert: Callable[[Any], Node]) -> Group:
    def loader(value: Any) -> Callable[[], Node]:
        return lambda: convert(value)

    return Group(kind, {name: loader(value) for name, value in values.items()})


def with_fields(array: np.ndarray) -> Node:
    """An array of records becomes the group of its fields."""
    if array.dtype.names is None:
        return array
    return group_of("an array of records", {name: array[name] for name in array.dtype.names}, with_fields)
