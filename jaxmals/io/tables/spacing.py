"""What the spaces and quotation marks of a line show about its columns."""

import itertools
import re

from jaxmals.io.cells import Kind
from jaxmals.io.tables.block import MARK, Block, Row

BRACKETED = r"[(\[][^)\]]*[)\]](?!\S)"
WIDE_GAP = re.compile(r"\S(?:\s\s+|\t)\S")


def bands(rows: list[Row]) -> list[tuple[int, int]]:
    """The stretches of a line in which any of these rows has a character. At fixed widths, they are the columns."""
    stacks = itertools.zip_longest(*(row.text.expandtabs() for row in rows), fillvalue=" ")
    covered = "".join(" " if set(stack) == {" "} else "x" for stack in stacks)
    return [band.span() for band in re.finditer("x+", covered)]


def without_mark(row: Row) -> str:
    """The line with spaces in place of a comment's mark, so that the rest stays where it is."""
    return re.sub(rf"^\s*{MARK}", lambda mark: " " * len(mark[0]), row.text) if row.mark else row.text


def aligned_names(row: Row, block: Block, ends: list[int]) -> list[str] | None:
    """The names, if each ends just where a column does, as pandas and R print them."""
    text = without_mark(row).expandtabs()
    if len(ends) != block.width:
        return None
    names = [text[start:end].strip() for start, end in itertools.pairwise([0, *ends])]
    for k, (name, end) in enumerate(zip(names, ends, strict=True)):
        flush = re.match(r"\S(?!\S)", text[end - 1 :]) and not WIDE_GAP.search(name)
        # Row labels have no name, and neither has the date before a clock time.
        if not (flush if name else (k == 0 and not row.mark) or block.kinds.get(k) is Kind.STAMP):
            return None
    # Names with single spaces between them can end in the right places by chance.
    indented = text.startswith(" ") and (len(row.cells) != block.width or not any(names[:-1]))
    return names + text[ends[-1] :].split() if names[-1] and (indented or WIDE_GAP.search(text)) else None


def joined_names(row: Row, width: int) -> list[str] | None:
    """The names, if wider gaps divide them than their words, or if units follow them, and enough names are left."""
    readings = (re.findall(rf"{name}(?:\s+{BRACKETED})?", without_mark(row)) for name in (r"\S+(?: \S+)*", r"\S+"))
    return next((names for names in readings if width <= len(names) < len(row.cells)), None)


def has_spare_cell(header: Row, block: Block, spaced: bool) -> bool:
    """Whether every row has one cell more than the header. Between spaces, an empty last cell leaves a space."""

    def count(row: Row) -> int:
        return len(row.cells) + (spaced and row.text.endswith(" "))

    return len(block.rows) > 1 and all(count(row) == count(header) + 1 for row in block.rows)


def quoted_labels(block: Block) -> list[str]:
    """The first cells, if they are written as R writes row names: all different, and quoted where numbers are not."""
    labels = [row.cells[0] for row in block.rows]
    quoted = all(row.text.startswith('"') and row.text.count('"') < 2 * row.width for row in block.rows)
    return labels if quoted and len(set(labels)) == len(labels) and block.kinds.get(0) is not Kind.STAMP else []
