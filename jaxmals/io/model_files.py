"""Known directions, and known entries, from a file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxmals.io import archive
from jaxmals.io.arrays.variables import open_arrays, read_variable
from jaxmals.io.request import ARRAY_SUFFIXES, check_file, opening
from jaxmals.model.directions import Directions


def read_directions(path: Path) -> Directions:
    """From the arrays `A`, `B` and `AB` in a file of arrays or of JSON, or from a saved record."""
    check_file(path)
    given = _arrays(path, ("A", "B", "AB"))
    if given is None:
        record = archive.load(path)
        directions = getattr(record, "directions", record)
        if not isinstance(directions, Directions):
            raise ValueError(
                f"{path}: holds a {type(record).__name__} without directions. Save Directions(A, B) instead"
            )
        return directions
    if path.suffix.lower() == ".mat":
        # MATLAB drops a last axis of length one, and writes [] for no directions.
        given = {name: np.atleast_3d(value) for name, value in given.items() if np.size(value)}
    try:
        return Directions(given.get("A"), given.get("B"), given.get("AB"))
    except ValueError as error:
        raise ValueError(
            f"{path}: {error}. It should hold A of shape (r, n, n), B of shape (s, n, m), or AB of shape (t, n, n + m)"
        ) from None


def read_known_entries(path: Path, n: int, m: int) -> dict[str, np.ndarray]:
    """`known_A` and `known_B`, from arrays `A` and `B` with NaN, or in JSON null, at the free entries."""
    check_file(path)
    given, shapes = _arrays(path, ("A", "B")) or {}, {"A": (n, n), "B": (n, m)}
    expected = f"It should hold A of shape {shapes['A']}, B of shape {shapes['B']}, or both"
    if not given or not set(given) <= set(shapes):
        raise ValueError(f"{path}: has {f'the keys {list(given)}' if given else 'no array A or B'}. {expected}")
    known = {}
    for name, value in given.items():
        try:
            matrix = np.array(value, float)
        except (TypeError, ValueError):
            raise ValueError(f"{path}: {name} is not a matrix of numbers. {expected}") from None
        # A single row or column can be read only one way.
        if matrix.shape != shapes[name] and np.squeeze(matrix).shape != np.empty(shapes[name]).squeeze().shape:
            raise ValueError(f"{path}: has {name} of shape {matrix.shape}. {expected}")
        known[f"known_{name}"] = matrix.reshape(shapes[name])
    return known


def _arrays(path: Path, names: tuple[str, ...]) -> dict[str, Any] | None:
    """None for a saved record."""
    if path.suffix.lower() == ".json":
        with opening(path, "a JSON object"):
            return dict(json.loads(path.read_bytes()))
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return None
    with open_arrays(path) as root:
        if archive.HEADER in root.members:
            return None
        return dict(read_variable(path, root, name) for name in names if name in root.members)
