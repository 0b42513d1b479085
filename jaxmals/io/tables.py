"""The requested columns of a text file, a workbook or a data frame."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmals.io.cells import MISSING, Column
from jaxmals.io.decoding import to_utf8
from jaxmals.io.layout import COMMENT_MARKS, WHITESPACE, Layout, find_layout
from jaxmals.io.request import MOST_COLUMNS, Request, check_size, damaged, find, option, shown

Table = dict[str, Column]

_CHUNK = 2**24


def frame_table(source: str, frame: pd.DataFrame, request: Request) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = [str(name) for name in (*frame.columns, *levels)]
    kept = frame.notna().any(axis=1).to_numpy() | (request.trial is None and request.time is None) | bool(levels)
    if not kept.any():
        raise ValueError(f"{source}: has no rows of data")

    def column(wanted: str) -> Column:
        k, width = find(source, wanted, names), frame.shape[1]
        cells = (
            frame.iloc[:, k]
            if k < width
            else frame.index.get_level_values(levels[k - width]).to_series(index=frame.index)
        )
        return Column(source, names[k].strip(), cells[kept], "row", request.decimal)

    return {wanted: column(wanted) for wanted in request.columns}


def workbook_tables(path: Path, request: Request) -> list[Table]:
    """The sheets asked for, or else the only one that has the columns."""
    sheets = _sheets_as_text(path)
    titles = list(sheets)
    chosen = [titles[find(str(path), name, titles, "sheet")] for name in request.sheets]
    if not chosen:
        filled = [title for title in titles if sheets[title].strip(b'\t\n"')] or titles[:1]
        chosen = [title for title in filled if _has_columns(sheets[title], request)] or filled[:1]
        if len(chosen) > 1:
            raise ValueError(
                f"{path}: the sheets {', '.join(map(shown, chosen))} all have the columns. Name those to read "
                f"with {option('sheet')}"
            )
    return [_parse(f"{path}, sheet {shown(title)}", sheets[title], request, "\t") for title in chosen]


def _sheets_as_text(path: Path) -> dict[str, bytes]:
    """Each sheet as tab-separated text, a line for each row, so that one parser serves all tables."""
    import openpyxl

    def as_text(sheet: Any) -> bytes:
        text = io.StringIO()
        sheet.reset_dimensions()  # Some programs record a wrong extent, which would cut the data short.
        rows = [
            [" ".join(v.split()) if isinstance(v, str) else v for v in row] for row in sheet.iter_rows(values_only=True)
        ]
        width = max(map(len, rows), default=0)
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
            row + [None] * (width - len(row)) for row in rows
        )
        return text.getvalue().encode()

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # They are about styles and extensions, not values.
            return {
                sheet.title: as_text(sheet)
                for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            }
    except Exception as error:
        raise damaged(path, "an xlsx workbook", error) from error


def _has_columns(text: bytes, request: Request) -> bool:
    try:
        find_layout("", text, Request(request.states, request.inputs, request.trial, request.time), "\t")
    except ValueError:
        return False
    return True


def text_table(path: Path, request: Request) -> Table:
    return _parse(str(path), to_utf8(str(path), path.read_bytes(), request), request)


def _parse(source: str, text: bytes, request: Request, delimiter: str | None = None) -> Table:
    layout = find_layout(source, text, request, delimiter)
    body = text.split(b"\n", layout.skipped)[-1]
    if any(mark.encode() in body for mark in COMMENT_MARKS):
        # A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
        body, comments = re.subn(rb"(?m)^[ \t]*(#(?!N/A|[A-Z/0]+[!?])|%|//).*", b"", body)
        if comments:
            request.notes.append(f"{source}: comment lines skipped among the data: {comments:,}")
    terminated, body = body.endswith(b"\n"), body if body.endswith(b"\n") else body + b"\n"
    counts, filled = _count_cells(body, layout.delimiter)
    check_size(source, len(counts) * len(request.channels))
    lines = pd.RangeIndex(layout.skipped + 1, layout.skipped + 1 + len(counts))
    if counts.max() > MOST_COLUMNS:
        raise ValueError(f"{source}, line {lines[counts.argmax()]}: has more than {MOST_COLUMNS:,} cells. Correct it")

    hollow = ~filled & (counts > 1) & np.logical_or.accumulate(filled[::-1])[::-1]
    if hollow.any() and request.time is None and request.trial is None:
        request.warnings.append(
            f"{source}, line {lines[hollow.argmax()]}: has only empty cells and is skipped as blank, so the rows "
            f"around it count as consecutive. If it is a missing sample, write NA or give the {option('time')}"
        )

    surplus = range(len(layout.names), counts.max())
    frame = _read_cells(source, body, layout, request, surplus, len(lines)).set_axis(lines)[filled]
    for position in surplus:
        Column(source, str(position + 1), frame[position]).refuse(
            frame[position].notna().to_numpy(),
            f"lies beyond the table's {len(layout.names)} columns. Name every column and quote cells that hold the "
            f"delimiter; for one column with decimal commas, give {option('decimal')}",
        )
    _check_short_rows(source, frame, counts[filled], terminated or not filled[-1], layout, request)
    return {
        wanted: Column(source, layout.names[k] or f"column {k + 1}", frame[k], decimal=layout.decimal)
        for wanted, k in layout.positions.items()
    }


def _read_cells(
    source: str, body: bytes, layout: Layout, request: Request, surplus: range, n_rows: int
) -> pd.DataFrame:
    width, spaced = max(len(layout.names), surplus.stop), layout.delimiter == WHITESPACE
    as_text = [request.trial] + [request.time] * (request.date_format is not None)
    # A header of our own fixes the width, whatever the first rows hold.
    table = layout.delimiter.join(map(str, range(width))).encode() + b"\n" + body

    def parse(in_chunks: bool) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(table),
            sep=r"\s+" if spaced else layout.delimiter,
            usecols=sorted({*layout.positions.values(), *surplus}),
            dtype={layout.positions[name]: str for name in as_text if name is not None},
            decimal="," if layout.decimal == "," != layout.delimiter else ".",
            na_values=MISSING,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=not spaced,
            low_memory=in_chunks,
            index_col=False,
        )

    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = parse(in_chunks=True)
        # Chunks save memory, but turn a column with some text into a mixture of numbers and strings.
        if any(pd.api.types.is_object_dtype(dtype) for dtype in frame.dtypes):
            frame = parse(in_chunks=False)
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{source}: is truncated or has an unclosed quotation mark ({str(error).strip()}). Correct it"
        ) from None
    if len(frame) != n_rows:
        raise ValueError(f"{source}: its quotation marks do not pair up. Remove the stray one")
    return frame.rename(columns=int)


def _count_cells(body: bytes, delimiter: str) -> tuple[Int[np.ndarray, " lines"], Bool[np.ndarray, " lines"]]:
    """The cells in each line, and whether any holds something. pandas would pad short lines without a word."""
    if b'"' in body:
        start = rb"(?<![^\s])" if delimiter == WHITESPACE else rb"(?<![^\n" + re.escape(delimiter.encode()) + rb"]) *"
        body = re.sub(
            start + rb'"((?:[^"]|"")*+)"', lambda cell: b"q" if cell[1] or delimiter == WHITESPACE else b"", body
        )
    blank = np.zeros(256, bool)
    blank[list(b" \t\n" + delimiter.encode())] = True
    counts, filled, begin = [], [], 0
    while begin < len(body):
        end = body.index(b"\n", min(begin + _CHUNK, len(body) - 1)) + 1
        chunk = np.frombuffer(body, np.uint8, end - begin, begin)
        starts, solid = np.r_[0, np.flatnonzero(chunk == ord("\n"))[:-1] + 1], ~blank[chunk]
        marks = solid & ~np.r_[False, solid[:-1]] if delimiter == WHITESPACE else chunk == ord(delimiter)
        counts.append(np.add.reduceat(marks, starts, dtype=np.int32) + (delimiter != WHITESPACE))
        filled.append(np.logical_or.reduceat(solid, starts))
        begin = end
    return np.concatenate(counts), np.concatenate(filled)


def _check_short_rows(
    source: str,
    frame: pd.DataFrame,
    counts: Int[np.ndarray, " rows"],
    terminated: bool,
    layout: Layout,
    request: Request,
) -> None:
    """A row may leave out trailing cells that are not read, and a trial's last row its trailing inputs."""
    width, positions = len(layout.names), layout.positions
    last = np.arange(len(counts)) == len(counts) - 1
    if request.trial is not None and counts.min() < width:
        last = ~frame[positions[request.trial]].duplicated(keep="last").to_numpy()
    essential = 1 + max(k for name, k in positions.items() if name not in request.inputs)
    # Where spaces separate the cells, a missing one shifts all those after it.
    usual = width if layout.delimiter == WHITESPACE else 1 + max(positions.values())
    short = counts < np.where(last, essential, usual)
    short[-1] |= not terminated and counts[-1] < counts[-2:].max() and counts[-1] < width
    if short.any():
        row = int(short.argmax())
        cause = "the file may be truncated. Delete the line or export the data again"
        remedy = cause if row == len(counts) - 1 else "write NA for a missing value"
        raise ValueError(f"{source}, line {frame.index[row]}: has {counts[row]} of {width} cells; {remedy}")
