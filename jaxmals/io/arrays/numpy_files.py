"""NumPy's npy and npz files. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxmals.io.arrays.nodes import Allowance, Group, Node, Unreadable, group_of, with_fields
from jaxmals.io.request import check_bytes

_PICKLED = Unreadable(
    "holds Python objects, which are never unpickled. Save one file for each trial, or pad the trials with NaN"
)


def _read(file: IO[bytes], allowance: Allowance) -> Node:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return _PICKLED
    allowance.claim(shape)
    check_bytes(allowance.path, int(np.prod(shape)) * dtype.itemsize)
    file.seek(0)
    return with_fields(npy.read_array(file, allow_pickle=False))


def open_npz(path: Path) -> Group:
    allowance = Allowance(path)

    def read(member: str) -> Node:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return _read(file, allowance)

    with zipfile.ZipFile(path) as archive:
        return group_of("a file", {member.removesuffix(".npy"): member for member in archive.namelist()}, read)


def open_npy(path: Path) -> Group:
    """The one array has no name, so it is called `states`, unless it has named fields."""
    with path.open("rb") as file:
        node = _read(file, Allowance(path))
    return node if isinstance(node, Group) else Group("a file", {"states": lambda: node})
