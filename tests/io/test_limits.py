"""Small files that declare huge shapes are refused before the memory is taken."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

import jaxmals as jm
from tests.io.test_nested_arrays import element, matrix

HUGE = (300_000_000, 2)


def npy(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "|i1", "fortran_order": False, "shape": shape})
    return header.getvalue()


def write_npz(path, shape):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("states.npy", npy(shape))


def write_mat(path, variable):
    scipy.io.savemat(path, {})
    packed = zlib.compress(variable)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)


def write_hdf5(path, shape, members=0):
    with h5py.File(path, "w", userblock_size=512) as file:
        data = file.create_dataset("#refs#/a" if members else "states", shape, "f8", chunks=(1, 1))
        if members:
            file["states"] = np.array([data.ref] * members, h5py.ref_dtype)


FILES = {
    "many.npy": lambda path: path.write_bytes(npy(HUGE)),
    "many.npz": lambda path: write_npz(path, HUGE),
    "hollow.npz": lambda path: write_npz(path, (10**10, 0, 2)),
    "many.mat": lambda path: write_mat(path, matrix(6, HUGE, b"states", element(1, b""))),
    "cells.mat": lambda path: write_mat(path, matrix(1, (10**8, 1), b"states", b"")),
    "nested.mat": lambda path: write_mat(path, matrix(1, (1, 1), b"states", matrix(6, HUGE, b"", element(1, b"")))),
    "many.h5": lambda path: write_hdf5(path, HUGE),
    "many73.mat": lambda path: write_hdf5(path, HUGE),
    "cells73.mat": lambda path: write_hdf5(path, (2, 10**8), members=3),
}


@pytest.mark.parametrize("name", FILES)
def test_declared_shapes_are_checked_first(tmp_path, name):
    FILES[name](tmp_path / name)
    import jaxmals.io.sources  # noqa: F401  Its libraries are not what is measured.

    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="above the limit"):
            jm.read_rollouts(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
