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
from jaxmals.io.request import Request, opening, shown


@contextlib.contextmanager
def open_arrays(path: Path, request: Request | None = None) -> Iterator[Group]:
    suffix = path.suffix.lower()
    with contextlib.ExitStack() as stack:
        with opening(path, f"a {suffix} file"):
            if suffix in (".npz", ".npy"):
                root = open_npz(path) if suffix == ".npz" else open_npy(path)
            elif suffix != ".mat" or h5py.is_hdf5(path):
                root = open_hdf5(path, stack.enter_context(h5py.File(path, "r")), request or Request())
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
        if not isinstance(part, np.ndarray) or part.dtype.kind not in ("fiub" if numeric else "fiubmMOU"):
            raise ValueError(f"{path}: the variable {name!r} does not hold real numbers. Save it as a plain array")
    assert isinstance(node, np.ndarray | list)
    return name, node


def _first_step(wanted: str, names: list[str]) -> tuple[str, str]:
    """The member with which a path begins, and the rest. A name may itself hold a dot, so the longest comes first."""
    joints = re.finditer(r"(?<!^)[./]|\((\d+)\)|$", wanted)
    splits = [(wanted[: joint.start()].lstrip("/"), (joint[1] or "") + wanted[joint.end() :]) for joint in joints]
    return next((split for split in [(wanted, ""), *splits[::-1]] if matches(split[0], names)), splits[0])


def _is_column(root: Group, wanted: str) -> bool:
    """The columns of a file's only table need no prefix, even one that is called like the table."""
    if len(root.tables) != 1:
        return False
    top = list(root.members)
    if [top[k] for k in matches(wanted, top)] == [*root.tables]:
        table = root.members[root.tables[0]]()
        return isinstance(table, Group) and bool(matches(wanted, list(table.members)))
    return not matches(_first_step(wanted, top)[0], top)


def _follow(path: Path, root: Group, wanted: str) -> tuple[str, Node]:
    """Members are joined by dots or, as HDF5 writes them, by slashes. `s(2)` is the member `s.2`."""
    rest = f"{root.tables[0]}.{wanted}" if _is_column(root, wanted) else wanted
    node: Node = root
    trail: list[str] = []
    while rest and isinstance(node, Group):
        names = list(node.members)
        step, rest = _first_step(rest, names)
        place = f"{path}, {shown('.'.join(trail))}, {node.kind}" if trail else str(path)
        trail.append(names[find(place, step, names, "member" if trail else "variable")])
        node = node.members[trail[-1]]()
    if rest and not isinstance(node, Unreadable):
        raise ValueError(f"{path}: the variable {'.'.join(trail)!r} is an array, which has no member {shown(rest)}")
    return ".".join(trail), node
