"""The requested columns of a text file, with every line below its head accounted for."""

import gzip
import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmals.io import request as limits
from jaxmals.io.cells import MISSING
from jaxmals.io.columns import OLDER_PANDAS, Column, Table
from jaxmals.io.request import MOST_COLUMNS, Request, check_bytes, check_size, opening, option
from jaxmals.io.tables.block import TAIL_LINES
from jaxmals.io.tables.decoding import to_utf8
from jaxmals.io.tables.delimiters import WHITESPACE, comment_start, split_line, text_layout
from jaxmals.io.tables.layout import Layout
from jaxmals.io.tables.shifts import check_blank_cells, check_header

_CHUNK = 2**20


def text_table(path: Path, request: Request) -> Table:
    source = str(path)
    text = to_utf8(source, _contents(path), request)
    delimiter, layout = text_layout(source, text, request)
    body = text.split(b"\n", layout.first_line - 1)[-1]
    body = _without_comments(body, delimiter, layout)
    terminated, body = body.endswith(b"\n"), body if body.endswith(b"\n") else body + b"\n"
    all_lines = pd.RangeIndex(layout.first_line, layout.first_line + body.count(b"\n"))
    check_size(source, len(all_lines) * len(request.channels))
    masked, lines = _without_quotes(body, all_lines, delimiter, layout)
    counts, filled = _count_cells(masked, delimiter)
    if counts.max() > MOST_COLUMNS:
        raise ValueError(f"{source}, line {lines[counts.argmax()]}: has more than {MOST_COLUMNS:,} cells. Correct it")
    check_header(layout, int(counts[filled].max(initial=0)), delimiter == WHITESPACE)
    if delimiter == WHITESPACE:
        check_blank_cells(layout, body, some_short=counts[filled].min(initial=MOST_COLUMNS) < len(layout.names))

    decimal = layout.decimal(semicolons=delimiter == ";")
    surplus = range(len(layout.names), counts.max())
    frame = _read_cells(body, delimiter, decimal, layout, surplus, len(lines)).set_axis(lines)[filled]
    for position in surplus:
        Column(source, str(position + 1), frame[position]).refuse(
            frame[position].notna(),
            f"lies beyond the table's {len(layout.names)} columns. Name every column, row labels too, and quote cells "
            f"that hold the delimiter; for one column with decimal commas, give {option('decimal')}",
        )
    _check_short_rows(frame, counts[filled], terminated or not filled[-1], delimiter, layout)
    layout.account_for_blanks(lines, filled, cut=counts >= min(len(layout.names), 2))
    tail = body[-_CHUNK:-1].decode(errors="replace").rsplit("\n", TAIL_LINES)[1:]
    numbered = enumerate(tail, all_lines.stop - len(tail))
    last_rows = [split_line(k, line, delimiter, request) for k, line in numbered if k in lines]
    layout.account_for_tail([row for row in last_rows if row.width])
    return layout.table(frame, decimal)


def _contents(path: Path) -> bytes:
    if path.suffix.lower() != ".gz":
        return path.read_bytes()
    with opening(path, "a gzip file"), gzip.open(path) as file:
        check_bytes(path, file.seek(limits.MOST_BYTES + 1))  # Seeking measures the text without keeping it.
        file.seek(0)
        return file.read()


def _quoted_cell(delimiter: str) -> bytes:
    """The pattern of a quoted cell that is not empty."""
    start = r"(?<!\S)" if delimiter == WHITESPACE else rf"(?<![^\n{re.escape(delimiter)}]) *"
    return rf'{start}"((?:[^"]++|"")++)"'.encode()


def _without_comments(body: bytes, delimiter: str, layout: Layout) -> bytes:
    """Each comment becomes one space: a blank line, but one that cannot be taken for an empty cell."""
    start = comment_start(layout.comment, delimiter).encode()
    if not any(mark in body for mark in (b"#", b"%", b"//")) or not re.search(b"\n" + start, body):
        return body
    # A line within a quoted cell is no comment.
    pattern = rb"(?m)(?P<comment>^" + start + rb".*)" + (b"|" + _quoted_cell(delimiter) if b'"' in body else b"")
    kept, comments, end, line = [], [], 0, layout.first_line
    for found in re.finditer(pattern, body):
        if found["comment"]:
            line += body.count(b"\n", end, found.start())
            comments.append(split_line(line, found[0].decode(), delimiter, layout.request))
            kept.append(body[end : found.start()])
            end = found.end()
    layout.account_for_comments(comments)
    layout.request.notes.append(f"{layout.source}: comment lines skipped among the data: {len(comments):,}")
    return b" ".join([*kept, body[end:]])


def _without_quotes(body: bytes, lines: pd.Index, delimiter: str, layout: Layout) -> tuple[bytes, pd.Index]:
    """The text with a digit for each quoted cell, so that a line is a row; and the line on which each row begins."""
    masked = re.sub(_quoted_cell(delimiter), b"0", body) if b'"' in body else body
    if masked is body or masked.count(b"\n") == len(lines):
        return masked, lines
    inner, end, line = [], 0, layout.first_line
    for cell in re.finditer(_quoted_cell(delimiter), body):
        line, end = line + body.count(b"\n", end, cell.start()), cell.start()
        for number, text in enumerate(cell[1].decode().split("\n")[1:], line + 1):
            inner.append(split_line(number, text, delimiter, layout.request))
    layout.warn_of(
        [row for row in inner if layout.could_be_data(row)],
        "could be data, but lies within a quoted cell. If it is data, remove the quotation mark above it",
    )
    return masked, lines.difference([row.line for row in inner])


def _count_cells(body: bytes, delimiter: str) -> tuple[Int[np.ndarray, " lines"], Bool[np.ndarray, " lines"]]:
    """The cells in each line, and whether any holds something. pandas would pad short lines without a word."""
    spaced = delimiter == WHITESPACE
    counts, filled, begin = [], [], 0
    while begin < len(body):
        end = body.index(b"\n", min(begin + _CHUNK, len(body) - 1)) + 1
        chunk = np.frombuffer(body, np.uint8, end - begin, begin)
        starts = np.r_[0, np.flatnonzero(chunk == ord("\n"))[:-1] + 1]
        solid = (chunk > ord(" ")) & (chunk != ord(delimiter))
        marks = solid & ~np.r_[False, solid[:-1]] if spaced else chunk == ord(delimiter)
        cells = np.add.reduceat(marks, starts, dtype=np.int32) + (not spaced)
        filled.append(np.logical_or.reduceat(solid if spaced else solid & (chunk != ord('"')), starts))
        # An empty line is one empty cell, but a line of spaces is none.
        counts.append(np.where(filled[-1] | (cells > 1), cells, chunk[starts] == ord("\n")))
        begin = end
    return np.concatenate(counts), np.concatenate(filled)


def _read_cells(
    body: bytes, delimiter: str, decimal: str | None, layout: Layout, surplus: range, n_rows: int
) -> pd.DataFrame:
    request, spaced = layout.request, delimiter == WHITESPACE
    as_text = [request.trial, request.time if request.date_format else None]
    dates = [] if layout.date_column is None else [layout.date_column]
    # A header of our own fixes the width, whatever the first rows hold.
    table = delimiter.join(map(str, range(max(len(layout.names), surplus.stop)))).encode() + b"\n" + body

    def parse(in_chunks: bool) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(table),
            sep=r"\s+" if spaced else delimiter,
            usecols=sorted({*layout.positions.values(), *dates, *surplus}),
            dtype={layout.positions[name]: str for name in as_text if name is not None},
            decimal="," if decimal == "," != delimiter else ".",
            na_values=MISSING,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=not spaced,
            low_memory=in_chunks,
            index_col=False,
            **({"float_precision": "round_trip"} if OLDER_PANDAS else {}),
        )

    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = parse(in_chunks=True)
        # Chunks save memory, but turn a column with some text into a mixture of numbers and strings.
        if any(pd.api.types.is_object_dtype(dtype) for dtype in frame.dtypes):
            frame = parse(in_chunks=False)
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{layout.source}: is truncated or has an unclosed quotation mark ({str(error).strip()}). Correct it"
        ) from None
    if len(frame) != n_rows:
        raise ValueError(f"{layout.source}: its quotation marks do not pair up. Remove the stray one")
    return frame.rename(columns=int)


def _check_short_rows(
    frame: pd.DataFrame, counts: Int[np.ndarray, " rows"], terminated: bool, delimiter: str, layout: Layout
) -> None:
    """A row may leave out trailing cells that are not read, and a trial's last row its trailing inputs."""
    request, positions, width = layout.request, layout.positions, len(layout.names)
    last = np.arange(len(counts)) == len(counts) - 1
    if request.trial is not None and counts.min() < width:
        last = ~frame[positions[request.trial]].duplicated(keep="last").to_numpy()
    essential = 1 + max(k for name, k in positions.items() if name not in request.inputs)
    needed = 1 + max(positions.values())
    usual = max(layout.header.least_width if layout.header else width, min(layout.block.width, width))
    if delimiter == WHITESPACE:  # There a missing cell shifts all those after it.
        needed = max(needed, usual)
    short = counts < np.where(last, essential, needed)
    short[-1] |= not terminated and counts[-1] < counts[-2:].max() and counts[-1] < usual
    if short.any():
        row = int(short.argmax())
        cause = "the file may be truncated. Delete the line or export the data again"
        remedy = cause if row == len(counts) - 1 else "write NA for a missing value"
        raise ValueError(f"{layout.source}, line {frame.index[row]}: has {counts[row]} of {width} cells; {remedy}")
    if (lacking := ~last & (counts <= max(layout.block.kinds, default=0))).any():
        request.warnings.append(
            f"{layout.source}, line {frame.index[lacking.argmax()]}: has {counts[lacking.argmax()]} of {width} cells, "
            "and is taken to lack the last. If it lacks another, write NA there"
        )
