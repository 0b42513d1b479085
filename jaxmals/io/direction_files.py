"""Known directions from a file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxmals.io import archive
from jaxmals.io.arrays.variables import SUFFIXES, open_arrays, read_variable
from jaxmals.io.request import check_file, opening
from jaxmals.model.directions import Directions


def read_directions(path: Path) -> Directions:
    """From arrays `A` (r, n, n) and `B` (s, n, m) in a file of arrays or of JSON, or from a saved record."""
    check_file(path)
    given = _arrays(path)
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
        return Directions(given.get("A"), given.get("B"))
    except ValueError as error:
        raise ValueError(
            f"{path}: {error}. It should hold A of shape (r, n, n), B of shape (s, n, m), or both"
        ) from None


def _arrays(path: Path) -> dict[str, Any] | None:
    """None for a saved record."""
    if path.suffix.lower() == ".json":
        with opening(path, "a JSON object"):
            return dict(json.loads(path.read_bytes()))
    if path.suffix.lower() not in SUFFIXES:
        return None
    with open_arrays(path) as root:
        if archive.HEADER in root.members:
            return None
        return dict(read_variable(path, root, name) for name in ("A", "B") if name in root.members)
