"""Dividing the first lines of a text into cells, and choosing the delimiter that does it best."""

import csv
import dataclasses
import re

from jaxmals.io.cells import NUMBER, VALUES, Kind, kind_of
from jaxmals.io.request import MOST_COLUMNS, Request, option
from jaxmals.io.tables.block import COMMENT, HEAD_LINES, MARK, Block, Row, find_block, make_row
from jaxmals.io.tables.layout import Layout, find_layout

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_HEAD_BYTES = 2**22
_MOST_LINES_IN_A_CELL = 20


def comment_start(comment: str, delimiter: str) -> str:
    """The pattern at the start of a comment line. A spreadsheet may have put it in quotes."""
    indent = " *" if delimiter == "\t" else r"[ \t]*"
    return rf'{indent}(?:{comment}|"{MARK} )'


def split_line(number: int, line: str, delimiter: str, request: Request) -> Row:
    is_comment = re.match(comment_start(COMMENT, delimiter), line) is not None
    line = line.replace("\t", " ").strip() if delimiter == WHITESPACE else line
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        parts = line.split(delimiter)
    cells = [part.strip() for part in parts[: MOST_COLUMNS + 1]] or [""]
    row = make_row(number, cells, is_comment, request.missing)
    if row.mark and delimiter == WHITESPACE and not row.cells[0]:
        return dataclasses.replace(row, cells=row.cells[1:] or [""], mark=f"{row.mark} ")
    return row


def _split(lines: list[str], delimiter: str, request: Request) -> list[Row]:
    rows, k = [], 0
    while k < len(lines):
        count = 1
        if lines[k].count('"') % 2 and not re.match(rf"\s*{COMMENT}", lines[k]):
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
    delimiters = [mark for mark in _DELIMITERS if mark in ("\t", WHITESPACE) or any(mark in line for line in lines)]
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0]):
        delimiters, lines[0] = [declared[1]], ""
    splits = {mark: _split(lines, mark, request) for mark in delimiters}
    delimiter = max(splits, key=lambda mark: _merit(splits[mark], mark, request))
    if not splits[delimiter] and not text.strip():
        raise ValueError(f"{source}: is empty. Export the data again, or leave this file out")
    layout = find_layout(source, splits[delimiter], request, delimiter == WHITESPACE)
    if delimiter == "," and not declared:
        _check_single_column(layout, splits[delimiter])
    return delimiter, layout


def _merit(rows: list[Row], delimiter: str, request: Request) -> tuple[bool, ...]:
    """The right delimiter gives a header that fits, and leaves no value stuck to its neighbour."""
    try:
        layout = find_layout("", rows, request.on_trial(), delimiter == WHITESPACE)
    except ValueError:
        layout = None
    block = layout.block if layout else find_block(rows)
    fits = bool(layout and layout.header and layout.header.fits(block))
    by_name = not all(name.isdecimal() for name in request.columns)
    splits_numbers = delimiter == request.decimal and not any("," in cell for row in block.rows for cell in row.cells)
    is_wide = block.width > 1
    return (
        bool(block.kinds),
        not splits_numbers,
        fits and by_name and is_wide,
        _is_clean(block, delimiter),
        is_wide,
        fits,
    )


def _is_clean(block: Block, delimiter: str) -> bool:
    def is_stuck(cell: str, kind: Kind) -> bool:
        if delimiter == "," and kind is not Kind.STAMP and re.match(r"\d+\s+\S", cell):
            return True  # The digits after a decimal comma, and the next cell.
        if kind is not Kind.TEXT:
            return False
        pieces, words = re.split("[\t;|,]", cell), cell.split()
        return any(kind_of(piece) in VALUES for piece in pieces) or all(
            kind_of(word) is not Kind.TEXT for word in words
        )

    flawed = [len(row.cells) != block.width or any(map(is_stuck, row.cells, row.kinds)) for row in block.rows]
    return 2 * sum(flawed) <= len(flawed)


def _check_single_column(layout: Layout, rows: list[Row]) -> None:
    """Lines such as 1,5 are two columns, or one with decimal commas."""
    request, data = layout.request, [row for row in rows if row.line >= layout.first_line and not row.mark]
    if layout.header or request.decimal or max(layout.positions.values()) > 0 or layout.block.width != 2:
        return
    if all(NUMBER.fullmatch(",".join(row.cells)) and "." not in row.cells[0] for row in data if row.has_value):
        doubt = f"{layout.source}: may have two columns, or one with decimal commas"
        if any(len(row.cells) == 1 for row in rows if not row.mark):
            raise ValueError(f"{doubt}. Name the mark with {option('decimal')}")
        request.warnings.append(f"{doubt}, and is read as two. Name the mark with {option('decimal')}")
