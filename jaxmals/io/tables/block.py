"""The rows at the head of a table, and the block of data among them."""

import collections
import dataclasses
import functools
import itertools
import re
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from jaxmals.io.cells import NOT_AVAILABLE, VALUES, Kind, kind_of
from jaxmals.io.request import MOST_HEADER_LINES

HEAD_LINES = MOST_HEADER_LINES + 100
TAIL_LINES = 10
MARK = r"(?:#+|%+|//)"
# A spreadsheet's #N/A or #DIV/0! is a cell, and so is its ### for a number that is too wide.
_ERROR = rf'(?:{"|".join(NOT_AVAILABLE)}|#[^\s,;|a-z#]+[!?])(?![^\s,;|"])|###+[\t,;|][-\d]'
COMMENT = rf"(?!{_ERROR}){MARK}"
COMMENT_AMONG_LABELS = rf"{MARK}(?!\S)"
_BLOCK_ROWS = 50


@dataclasses.dataclass(frozen=True)
class Row:
    """A comment's `mark` is taken off its first cell, with any space that follows. `codes` stand for no reading.

    `text` is the line as a text file has it.
    """

    line: int
    cells: Sequence[Any]
    mark: str = ""
    codes: Sequence[str] = ()
    text: str = ""

    @functools.cached_property
    def kinds(self) -> list[Kind]:
        words = {code.casefold() for code in self.codes if kind_of(code) is Kind.TEXT}
        return [Kind.MISSING if words and str(cell).casefold() in words else kind_of(cell) for cell in self.cells]

    @property
    def width(self) -> int:
        """The cells up to the last that is filled."""
        return next((k + 1 for k in reversed(range(len(self.cells))) if self.cells[k] not in (None, "")), 0)

    @property
    def has_value(self) -> bool:
        return any(kind in VALUES for kind in self.kinds)

    def kinds_at(self, columns: Iterable[int]) -> list[Kind]:
        return [self.kinds[k] if k < len(self.cells) else Kind.MISSING for k in columns]

    def unmarked(self) -> "Row":
        """The row as it reads if its mark is part of the first cell."""
        return dataclasses.replace(self, cells=[f"{self.mark}{self.cells[0]}".strip(), *self.cells[1:]], mark="")


def make_row(line: int, cells: Sequence[Any], is_comment: bool, codes: Sequence[str], text: str = "") -> Row:
    mark = re.match(rf"{MARK} *", cells[0]) if is_comment else None
    return Row(line, [cells[0][mark.end() :], *cells[1:]] if mark else cells, mark[0] if mark else "", codes, text)


def settle_marks(rows: list[Row]) -> tuple[list[Row], str]:
    """The rows, and the pattern of a comment. Where all the data begin like #1 and #2, the mark is part of a label."""

    def is_attached(row: Row) -> bool:
        return bool(row.mark) and not row.mark.endswith(" ")

    labelled = [row for row in rows if is_attached(row) and row.unmarked().has_value]
    if len(labelled) < 2:
        return rows, COMMENT
    above = [row for row in rows if not row.mark and row.line < labelled[0].line]
    below = [row for row in rows if not row.mark and row.line > labelled[0].line]
    uses = collections.Counter(row.cells[0] for row in rows)
    rivals = [row for row in above[-1:] if row.kinds[0] is not Kind.TEXT or uses[row.cells[0]] > 1] + below
    if any(row.has_value and len(row.cells) >= labelled[-1].width for row in rivals):
        return rows, COMMENT
    return [row.unmarked() if is_attached(row) else row for row in rows], COMMENT_AMONG_LABELS


@dataclasses.dataclass(frozen=True)
class Block:
    """Some rows of data, their usual number of cells, and the kind of each column that holds numbers or times."""

    rows: list[Row]
    width: int
    kinds: dict[int, Kind]

    def misfits(self, row: Row) -> list[int]:
        found = zip(self.kinds, row.kinds_at(self.kinds), strict=True)
        return [k for k, kind in found if kind not in (self.kinds[k], Kind.MISSING)]

    def has_value(self, row: Row) -> bool:
        return any(kind in VALUES for kind in row.kinds_at(self.kinds))

    def admits(self, row: Row) -> bool:
        """Data reach across the columns of values. They may have a flaw, but unlike a title do not begin with one."""
        if row.mark or not self.kinds or len(row.cells) <= max(self.kinds):
            return False
        misfits = self.misfits(row)
        if not self.has_value(row):
            return not misfits and any(row.cells[k] not in (None, "") for k in self.kinds)
        return min(self.kinds) not in misfits and 2 * len(misfits) <= len(self.kinds)


def first_data_row(rows: list[Row], block: Block, trial_comes_first: bool) -> int:
    """Above data that begin with a label, "Gain,20" looks like a row. But labels recur, and a title's word does not."""
    uses = collections.Counter(row.cells[0] for row in rows if not row.mark)
    first = next((k for k, row in enumerate(rows) if block.admits(row)), len(rows))
    for k, row in enumerate(rows[first:], first):
        if block.admits(row) and (row.kinds[0] is not Kind.TEXT or uses[row.cells[0]] > 1):
            words = [other for other in rows[first:k] if not other.mark and set(other.kinds) == {Kind.TEXT}]
            header_between = any(len(other.cells) >= block.width for other in words)
            return k if trial_comes_first or header_between else first
    return first


def with_empty_samples(rows: list[Row], first: int, block: Block) -> int:
    """The first row of data may follow rows that hold its label and nothing else."""

    def is_empty_sample(row: Row) -> bool:
        shares_label = any(cell and cell == other for cell, other in zip(row.cells, rows[first].cells, strict=False))
        only_missing = set(row.kinds_at(block.kinds)) == {Kind.MISSING}
        return not row.mark and len(row.cells) >= block.width and shares_label and only_missing

    return first - len(list(itertools.takewhile(is_empty_sample, reversed(rows[:first])))) if rows[first:] else first


def find_block(rows: list[Row]) -> Block:
    """From the last run of rows with values, since titles stand above the data."""
    upwards = itertools.dropwhile(lambda row: not row.has_value, (row for row in reversed(rows) if not row.mark))
    run: list[Row] = []
    for row in itertools.islice(upwards, _BLOCK_ROWS):
        if row.has_value:
            run.append(row)
        elif len(run) > 1 and Kind.TEXT in row.kinds:
            break
    leading = [row.kinds[0] for row in run]
    if sum(kind in VALUES for kind in leading) > 1 or Kind.TEXT not in leading[:1]:
        run = [row for row in run if row.kinds[0] is not Kind.TEXT]  # Titles, units and totals.
    width = max(statistics.multimode(len(row.cells) for row in run[: max(5, 2 * len(run) // 3)]), default=0)
    kinds = {}
    for k in range(width):
        column = [row.kinds[k] for row in run if k < len(row.cells)]
        values = [kind for kind in column if kind in VALUES]
        if len(values) > 1 or (values and Kind.TEXT not in column):
            kinds[k] = statistics.mode(values)
    return Block(run, width, kinds)
