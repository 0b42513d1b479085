"""MATLAB files before version 7.3."""

import functools
import io
import itertools
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import scipy.io

from jaxmals.io.arrays.matlab_classes import TABLES, object_decoder
from jaxmals.io.arrays.matlab_objects import ObjectStore, Opened, require, text_rows
from jaxmals.io.arrays.matlab_values import as_node, unreadable
from jaxmals.io.arrays.nodes import MOST_CELLS, Allowance, Group, Node, group_of

_PREAMBLE = 128
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_CLASSES = {_CELL: "cell", _STRUCT: "struct", _OLD_OBJECT: "struct", _SPARSE: "sparse"}
_COMPLEX, _LOGICAL = 0x800, 0x200
# An array has a class, but its numbers may be stored in a narrower type.
_NUMBER_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<f4", 9: "<f8", 12: "<i8", 13: "<u8"}
_ENCODINGS = {1: "latin-1", 2: "latin-1", 4: "utf-16-le", 16: "utf-8", 17: "utf-16-le", 18: "utf-32-le"}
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

    def find_cells() -> memoryview:
        """The variable without a name holds the bytes of another file: a short header, then a struct."""
        (offset,) = (offset for variable, offset in places.items() if not variable.name)
        *_, (_, inner_file) = _parts(_contents(path, offset))
        return store.struct(next(_parts(inner_file[8:]))[1])["MCOS"]

    store = ObjectStore(allowance, find_cells, functools.partial(_opened, allowance))
    decode = object_decoder(store)

    @functools.cache
    def read(name: str) -> Node:
        if not variables[name].shape:
            return decode(variables[name].kind, lambda: store.opened(_contents(path, places[variables[name]])))
        claim(name)
        with warnings.catch_warnings(action="ignore", category=scipy.io.matlab.MatReadWarning):
            # It is about sparse matrices, which are refused anyway.
            warnings.filterwarnings("ignore", "The default value for `spmatrix`", DeprecationWarning)
            return as_node(scipy.io.loadmat(path, variable_names=[name])[name], decode)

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


def _contents(path: Path, offset: int) -> memoryview:
    """The variable at `offset`, unpacked. Its size has 32 bits, so it is within the limit on bytes."""
    with path.open("rb") as file:
        file.seek(offset)
        kind, size = struct.unpack("<II", file.read(8))
        data = file.read(size)
    if kind == _COMPRESSED:
        stream = zlib.decompressobj()
        _, size = struct.unpack("<II", stream.decompress(data, 8))
        data = stream.decompress(stream.unconsumed_tail, size + 1)
        require(stream.eof)  # Only there is the checksum compared.
    return memoryview(data)


def _parts(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each data element."""
    while data:
        kind, size = struct.unpack_from("<II", data)
        kind, start, end = (kind & 0xFFFF, 4, 4 + (kind >> 16)) if kind >> 16 else (kind, 8, 8 + size)
        require(end <= len(data))
        yield kind, data[start:end]
        data = data[end + -end % 8 :]


def _opened(allowance: Allowance, data: memoryview) -> Opened:
    """For the contents of objects. SciPy would load them all at once, whatever sizes they declare."""
    if not len(data):
        return np.zeros((0, 0))
    parts = _parts(data)
    members = (part for _, part in parts)
    flags, dimensions, name = itertools.islice(members, 3)
    bits = struct.unpack_from("<I", flags)[0]
    code = bits & 0xFF
    if code == _OPAQUE:  # Its name and its system of types stand where others have their dimensions and name.
        kind, contents = members
        return _opened(allowance, contents) if name == b"MCOS" else unreadable(str(kind, "latin-1"))
    shape = struct.unpack(f"<{len(dimensions) // 4}I", dimensions)
    if code == _STRUCT and math.prod(shape) == 1:
        (width,), names = struct.unpack("<I", next(members)), bytes(next(members))
        allowance.claim([len(names) // width], of_cells=True)
        fields = (names[k : k + width].partition(b"\0")[0].decode() for k in range(0, len(names), width))
        return dict(zip(fields, members, strict=True))
    if code not in (_CELL, _CHAR, *_NUMBER_CLASSES):
        return unreadable({_STRUCT: "array of structs", _SPARSE: "sparse matrix"}.get(code, "object"))
    if code == _CELL and math.prod(shape) > MOST_CELLS:
        return unreadable(f"cell array of more than {MOST_CELLS:,} cells")
    allowance.claim(shape)
    if code == _CELL:
        return np.fromiter(members, object, math.prod(shape)).reshape(shape, order="F")
    if code == _CHAR:
        encoding, text = next(parts)
        return text_rows(str(text, _ENCODINGS[encoding], "surrogatepass"), shape)
    real, *imaginary = (np.frombuffer(part, _NUMBER_TYPES[kind]) for kind, part in itertools.islice(parts, 2))
    require(len(imaginary) == bool(bits & _COMPLEX))
    numbers = real.astype(bool if bits & _LOGICAL else _NUMBER_CLASSES[code], copy=False)
    return (numbers + 1j * imaginary[0] if imaginary else numbers).reshape(shape, order="F")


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
