"""MATLAB files before version 7.3."""

import functools
import io
import itertools
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import scipy.io

from jaxmals.io.arrays.matlab_values import TABLES, as_node, object_decoder
from jaxmals.io.arrays.nodes import Allowance, Group, Node, group_of

_PREAMBLE = 128
_MATRIX, _COMPRESSED = 14, 15
_CLASSES = {1: "cell", 2: "struct", 3: "struct", 5: "sparse"}
_OPAQUE = 17
_CHUNK = 2**20


class _Declared(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str


def open_matlab(path: Path) -> Group:
    allowance = Allowance(path)
    if scipy.io.matlab.matfile_version(path)[0] == 0:
        places = dict.fromkeys(itertools.starmap(_Declared, scipy.io.whosmat(path)), 0)
    else:
        places = {next(_declarations(path, offset)): offset for offset in _offsets(path)}
    variables = {variable.name: variable for variable in places if variable.name}

    @functools.cache
    def claim(name: str) -> None:
        variable = variables[name]
        nested = variable.kind in ("cell", "struct")
        for part in _declarations(path, places[variable]) if nested else [variable]:
            if part.kind != "sparse":
                allowance.claim(part.shape, of_cells=part.kind in ("cell", "struct"))

    decode = object_decoder(path, claim)

    @functools.cache
    def read(name: str) -> Node:
        if not variables[name].shape:
            return decode((name,), variables[name].kind)
        claim(name)
        with warnings.catch_warnings(action="ignore", category=scipy.io.matlab.MatReadWarning):
            return as_node(scipy.io.loadmat(path, variable_names=[name])[name], (name,), decode)

    tables = [name for name, variable in variables.items() if variable.kind in TABLES]
    return group_of("a file", {name: name for name in variables}, read)._replace(tables=tables)


def _byte_order(file: BinaryIO) -> str:
    return "<" if file.read(_PREAMBLE).endswith(b"IM") else ">"


def _offsets(path: Path) -> Iterator[int]:
    with path.open("rb") as file:
        order = _byte_order(file)
        while tag := file.read(8):
            yield file.tell() - len(tag)
            if file.seek(struct.unpack(f"{order}II", tag)[1], io.SEEK_CUR) > path.stat().st_size + 7:
                raise EOFError("a variable ends beyond the file")


def _declarations(path: Path, offset: int) -> Iterator[_Declared]:
    """The variable at `offset`, then every array within it. SciPy shows neither objects nor nested shapes."""
    with path.open("rb") as file:
        order = _byte_order(file)
        file.seek(offset)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        read: Callable[[int], bytes] = file.read
        if kind == _COMPRESSED:
            read = io.BufferedReader(_Inflated(file)).read
            kind, size = struct.unpack(f"{order}II", read(8))
        elements = _elements(read, order, size)
        for _ in itertools.chain([None], (mark for mark in elements if mark is None)):
            flags, first, second = (next(elements, None) or b"" for _ in range(3))
            code = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
            if code == _OPAQUE:
                yield _Declared(first.decode("latin-1"), (), (next(elements, None) or b"").decode("latin-1"))
            else:
                shape = struct.unpack(f"{order}{len(first) // 4}i", first)
                yield _Declared(second.decode("latin-1"), shape, _CLASSES.get(code, "array"))


def _elements(read: Callable[[int], bytes], order: str, remaining: int) -> Iterator[bytes | None]:
    """The first bytes of each data element, and None where a nested array begins."""
    while remaining > 0 and (tag := read(8)):
        kind, size = struct.unpack(f"{order}II", tag)
        remaining -= 8
        if kind >> 16:  # Up to four bytes share the tag.
            yield tag[4 : 4 + (kind >> 16)]
        elif kind != _MATRIX:
            padded = size + -size % 8
            remaining -= padded
            yield read(min(padded, _CHUNK))[:size]
            for start in range(_CHUNK, padded, _CHUNK):
                read(min(padded - start, _CHUNK))
        elif size:
            yield None


class _Inflated(io.RawIOBase):
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._stream = file, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data, packed = b"", b"?"
        while packed and not data and not self._stream.eof:
            packed = self._stream.unconsumed_tail or self._file.read(io.DEFAULT_BUFFER_SIZE)
            data = self._stream.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)
