"""Known directions from a file."""

import json
from pathlib import Path

from jaxmals.io import archive, arrays
from jaxmals.io.request import check_file, damaged
from jaxmals.model.directions import Directions


def read_directions(path: Path) -> Directions:
    """From arrays `A` (r, n, n) and `B` (s, n, m) in an npz, mat or JSON file, or from a saved record."""
    check_file(path)
    if path.suffix.lower() == ".json":
        try:
            given = dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError, RecursionError) as error:
            raise damaged(path, "a JSON object", error) from error
    elif path.suffix.lower() in (".npz", ".mat") and archive.HEADER not in (names := arrays.variable_names(path)):
        given = arrays.read_variables(path, [name for name in ("A", "B") if name in names])
    else:
        record = archive.load(path)
        directions = getattr(record, "directions", record)
        if not isinstance(directions, Directions):
            raise ValueError(
                f"{path}: holds a {type(record).__name__} without directions. Save Directions(A, B) instead"
            )
        return directions
    try:
        return Directions(given.get("A"), given.get("B"))
    except ValueError as error:
        raise ValueError(
            f"{path}: {error}. It should hold A of shape (r, n, n), B of shape (s, n, m), or both"
        ) from None
