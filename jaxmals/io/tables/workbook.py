"""The requested columns of a workbook's sheets. Their cells keep their types."""

import collections
import contextlib
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd

from jaxmals.io.columns import Table
from jaxmals.io.names import check_distinct, find
from jaxmals.io.request import Request, check_size, opening, option, shown
from jaxmals.io.tables.block import COMMENT, HEAD_LINES, TAIL_LINES, Row, make_row
from jaxmals.io.tables.layout import Layout, find_layout
from jaxmals.io.tables.sheet_markup import Place, read_markup

_MOST_ROWS = 2**20


def workbook_tables(path: Path, request: Request) -> list[Table]:
    """The sheets asked for, or else the only one that has the columns."""
    with opening(path, "an xlsx workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are about styles and extensions, not values.
        # Read-only sheets are streamed, so a stray cell in a far corner costs no memory.
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        titles = [sheet.title for sheet in sheets]
        named = {name: sheets[find(str(path), name, titles, "sheet")] for name in request.sheets}
        check_distinct(str(path), {name: f"the sheet {shown(sheet.title)}" for name, sheet in named.items()})
        return [_table(path, sheet, request) for sheet in named.values() or [_only_sheet(path, sheets, request)]]


def _table(path: Path, sheet: Any, request: Request) -> Table:
    merged, uncalculated = read_markup(sheet)
    head = _head(sheet, request, merged if request.trial else {})
    layout = find_layout(f"{path}, sheet {shown(sheet.title)}", head, request)
    top = layout.header.row.line + 1 if layout.header else layout.first_line
    for line, k in uncalculated:
        if line >= top and k in layout.positions.values():
            raise ValueError(
                f"{layout.source}, line {line}, column {shown(layout.names[k] or k + 1)}: holds a formula that was "
                "never calculated. Open the workbook in a spreadsheet program, and save it"
            )
    # A label holds for all the rows that it spans. A reading was taken once.
    labels = {place: end for place, end in merged.items() if place[1] == layout.positions.get(request.trial or "")}
    return layout.table(_body(sheet, layout, labels), layout.decimal())


def _unmerged(
    rows: Iterable[Sequence[Any]], first: int, merged: dict[Place, int]
) -> Iterator[tuple[int, Sequence[Any]]]:
    """Each row's line and values, with the value of a merged cell in all of its rows that are not blank."""
    held: dict[int, tuple[int, Any]] = {}
    for line, values in enumerate(rows, first):
        if merged and any(value is not None for value in values):
            held |= {k: (merged[line, k], value) for k, value in enumerate(values) if (line, k) in merged}
            values = [held[k][1] if k in held and line <= held[k][0] else value for k, value in enumerate(values)]
        yield line, values


def _only_sheet(path: Path, sheets: list[Any], request: Request) -> Any:
    if len(sheets) == 1:
        return sheets[0]
    filled, fitting = [], []
    for sheet in sheets:
        if head := _head(sheet, request, {}):
            filled.append(sheet)
            with contextlib.suppress(ValueError):
                find_layout("", head, request.on_trial())
                fitting.append(sheet)
    if len(fitting) > 1:
        raise ValueError(
            f"{path}: the sheets {', '.join(shown(sheet.title) for sheet in fitting)} all have the columns. Name those "
            f"to read with {option('sheet')}"
        )
    return (fitting or filled or sheets)[0]


def _as_row(line: int, values: Sequence[Any], comment: str, request: Request) -> Row:
    cells = [(" ".join(cell.split()) or None) if isinstance(cell, str) else cell for cell in values]
    is_comment = isinstance(cells[0], str) and re.match(comment, cells[0]) is not None
    return make_row(line, cells, is_comment, request.missing)


def _head(sheet: Any, request: Request, merged: dict[Place, int]) -> list[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong extent, which would cut the data short.
    numbered = _unmerged(itertools.islice(sheet.iter_rows(values_only=True), HEAD_LINES), 1, merged)
    filled = {line: values[: Row(line, values).width] for line, values in numbered}
    width = max(map(len, filled.values()), default=0)
    rows = [
        _as_row(line, [*cells, *[None] * (width - len(cells))], COMMENT, request)
        for line, cells in filled.items()
        if cells
    ]
    return [row for row in rows if row.width]


def _rows(sheet: Any, layout: Layout, merged: dict[Place, int]) -> Iterator[Row]:
    """The rows of the table that are not blank. Cells to the right of its last name are notes."""
    width = max(len(layout.header.names if layout.header else layout.names), 1 + max(layout.positions.values()))
    previous = None
    rows = sheet.iter_rows(layout.first_line, max_col=width, values_only=True)
    for line, values in _unmerged(rows, layout.first_line, merged):
        if line > _MOST_ROWS:
            raise ValueError(f"{layout.source}: goes beyond a sheet's limit of {_MOST_ROWS:,} rows. Export it again")
        # The rows that a sheet leaves out are all one tuple, which need not be searched again.
        if values is not previous and (row := _as_row(line, values, layout.comment, layout.request)).width:
            yield row
        previous = values


def _body(sheet: Any, layout: Layout, merged: dict[Place, int]) -> pd.DataFrame:
    positions = list(layout.positions.values())
    data, comments = {}, []
    tail: collections.deque[Row] = collections.deque(maxlen=TAIL_LINES)
    for row in _rows(sheet, layout, merged):
        if row.mark:
            comments.append(row)
        else:
            data[row.line] = [row.cells[k] for k in positions]
            tail.append(row)
            check_size(layout.source, len(data) * len(layout.channels))
    layout.account_for_comments(comments)
    layout.account_for_tail(list(tail))
    lines = pd.RangeIndex(layout.first_line, max(data, default=0) + 1).difference([row.line for row in comments])
    layout.account_for_blanks(lines, np.isin(lines, list(data)), cut=True)
    return pd.DataFrame(list(data.values()), list(data), positions, dtype=object)
