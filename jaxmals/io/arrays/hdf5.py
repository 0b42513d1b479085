"""HDF5 files: plain ones, and MATLAB's version 7.3, which reverses the axes and stores cells as references."""

import functools
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxmals.io.arrays.matlab_classes import TABLES, object_decoder
from jaxmals.io.arrays.matlab_objects import ObjectStore, Opened, is_handle, require, text_rows
from jaxmals.io.arrays.matlab_values import struct_array, unreadable
from jaxmals.io.arrays.nodes import Allowance, Group, Node, Unreadable, group_of, with_fields
from jaxmals.io.arrays.packing import unpacked
from jaxmals.io.request import Request, check_bytes

_ELSEWHERE = Unreadable("is a link, or keeps its data in other files. Name its target, or copy the data into this file")

# An object of a class from before classdef is stored as the struct of its fields.
_OLD_OBJECT = 2


def _class_of(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _member(group: h5py.Group, name: str) -> Any:
    """None stands for a link, which is not followed since it can lead to any file."""
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _members(group: h5py.Group) -> dict[str, Any]:
    return {name: _member(group, name) for name in group if not name.startswith("#")}


def _is_elsewhere(item: Any) -> bool:
    return item is None or (isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual))


def _claim(allowance: Allowance, item: Any) -> None:
    if isinstance(item, h5py.Dataset) and item.shape is not None:
        allowance.claim(item.shape + item.dtype.shape, of_cells=h5py.check_ref_dtype(item.dtype) is not None)
        check_bytes(allowance.path, item.nbytes)


def open_hdf5(path: Path, file: h5py.File, request: Request) -> Group:
    top = _members(file)
    classes = {name: _class_of(item) for name, item in top.items() if item is not None}
    if any(classes.values()) or (path.suffix.lower() == ".mat" and file.userblock_size):
        reader = _MatlabReader(path, file)
        root = group_of("a file", {name: name for name in top}, lambda name: reader.node(top[name]))
        return root._replace(tables=[name for name, kind in classes.items() if kind in TABLES])
    allowance = Allowance(path)

    @functools.cache
    def node(item: Any) -> Node:
        if _is_elsewhere(item):
            return _ELSEWHERE
        if isinstance(item, h5py.Group):
            return group_of("a group", _members(item), node)
        _claim(allowance, item)
        if item.dtype.kind in "fiu":
            return unpacked(f"{path}, {item.name!r}", np.asarray(item[()]), item.attrs, request)
        return with_fields(np.asarray(item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]))

    return group_of("a file", top, node)


class _MatlabReader:
    def __init__(self, path: Path, file: h5py.File) -> None:
        self._path, self._file, self._allowance = path, file, Allowance(path)
        self._decode = object_decoder(ObjectStore(self._allowance, self._find_cells, self._opened))

    def _find_cells(self) -> Any:
        return _member(_member(self._file, "#subsystem#"), "MCOS")

    def _opened(self, closed: Any) -> Opened:
        """For the contents of objects."""
        item = self._file[closed] if isinstance(closed, h5py.Reference) else closed
        if _is_elsewhere(item):
            return _ELSEWHERE
        if "MATLAB_sparse" in item.attrs:
            return unreadable("sparse matrix")
        if isinstance(item, h5py.Group):
            return _members(item)
        _claim(self._allowance, item)
        kind, values = _class_of(item), np.asarray(item[()]).T
        if item.attrs.get("MATLAB_empty"):  # It holds its shape instead.
            shape = values.ravel().tolist()
            require(0 in shape)
            self._allowance.claim(shape)
            values = np.zeros(shape)
        if kind == "char":
            return text_rows(str(values.astype("<u2").tobytes("F"), "utf-16-le", "surrogatepass"), values.shape)
        if values.dtype.names:
            return np.asarray(values["real"] + 1j * values["imag"])
        if item.attrs.get("MATLAB_object_decode") and not (is_handle(values) or kind == "FileWrapper__"):
            return unreadable(kind or "object")
        return values.astype(bool) if kind == "logical" else values

    def node(self, item: Any) -> Node:
        if _is_elsewhere(item):
            return _ELSEWHERE
        kind = _class_of(item)
        if "MATLAB_sparse" in item.attrs:
            return unreadable("sparse matrix")
        if item.attrs.get("MATLAB_object_decode", 0) not in (0, _OLD_OBJECT):
            return self._decode(kind or "object", lambda: self._opened(item))
        if item.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if isinstance(item, h5py.Group):
            return self._struct(_members(item))
        if not kind.startswith(("double", "single", "int", "uint", "logical", "cell")) and kind:
            return unreadable(kind)
        _claim(self._allowance, item)
        if h5py.check_ref_dtype(item.dtype) is None:
            return np.asarray(item[()]).T
        return self._cells([self._file[reference] for reference in item[()].ravel()])

    def _cells(self, members: list[Any]) -> Node:
        if any(isinstance(member, h5py.Group) or member.dtype.hasobject for member in members):
            return unreadable("cell array of cells or structs")
        together = Allowance(self._path, self._allowance.values)
        for member in members:
            _claim(together, member)
        return [self.node(member) for member in members]

    def _struct(self, fields: dict[str, Any]) -> Group:
        # The fields of an array of structs have no class, and refer to the value of each element.
        columns = [item for item in fields.values() if isinstance(item, h5py.Dataset) and not _class_of(item)]
        columns = [item for item in columns if h5py.check_ref_dtype(item.dtype) and not _is_elsewhere(item)]
        is_array = 0 < len(columns) == len(fields)
        for column in columns:
            _claim(self._allowance, column)

        def element(k: int) -> Group:
            def field(name: str) -> Node:
                return self.node(self._file[fields[name][()].ravel()[k]] if is_array else fields[name])

            return group_of("a struct", {name: name for name in fields}, field)

        return struct_array(columns[0].size, element) if is_array else element(0)
