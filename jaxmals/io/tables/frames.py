"""The requested columns of a data frame or a Parquet file. Their cells keep their types."""

from pathlib import Path

import pandas as pd

from jaxmals.io.columns import Column, Table
from jaxmals.io.names import locate_columns
from jaxmals.io.request import Request, check_size, opening


def frame_columns(frame: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """The columns, and after them the levels of the index that have a name."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    indices = [(name, frame.index.get_level_values(name).to_series(index=frame.index)) for name in levels]
    return [(str(name).strip(), cells) for name, cells in (*frame.items(), *indices)]


def _positions(source: str, names: list[str], request: Request) -> dict[str, int]:
    numbered = request.header is False and all(name.isdecimal() for name in request.columns)
    return locate_columns(source, ["" if numbered and name.isdecimal() else name for name in names], request)


def frame_table(source: str, frame: pd.DataFrame, request: Request) -> Table:
    columns = frame_columns(frame)
    positions = _positions(source, [name for name, _ in columns], request)
    return _table(source, frame, {wanted: columns[k] for wanted, k in positions.items()}, request)


def _table(source: str, frame: pd.DataFrame, chosen: dict[str, tuple[str, pd.Series]], request: Request) -> Table:
    check_size(source, len(frame) * len(request.channels))
    # An empty row is a missing sample, unless it also lacks its trial or time.
    placed = [chosen[name][1].notna().to_numpy() for name in (request.trial, request.time) if name is not None]
    kept = frame.notna().any(axis=1).to_numpy() | (placed[0] if placed else True)
    if not kept.any():
        raise ValueError(f"{source}: has no rows of data")
    columns = {
        wanted: Column(source, name, cells[kept], "row", request.decimal) for wanted, (name, cells) in chosen.items()
    }
    return Table(source, columns)


def parquet_table(path: Path, request: Request) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError(f'{path}: Parquet files need the extra "parquet", or just: pip install pyarrow') from None
    with opening(path, "a Parquet file"), parquet.ParquetFile(path) as file:
        check_size(path, file.metadata.num_rows * len(request.channels))
        names = [name for name, _ in frame_columns(file.schema_arrow.empty_table().to_pandas())]
        # pandas stores an evenly spaced index only as a description.
        indices = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        names += [index["name"] for index in indices if isinstance(index, dict) and index["name"] not in (None, *names)]
        positions = _positions(str(path), names, request)
        needed = {names[k] for k in positions.values()}
        fields = [field for field in file.schema_arrow.names if field.strip() in needed]
        frame = file.read(fields, use_pandas_metadata=True).to_pandas()
        columns = dict(frame_columns(frame))
        return _table(
            str(path), frame, {wanted: (names[k], columns[names[k]]) for wanted, k in positions.items()}, request
        )
