"""Finding the properties of MATLAB's objects (MCOS).

In its variable an object is only a handle. All contents lie in one cell array elsewhere in the file, whose first cell
is an index. SciPy and h5py do not interpret it, and mat-io, which does, needs a newer NumPy than Google Colab has.
MathWorks does not document the layout. It is described in docs/subsystem_data_format.md of
github.com/foreverallama/matio. Every MATLAB that has tables is little-endian.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmals.io.arrays.nodes import Allowance, Unreadable

# One level of a stored value: numbers, rows of text, a cell array or a struct. The members of the last two are still
# closed, so nothing is loaded unasked and a cycle of references is never followed.
Opened = np.ndarray | dict[str, Any] | Unreadable

_HANDLE_MARK = 0xDD000000
_INDEX_VERSIONS = (2, 3, 4)
_LATER_VERSIONS = range(5, 100)  # A larger number is damage.
_HEADER_WORDS = 10  # The version, the number of names, and where eight regions begin.
_IN_A_CELL = 1  # Other properties are flags or enumerations, which the index holds itself.
_CELLS_BEFORE_PROPERTIES = 2


class _Index(NamedTuple):
    """Everything is counted from 1, with a blank at 0."""

    cells: np.ndarray
    names: list[str]
    classes: np.ndarray
    objects: np.ndarray
    saved_by_method: list[np.ndarray]
    saved_plainly: list[np.ndarray]


class UnsupportedError(Exception):
    """The contents may well be intact. The message completes "a MATLAB table ..."."""


def require(condition: object) -> None:
    if not condition:
        raise ValueError("the contents of an object are inconsistent")


def is_handle(value: Opened) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == np.uint32 and _HANDLE_MARK in value.flat[:1]


def text_rows(text: str, shape: tuple[int, ...]) -> np.ndarray:
    """From the characters of a char array, column by column."""
    rows, size = shape[0], math.prod(shape)
    if len(text) != size:  # MATLAB counts in UTF-16, where some characters have two halves.
        text = "".join(map(chr, np.frombuffer(_utf16(text), "<u2").tolist()))
    require(rows == 1 or len(text) == size == rows * shape[1])
    return np.array([_utf16(text[k::rows]).decode("utf-16-le", "replace") for k in range(rows)], str)


def _utf16(text: str) -> bytes:
    return text.encode("utf-16-le", "surrogatepass")


class ObjectStore:
    """`find_cells` gives the cell array, still closed. `opened` opens it, or any value within it."""

    def __init__(self, allowance: Allowance, find_cells: Callable[[], Any], opened: Callable[[Any], Opened]) -> None:
        self.allowance, self._find_cells, self.opened = allowance, find_cells, opened

    def array(self, closed: Any) -> np.ndarray:
        value = self.opened(closed)
        if not isinstance(value, np.ndarray):
            raise TypeError("expected an array")
        return value

    def struct(self, closed: Any) -> dict[str, Any]:
        value = self.opened(closed)
        if not isinstance(value, dict):
            raise TypeError("expected a struct")
        return value

    def class_of(self, handle: np.ndarray) -> str:
        """With its package in front, if it has one."""
        return ".".join(filter(None, self.names(self._index.classes[handle.flat[-1], :2])))

    def names(self, numbers: np.ndarray) -> list[str]:
        return [self._index.names[k] for k in numbers.flat]

    def properties(self, handle: np.ndarray) -> dict[str, Any]:
        """Of a single object. Even a table of many rows is one."""
        mark, *dimensions, number, class_number = handle.flat
        index = self._index
        own_class, _, _, by_method, plainly, _ = index.objects[number]
        require(mark == _HANDLE_MARK and dimensions == [2, 1, 1] and own_class == class_number != 0)
        require(bool(by_method) != bool(plainly))
        listed = index.saved_by_method[by_method] if by_method else index.saved_plainly[plainly]
        self.allowance.claim(listed.shape, of_cells=True)
        # A property is left out while it has its class's default.
        defaults = self.opened(self.array(index.cells[-1]).flat[class_number])
        return (defaults if isinstance(defaults, dict) else {}) | {
            index.names[name]: index.cells[_CELLS_BEFORE_PROPERTIES + place] if how == _IN_A_CELL else None
            for name, how, place in listed.tolist()
        }

    @property
    def _index(self) -> _Index:
        if isinstance(self._index_or_error, Exception):
            raise self._index_or_error.with_traceback(None)
        return self._index_or_error

    @functools.cached_property
    def _index_or_error(self) -> _Index | Exception:
        """A failure is kept too, or each of many objects would load the damaged contents again."""
        try:
            cells = self.array(self._find_cells()).ravel()
            return _read_index(cells, self.array(cells[0]).tobytes(), self.allowance)
        except Exception as error:
            return error


def _read_index(cells: np.ndarray, data: bytes, allowance: Allowance) -> _Index:
    version, name_count, *starts = np.frombuffer(data, "<u4", _HEADER_WORDS).tolist()
    if version in _LATER_VERSIONS:
        raise UnsupportedError("in a newer format")
    require(version in _INDEX_VERSIONS and starts[:5] == sorted(starts[:5]) and starts[4] <= len(data))
    allowance.check_cells(name_count)
    names = data[4 * _HEADER_WORDS : starts[0]].decode().split("\0", name_count)[:-1]
    classes, by_method, objects, plainly = (np.frombuffer(data[starts[k] : starts[k + 1]], "<u4") for k in range(4))
    lists = (_property_lists(words, allowance) for words in (by_method, plainly))
    return _Index(cells, ["", *names], classes.reshape(-1, 4), objects.reshape(-1, 6), *lists)


def _property_lists(words: np.ndarray, allowance: Allowance) -> list[np.ndarray]:
    """Each is a count and that many triples (name, how it is stored, where), padded to an even number of words."""
    lists: list[np.ndarray] = []
    start = 0
    while start < len(words):
        allowance.check_cells(len(lists))
        count = int(words[start])
        end = start + 1 + 3 * count
        lists.append(words[start + 1 : end].reshape(count, 3))
        start = end + end % 2
    return lists
