"""Opening a file of arrays, and finding a variable in it by its dotted path."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from jaxmals.io.arrays.hdf5 import open_hdf5
from jaxmals.io.arrays.matlab import open_matlab
from jaxmals.io.arrays.nodes import Group, Node, Unreadable, Variable
from jaxmals.io.arrays.numpy_files import open_npy, open_npz
from jaxmals.io.names import find, matches
from jaxmals.io.request import opening, shown

SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[Group]:
    suffix = path.suffix.lower()
    with contextlib.ExitStack() as stack:
        with opening(path, f"a {suffix} file"):
            if suffix in (".npz", ".npy"):
                root = open_npz(path) if suffix == ".npz" else open_npy(path)
            elif suffix != ".mat" or h5py.is_hdf5(path):
                root = open_hdf5(path, stack.enter_context(h5py.File(path, "r")))
            else:
                _refuse_text(path)
                root = open_matlab(path)
        yield root


def _refuse_text(path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise ValueError(f"{path}: is in Octave's own text or binary format. Save it with save -v7")
    if re.fullmatch(rb"[-+.,\deE\s]+", head):
        raise ValueError(f"{path}: is text, as save -ascii writes it. Give it the ending .txt")


def read_variable(path: Path, root: Group, wanted: str, numeric: bool = True) -> tuple[str, Variable]:
    """The variable's full name as the file spells it, and its value."""
    with opening(path, f"a {path.suffix} file"):
        name, node = _follow(path, root, wanted)
    for part in node if isinstance(node, list) else [node]:
        if isinstance(part, Group) and part is node:
            paths = ", ".join(shown(f"{name}.{member}") for member in list(part.members)[:20])
            raise ValueError(
                f"{path}: the variable {name!r} is {part.kind}. Name its members: {paths or 'it has none'}"
            )
        if isinstance(part, Unreadable):
            raise ValueError(f"{path}: the variable {name!r} {part.reason}")
        if not isinstance(part, np.ndarray) or part.dtype.kind not in ("fiub" if numeric else "fiubmMOUT"):
            raise ValueError(f"{path}: the variable {name!r} does not hold real numbers. Save it as a plain array")
    assert isinstance(node, np.ndarray | list)
    return name, node


def _follow(path: Path, root: Group, wanted: str) -> tuple[str, Node]:
    """Members are joined by dots or, as HDF5 writes them, by slashes. `s(2)` is the member `s.2`."""
    rest, top = wanted, list(root.members)
    if len(root.tables) == 1 and not matches(wanted, top) and not matches(re.split("[./(]", wanted)[0], top):
        rest = f"{root.tables[0]}.{wanted}"
    node: Node = root
    trail: list[str] = []
    while rest and isinstance(node, Group):
        names = list(node.members)
        if matches(rest, names):  # A name may itself hold a dot.
            step, rest = rest, ""
        else:
            step, _, rest = re.sub(r"^([^./(]*)(?:\((\d+)\)|/)", r"\1.\2", rest.lstrip("/")).partition(".")
        place = f"{path}, {shown('.'.join(trail))}, {node.kind}" if trail else str(path)
        trail.append(names[find(place, step, names, "member" if trail else "variable")])
        node = node.members[trail[-1]]()
    if rest and not isinstance(node, Unreadable):
        raise ValueError(f"{path}: the variable {'.'.join(trail)!r} is an array, which has no member {shown(rest)}")
    return ".".join(trail), node
