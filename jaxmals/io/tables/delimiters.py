"""Dividing the first lines of a text into cells, and choosing the delimiter that does it best."""

import csv
import dataclasses
import re
from typing import NamedTuple

from jaxmals.io.cells import NUMBER, VALUES, Kind, kind_of
from jaxmals.io.request import MOST_COLUMNS, Request, option
from jaxmals.io.tables.block import COMMENT, HEAD_LINES, MARK, Row, find_block, make_row, settle_marks
from jaxmals.io.tables.layout import Layout, find_layout

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_HEAD_BYTES = 2**22
_MOST_LINES_IN_A_CELL = 20
# A line that no decimal mark or thousands separator makes one number.
_TWO_NUMBERS = rb"(?m)^-?(\d+,(-\d|(?!\d{3}\.)\d+\.\d)|\d+\.(?!\d{3},)\d+,-?\d)"


def comment_start(comment: str, delimiter: str) -> str:
    """The pattern at the start of a comment line. A spreadsheet may have put it in quotes."""
    indent = " *" if delimiter == "\t" else r"[ \t]*"
    return rf'{indent}(?:{comment}|"{MARK} )'


def split_line(number: int, text: str, delimiter: str, request: Request) -> Row:
    is_comment = re.match(comment_start(COMMENT, delimiter), text) is not None
    line = text.replace("\t", " ").strip() if delimiter == WHITESPACE else text
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        parts = line.split(delimiter)
    cells = [part.strip() for part in parts[: MOST_COLUMNS + 1]] or [""]
    row = make_row(number, cells, is_comment, request.missing, text)
    if row.mark and delimiter == WHITESPACE and not row.cells[0]:
        return dataclasses.replace(row, cells=row.cells[1:] or [""], mark=f"{row.mark} ")
    return row


def _split(lines: list[str], delimiter: str, request: Request) -> list[Row]:
    rows, k = [], 0
    while k < len(lines):
        count = 1
        if lines[k].count('"') % 2 and not re.match(rf"\s*{MARK}\s", lines[k]):
            count = _lines_in_record(lines[k : k + _MOST_LINES_IN_A_CELL], delimiter)
        rows.append(split_line(k + 1, "\n".join(lines[k : k + count]), delimiter, request))
        k += count
    return [row for row in rows if row.width]


def _lines_in_record(lines: list[str], delimiter: str) -> int:
    """A quoted cell may run over several lines. A quotation mark that is not properly closed is just a character."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(reader)
    except csv.Error:
        return 1
    return reader.line_num


def text_layout(source: str, text: bytes, request: Request) -> tuple[str, Layout]:
    """The delimiter, and the layout that it gives."""
    head = text[:_HEAD_BYTES].decode(errors="ignore")
    lines = head.split("\n", HEAD_LINES)[:HEAD_LINES]
    if len(text) > _HEAD_BYTES and 1 < len(lines) < HEAD_LINES:
        lines.pop()  # It was cut.
    if not text.strip():
        raise ValueError(f"{source}: is empty. Export the data again, or leave this file out")
    delimiters = [mark for mark in _DELIMITERS if mark in ("\t", WHITESPACE) or any(mark in line for line in lines)]
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0]):
        delimiters, lines[0] = [declared[1]], ""
    splits = {mark: _split(lines, mark, request) for mark in delimiters}
    merits = {mark: _merit(splits[mark], mark, request) for mark in delimiters}
    delimiter = max(merits, key=merits.__getitem__)
    layout = find_layout(source, splits[delimiter], request, delimiter == WHITESPACE)
    if delimiter == "," and not declared and request.decimal is None and not layout.header:
        _check_decimal_commas(layout, text, spaces_as_good=merits[WHITESPACE] == merits[","])
    return delimiter, layout


class _Merit(NamedTuple):
    """How well a delimiter divides the lines, with the weightiest point first."""

    finds_values: bool
    spares_decimal_mark: bool
    finds_names: bool
    is_clean: bool
    is_wide: bool
    finds_channels: bool
    divides_every_row: bool
    skips_nothing: bool


def _merit(rows: list[Row], delimiter: str, request: Request) -> _Merit:
    try:
        layout = find_layout("", rows, request.on_trial(), delimiter == WHITESPACE)
    except ValueError:
        layout = None
    rows, _ = settle_marks(rows)
    block = layout.block if layout else find_block(rows)
    data = [row for row in rows if layout and row.line >= layout.first_line and not row.mark]
    by_name = not all(name.isdecimal() for name in request.columns)
    flawed = [row for row in block.rows if len(row.cells) != block.width or _is_stuck(row, delimiter)]
    return _Merit(
        finds_values=bool(block.kinds),
        spares_decimal_mark=delimiter != request.decimal
        or any("," in cell for row in block.rows for cell in row.cells),
        finds_names=bool(by_name and block.width > 1 and layout and layout.header and layout.header.fits(block)),
        is_clean=2 * len(flawed) <= len(block.rows),
        is_wide=block.width > 1,
        finds_channels=bool(layout and all(block.kinds.get(k) is Kind.NUMBER for k in layout.channels)),
        divides_every_row=bool(data) and all(len(row.cells) > 1 for row in data),
        skips_nothing=not by_name and len(data) == len(rows),
    )


def _is_stuck(row: Row, delimiter: str) -> bool:
    """Whether a cell of the row still holds what another delimiter would have divided."""
    if delimiter == "," and re.search(
        r'(^"[^"]*|\s"[^",]*|\w "[^"]*)" +[-\w]|\d,\d+([eE][-+]?\d+)? +(?!days?\b)[-\w"#]', row.text.partition("\n")[0]
    ):
        return True  # A quoted cell or the digits after a decimal comma, then a space and the next cell.
    words = [cell for cell, kind in zip(row.cells, row.kinds, strict=True) if kind is Kind.TEXT]
    holds_value = any(kind_of(piece) in VALUES for cell in words for piece in re.split("[\t;|,]", cell))
    return holds_value or any(Kind.TEXT not in map(kind_of, cell.split()) for cell in words)


def _check_decimal_commas(layout: Layout, text: bytes, spaces_as_good: bool) -> None:
    """Between whole numbers, as in 1,5 or A 1,5, a comma may divide two cells or be a decimal mark."""
    rows = layout.sample
    after_label = spaces_as_good and all(re.search(r" -?\d+$", row.cells[0]) for row in rows)
    one_number_each = all(NUMBER.fullmatch(",".join(row.cells)) and "." not in row.cells[0] for row in rows)
    only_first = one_number_each and layout.block.width == 2 and set(layout.positions.values()) == {0}
    if after_label or (only_first and not re.search(_TWO_NUMBERS, text.split(b"\n", layout.first_line - 1)[-1])):
        raise ValueError(
            f"{layout.source}: its commas may divide columns or be decimal marks. Name the decimal mark with "
            f"{option('decimal')}"
        )
