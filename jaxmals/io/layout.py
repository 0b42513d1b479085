"""Finding a text table's delimiter, header and first row of data from its first lines."""

import csv
import dataclasses
import re
import statistics

from jaxmals.io import cells
from jaxmals.io.request import MOST_COLUMNS, Request, find, option, plain

WHITESPACE = " "
COMMENT_MARKS = ("#", "%", "//")
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_SAMPLE_BYTES = 2**22
_SAMPLE_LINES = 1000


@dataclasses.dataclass(frozen=True)
class Layout:
    """`names` has an entry for each column, empty if there is no header. Data begin after `skipped` lines."""

    delimiter: str
    names: list[str]
    positions: dict[str, int]
    skipped: int
    decimal: str | None


@dataclasses.dataclass(frozen=True)
class _Row:
    number: int
    cells: list[str]
    comment: bool

    @property
    def width(self) -> int:
        return max((k + 1 for k, cell in enumerate(self.cells) if cell), default=0)

    @property
    def numeric(self) -> int:
        return sum(map(cells.is_number, self.cells))


def find_layout(source: str, text: bytes, request: Request, delimiter: str | None = None) -> Layout:
    lines = text[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        delimiter, lines[0] = declared[1], ""
    splits = {mark: _split(lines, mark) for mark in ([delimiter] if delimiter else _DELIMITERS)}
    delimiter = max(splits, key=lambda mark: _plausibility(splits[mark], mark, request))
    rows = splits[delimiter]
    if not rows:
        raise ValueError(f"{source}: is empty. Export the data again, or leave this file out")

    header, body = _header_and_body(source, rows, request)
    names = header.cells[: header.width] if header else [""] * _usual_width(body)
    if max(len(names), _usual_width(body)) > MOST_COLUMNS:
        raise ValueError(f"{source}: has more than {MOST_COLUMNS:,} columns. Write one row for each sample")
    positions = {name: find(source, name, names) for name in request.columns}
    if header and body and _holds_units(body[0], [positions[name] for name in request.channels]):
        request.notes.append(f"{source}: line {body[0].number + 1} was taken for a row of units")
        body = body[1:]
    if not body:
        raise ValueError(f"{source}: has no rows of data outside comments, so it may be truncated. Export it again")
    numeric = [positions[name] for name in request.columns if name != request.trial]
    sample = [row.cells[k] for row in body for k in numeric if k < len(row.cells)]
    decimal = request.decimal or cells.decimal_mark(sample, delimiter == ";")
    return Layout(delimiter, names, positions, body[0].number, decimal)


def _split(lines: list[str], delimiter: str) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines):
        comment = line.lstrip(' \t"').startswith(COMMENT_MARKS)
        # NumPy and MATLAB write the header as a comment, but "#" alone can also be a column's name.
        line = re.sub(r"^\s*(#+|%+|//)\s*(?=[^\s,;|])" if delimiter != "\t" else r"^ *(#+|%+|//) *(?=\S)", "", line)
        line = line.replace("\t", " ").strip() if delimiter == WHITESPACE else line
        try:
            parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            parts = line.split(delimiter)
        row = _Row(number, [part.strip() for part in parts[: MOST_COLUMNS + 1]], comment)
        if row.width:
            rows.append(row)
    return rows


def _usual_width(rows: list[_Row]) -> int:
    widths = [len(row.cells) for row in rows if not row.comment]
    return max(statistics.multimode(widths[len(widths) // 3 :]), default=0)


def _names_found(row: _Row, request: Request) -> int:
    names = {plain(cell) for cell in row.cells if not cells.is_number(cell)}
    return sum(plain(name) in names for name in request.columns)


def _plausibility(rows: list[_Row], delimiter: str, request: Request) -> tuple[int, bool, float, bool]:
    """The right delimiter separates the names asked for and leaves few cells that are no numbers."""
    sample = [row for row in rows if not row.comment][-20:]
    filled = sum(bool(cell) for row in sample for cell in row.cells)
    found = max((_names_found(row, request) for row in rows if row.numeric < row.width), default=0)
    splits_numbers = delimiter == request.decimal and not any("," in cell for row in sample for cell in row.cells)
    return found, not splits_numbers, sum(row.numeric for row in sample) / max(filled, 1), _usual_width(rows) > 1


def _header_and_body(source: str, rows: list[_Row], request: Request) -> tuple[_Row | None, list[_Row]]:
    width = _usual_width(rows)

    def below(header: _Row) -> list[_Row]:
        return [row for row in rows if row.number > header.number and not row.comment]

    if request.header is not False:
        # A comment may mention the same names, so a real line wins.
        best = max(_names_found(row, request) for row in rows)
        named = [row for row in rows if best and _names_found(row, request) == best]
        named = [row for row in named if len(row.cells) >= width - 1] or named
        if named:
            header = next((row for row in named if not row.comment), named[-1])
            return header, below(header)

    # A title may hold a number too, but not as many cells as the data.
    first = next((k for k, row in enumerate(rows) if not row.comment and _holds_data(row, width)), len(rows))
    body = [row for row in rows[first:] if not row.comment]
    titles = [row for row in rows[:first] if row.width >= width - 1 and len(row.cells) >= width - 1]
    titles = [row for row in titles if row.width >= width] or titles
    if request.header is False:
        return None, body
    if titles:
        real = [row for row in titles if not row.comment]
        return real[0] if real else titles[-1] if titles[-1].width == width else None, body
    if body and request.header:
        return body[0], body[1:]
    if body and _counts_columns(body[0]) and not any(all(map(str.isdecimal, row.cells)) for row in body[1:]):
        raise ValueError(
            f"{source}, line {body[0].number + 1}: may be a header of column numbers, or data. Say which with "
            f"--no-header or {option('header')}"
        )
    return None, body


def _holds_data(row: _Row, width: int) -> bool:
    missing = sum(map(cells.is_missing, row.cells))
    stamps = sum(bool(re.match(r"\d+[-/:]\d", cell)) for cell in row.cells)
    mostly = 2 * (row.numeric + stamps) >= len(row.cells) - missing
    return mostly and (len(row.cells) >= width or row.numeric + missing == len(row.cells) > 1)


def _counts_columns(row: _Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(filled) > 1 and any(filled == [str(k + first) for k in range(len(filled))] for first in (0, 1))


def _holds_units(row: _Row, channels: list[int]) -> bool:
    """No cell is a number, but for the "1" of a pure ratio, and some channel has text."""
    numbers = any(cells.is_number(cell) and cell != "1" for cell in row.cells)
    text = [k for k, cell in enumerate(row.cells) if not cells.is_missing(cell) and cell != "1"]
    stamped = any(re.match(r"\d+[-/:.]\d", cell) for cell in row.cells)
    return not numbers and not stamped and (len(text) > 1 or (not row.numeric and any(k in channels for k in text)))
