"""The role of each line at the head of a table: title, header, units, comment or data."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmals._core.text import counted
from jaxmals.io.cells import VALUES, Kind, decimal_mark, grouped
from jaxmals.io.columns import Column, Table
from jaxmals.io.names import locate_columns
from jaxmals.io.request import MOST_COLUMNS, MOST_HEADER_LINES, Request, option, shown
from jaxmals.io.tables.block import Block, Row, find_block, first_data_row, settle_marks, with_empty_samples
from jaxmals.io.tables.header import Header, find_header, is_unit, reorders


@dataclasses.dataclass(frozen=True)
class Layout:
    """`names` has an entry for each column, empty without a header. `head` is all that stands above the data.

    `comment` is the pattern that begins one.
    """

    source: str
    request: Request
    block: Block
    header: Header | None
    names: list[str]
    positions: dict[str, int]
    head: list[Row]
    units: list[Row]
    first_rows: list[Row]
    comment: str

    @property
    def first_line(self) -> int:
        return self.first_rows[0].line

    @property
    def channels(self) -> list[int]:
        return [self.positions[name] for name in self.request.channels]

    @property
    def sample(self) -> list[Row]:
        """Some rows of data."""
        return [row for row in self.block.rows if row.line >= self.first_line]

    @property
    def date_column(self) -> int | None:
        """Spaces divide a date from its clock time, and then only the second has a name."""
        k = self.positions.get(self.request.time or "", 0)
        stamps = self.block.kinds.get(k) is self.block.kinds.get(k - 1) is Kind.STAMP
        return k - 1 if stamps and self.header and self.header.aligned and not self.names[k - 1] else None

    def could_be_data(self, row: Row, labelled: bool = False) -> bool:
        """Whether a row would be a sample. The first cell of a `labelled` row may be any word."""
        kinds = row.kinds_at(self.channels)
        reaches = len(row.cells) >= self.block.width or row.kinds[0] in VALUES
        flawless = set(self.block.misfits(row)) <= ({0} if labelled else set())
        return Kind.NUMBER in kinds and reaches and flawless

    def warn_of(self, rows: list[Row], treatment: str) -> None:
        if rows:
            more = f" (and {counted(len(rows) - 1, 'more line')})" if len(rows) > 1 else ""
            self.request.warnings.append(f"{self.source}, line {rows[0].line}{more}: {treatment}")

    def refuse_other_headers(self, rows: Iterable[Row]) -> None:
        """`rows` have data between them and the header."""
        for row in rows if self.header else ():
            if reorders(row, self.names, list(self.positions.values())):
                raise ValueError(
                    f"{self.source}, line {row.line}: looks like a second header, with the names in other columns. "
                    "Split the file there, or delete the line if the columns stay as they were"
                )

    def account_for_comments(self, comments: list[Row]) -> None:
        self.refuse_other_headers(row for row in comments if row.line > self.first_line)

        def is_doubtful(row: Row) -> bool:
            numbered = not row.mark.endswith(" ") and str(row.cells[0]).isdecimal()  # A label such as #1.
            # A word in capitals may be a spreadsheet's error in a language that is not known here.
            fits = self.could_be_data(row, labelled=str(row.cells[0]).isupper())
            return fits or (numbered and Kind.NUMBER in row.kinds[1:])

        self.warn_of(
            list(filter(is_doubtful, comments)),
            "could be data, but is skipped as a comment. If it is data, remove the mark or quote the cell",
        )

    def account_for_labels(self, rows: Iterable[Row]) -> None:
        """Rows such as "mean,1.5" at either end of the data."""
        lead = min(self.block.kinds, default=None)
        if lead is not None and lead not in self.positions.values():
            self.warn_of(
                [row for row in rows if row.kinds_at([lead]) == [Kind.TEXT] and not row.mark],
                "begins with a word, unlike the other rows, and is read as data. Delete it if it is a title or total",
            )

    def account_for_tail(self, rows: list[Row]) -> None:
        """The last rows that are not blank. Totals have a word for a label, or none where all other rows have one."""
        self.account_for_labels(rows)
        lead = next((k for k, cell in enumerate(self.first_rows[0].cells) if cell not in (None, "")), 0)

        def lacks_label(row: Row) -> bool:
            indented = row.text.startswith(" ") and not any(other.text.startswith(" ") for other in self.first_rows[:3])
            return row.cells[lead : lead + 1] in ([None], [""]) or (indented and len(row.cells) < self.block.width)

        last = list(itertools.takewhile(lacks_label, reversed(rows)))[::-1]
        if last and lead not in self.positions.values():
            above = [row for row in self.first_rows + rows if row.line < last[0].line]
            self.warn_of(
                [] if any(map(lacks_label, above)) else last,
                "begins with an empty cell, unlike the other rows, and is read as data. Delete it if it is a total",
            )

    def account_for_blanks(self, lines: pd.Index, filled: Bool[np.ndarray, " lines"], cut: np.ndarray | bool) -> None:
        """Lines that are `cut` into cells, all of them empty, may be missing samples."""
        hollow = cut & ~filled & np.logical_or.accumulate(filled[::-1])[::-1]
        if hollow.any() and self.request.time is None and self.request.trial is None:
            self.request.warnings.append(
                f"{self.source}, line {lines[hollow.argmax()]}: has only empty cells and is skipped as blank, so the "
                f"rows around it count as consecutive. If it is a missing sample, write NA or give the {option('time')}"
            )

    def decimal(self, semicolons: bool = False) -> str | None:
        """The mark that the requested columns reveal, or else the others."""
        request, rows = self.request, self.first_rows + self.sample
        numeric = [k for name, k in self.positions.items() if name != request.trial]
        own = [row.cells[k] for row in rows for k in numeric if k < len(row.cells)]
        own = [cell for cell in own if isinstance(cell, str) and cell not in request.missing]
        if mark := request.decimal or decimal_mark(own):
            return mark
        mark = decimal_mark(row.cells[k] for row in rows for k in self.block.kinds if k < len(row.cells))
        if mark == "," or (semicolons and not mark and any(re.fullmatch(grouped(","), cell) for cell in own)):
            if dotted := [cell for cell in own if re.fullmatch(grouped("."), cell)]:
                raise ValueError(
                    f"{self.source}: {shown(dotted[0])} may have a decimal point or a thousands separator. Name the "
                    f"mark with {option('decimal')}"
                )
            return ","
        return None

    def _refuse_headers_of_skipped_rows(self) -> None:
        """Not among the checks of `find_layout`, where a refusal would only favour another delimiter."""
        own = self.header.row.line if self.header else 0
        samples = [row.line for row in self.head if row.has_value and len(row.cells) >= self.block.width]
        self.refuse_other_headers(
            row for row in self.head if any(row.line < k < own or own < k < row.line for k in samples)
        )

    def _refuse_skipped_table(self) -> None:
        """Without a header, nothing says that the last block of data is the one that is meant."""
        wide = [row for row in self.head if not row.mark and len(row.cells) >= self.block.width]
        others = [row for row in wide if sum(kind in VALUES for kind in row.kinds) > 1]
        # The lines of a title begin with different words, and those of a table with a value or a label that recurs.
        leads = collections.Counter(None if row.kinds[0] in VALUES else row.cells[0] for row in others)
        if self.header is None and max(leads.values(), default=0) > 2:
            raise ValueError(
                f"{self.source}: lines {others[0].line} to {others[-1].line} look like data too, with other columns "
                f"than those from line {self.first_line} on. Split the file, or put # before the lines to skip"
            )

    def table(self, cells: pd.DataFrame, decimal: str | None) -> Table:
        """`cells` has the columns under their positions, and the rows under their lines."""
        self._refuse_headers_of_skipped_rows()
        self._refuse_skipped_table()
        if (date := self.date_column) is not None:
            cells = cells.copy()
            cells[date + 1] = cells[date] + " " + cells[date + 1]
        columns = {
            wanted: Column(self.source, self.names[k] or f"column {k + 1}", cells[k], decimal=decimal)
            for wanted, k in self.positions.items()
        }
        return Table(self.source, columns, self.header.row.line if self.header else None)


def find_layout(source: str, rows: list[Row], request: Request, spaced: bool = False) -> Layout:
    """From the first rows that are not blank."""
    rows, comment = settle_marks(rows)
    if any(row.width > MOST_COLUMNS for row in rows):
        raise ValueError(f"{source}: has more than {MOST_COLUMNS:,} columns, the limit. Write one row for each sample")
    block = find_block(rows)
    first = with_empty_samples(rows, first_data_row(rows, block, trial_comes_first=request.trial == "1"), block)
    header = find_header(source, rows, first, block, spaced, request)
    start = rows.index(header.row) if header else first
    body = [row for row in rows[start + bool(header) :] if not row.mark]
    if not body:
        raise ValueError(
            f"{source}: has no rows of data outside comments, within the limit of {MOST_HEADER_LINES:,} lines above "
            "the data. If it is truncated, export it again; otherwise shorten its head"
        )
    names = header.names if header else []
    if header and header.aligned and not names[0] and body[0].kinds == [Kind.TEXT] and len(body) > 1:
        # pandas prints the name of an index on a line of its own.
        k = next(k for k, name in enumerate(names) if name) - 1
        names, body = [*names[:k], body[0].cells[0], *names[k + 1 :]], body[1:]
    # Columns without a name count where the header has a cell for them, and the rows agree.
    if not header or header.width == block.width:
        names = names + [""] * (block.width - len(names))
    positions = locate_columns(source, names, request)

    checked = {*block.kinds, *(positions[name] for name in request.channels)}
    n_units = next((k for k, row in enumerate(body) if not _holds_units(row, block, checked)), 0) if header else 0
    units, data = body[:n_units], body[n_units:]
    head = [row for row in rows if row.line < data[0].line]
    layout = Layout(source, request, block, header, names, positions, head, units, data[:100], comment)
    _account_for_head(layout, head[:start], head[start + 1 :])
    layout.account_for_labels(row for row in rows[:first] if row.line >= layout.first_line)
    if header is None:
        _account_for_first_row(layout, body)
    return layout


def _holds_units(row: Row, block: Block, columns: set[int]) -> bool:
    """Words where the data have values, and no value but the "1" of a pure ratio."""
    cells = [(row.cells[k], row.kinds[k]) for k in columns if k < len(row.cells)]
    values = [str(cell) for cell, kind in cells if kind in VALUES]
    words = [row.cells[k] for k in block.misfits(row) if row.kinds[k] is Kind.TEXT]
    # One word beside a 1 is a sample with a flaw, unless the word is a known unit.
    return set(values) <= {"1"} and bool(words) and (not values or len(words) > 1 or is_unit(words[0]))


def _account_for_first_row(layout: Layout, body: list[Row]) -> None:
    """Without a header, a title such as "1000,Hz" may pass for data."""
    first, labels = body[0], [row.cells[0] for row in body]
    # A spreadsheet's error, which begins with #, is common in the first row of a column of differences.
    words = [k for k in layout.block.misfits(first) if not str(first.cells[k]).startswith("#")]
    lone_label = first.kinds[0] is Kind.TEXT and labels.count(labels[0]) == 1 and len(set(labels)) < len(labels)
    if words or lone_label:
        layout.warn_of([first], "has a word unlike the other rows, and is read as data. Delete it if it is a title")


def _account_for_head(layout: Layout, titles: list[Row], below_header: list[Row]) -> None:
    def is_doubtful(title: Row) -> bool:
        all_numbers = set(title.kinds) - {Kind.MISSING} == {Kind.NUMBER}
        return all_numbers or layout.could_be_data(title, labelled=layout.header is None)

    layout.warn_of(
        [row for row in titles if not row.mark and is_doubtful(row)],
        "could be data, but is skipped as a title. Correct it if it is data, or else put # before it",
    )
    layout.account_for_comments([row for row in (below_header if layout.header else titles) if row.mark])
    for row in layout.units:
        words = {row.cells[k] for k in layout.block.misfits(row)}
        is_one_code = len(words) == 1 and not is_unit(*words)
        if is_one_code or set(row.kinds_at(layout.positions.values())) == {Kind.NUMBER}:
            layout.warn_of(
                [row], f"could be data, but is skipped as units. A code for no reading needs {option('missing')}"
            )
        else:
            layout.request.notes.append(f"{layout.source}: line {row.line} was taken for a row of units")
