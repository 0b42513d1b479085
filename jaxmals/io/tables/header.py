"""Which line is a table's header. It has to fit the block of data."""

import itertools
import re
from typing import NamedTuple

from jaxmals.io.cells import Kind
from jaxmals.io.names import matches, plain
from jaxmals.io.request import Request, option
from jaxmals.io.tables.block import MARK, Block, Row
from jaxmals.io.tables.spacing import aligned_names, bands, has_spare_cell, joined_names, quoted_labels

_SYMBOL = r"[kMmcµμunh]?(m|s|g|A|V|W|N|Hz|Pa|K|J|l|L|bar|rad|Ω)|°[CF]?|min|h|rpm|psi|ppm"
_SPELLED = r"(?i:deg|sec|volt|amp|count|met[er]{2})\w*"
_UNIT = rf"[\[(].*[\])]|[-=_]+|[%1]|({_SYMBOL}|{_SPELLED})[²³\d]?([/*·^]\w+)*"
# Words that link a sentence. They tell one from a header where only spaces divide the names.
_PROSE = re.compile(rf": | (is|are|was|were|of|the|and|with|for|=|-|in ({_UNIT})) ")
# Loggers name a last column for remarks, and leave it out of the rows that have none.
NOTES = re.compile("comment|komment|note|remark|bemerkung|annotation", re.I)
_REMARKS = re.compile(f"{NOTES.pattern}|event|marker|label|flag|status|message", re.I)


class Header(NamedTuple):
    """`names` need not be the row's cells. They are `aligned` if their places in the line show their columns."""

    row: Row
    names: list[str]
    aligned: bool = False

    @property
    def width(self) -> int:
        """The names, and the empty cells after them."""
        return len(self.names) + len(self.row.cells) - max(self.row.width, 1)

    @property
    def least_width(self) -> int:
        """The cells that a row of data needs for the names to stand above the right ones."""
        remarks = itertools.takewhile(_REMARKS.search, reversed(self.names))
        return len(self.names) - (len(list(remarks)) if all(self.row.cells[: self.row.width]) else 0)

    def fits(self, block: Block) -> bool:
        return self.least_width <= block.width and max(block.kinds, default=0) < self.width

    def n_named(self, request: Request) -> int:
        return len(_wanted(request).intersection(map(plain, self.names)))


def _wanted(request: Request) -> set[str]:
    return {plain(name) for name in request.columns if not name.isdecimal()}


def is_unit(cell: object) -> bool:
    return re.fullmatch(_UNIT, str(cell)) is not None


def _all_units(row: Row) -> bool:
    return all(is_unit(cell) for cell in row.cells if cell)


def is_prose(row: Row) -> bool:
    words = [cell.replace(" ", "_") for cell in row.cells]  # A quoted name is one word.
    return _PROSE.search(" ".join(words) + " ") is not None


def _as_header(row: Row, request: Request) -> Header:
    names = ["" if cell is None else " ".join(str(cell).split("\n")) for cell in row.cells[: row.width]] or [""]
    # NumPy and MATLAB write the header as a comment, but "%time" or "#" can also be a column's name.
    marked = f"{row.mark}{names[0]}".strip()
    bare = re.sub(rf"^{MARK} *", "", marked)
    asked = {plain(name) for name in request.columns}
    return Header(row, [marked if plain(marked) in asked or not bare else bare, *names[1:]])


def _fitted(header: Header, block: Block, ends: list[int] | None, request: Request) -> Header:
    """With a name for each column, where the line's cells are not that. Columns have `ends` if spaces divide them."""
    row, labels = header.row, quoted_labels(block)
    if labels and has_spare_cell(row, block, ends is not None):
        reaches = any(other.width > len(row.cells) for other in block.rows)
        if all(map(str.isdecimal, labels)) or (reaches and 0 not in block.kinds):
            return Header(row, ["", *header.names])
    if not ends or block.width < 2 or '"' in row.text or (row.mark and header.names[0].startswith(row.mark.strip())):
        return header
    if names := aligned_names(row, block, ends):
        return Header(row, names, aligned=True)
    joined = Header(row, joined_names(row, block.width) or header.names)
    # If the words fit too, joining them would put the remarks above numbers.
    as_good = header.fits(block) and block.kinds.get(block.width - 1) is Kind.NUMBER
    return header if as_good and joined.n_named(request) <= header.n_named(request) else joined


def find_header(
    source: str, rows: list[Row], first: int, block: Block, spaced: bool, request: Request
) -> Header | None:
    """`rows[first]` is the first that looks like data. The lines are `spaced` if only spaces divide their cells."""
    if request.header is False:
        return None

    ends = [end for _, end in bands(block.rows)[: block.width]] if spaced else None

    def candidates(rows: list[Row]) -> list[Header]:
        headers = (_as_header(row, request) for row in rows if not (spaced and is_prose(row)))
        return [_fitted(header, block, ends, request) for header in headers]

    def n_named(header: Header) -> int:
        return header.n_named(request)

    above, wanted = candidates(rows[:first]), _wanted(request)
    most = max(map(n_named, above), default=0)
    if most < len(wanted):
        # Titles may look like data, and then the names stand further down.
        texts = (plain(row.mark + " ".join(map(str, row.cells))) for row in rows[first:])
        mentions = [row for row, text in zip(rows[first:], texts, strict=True) if any(name in text for name in wanted)]
        below = max(candidates(mentions), key=n_named, default=None)
        if below and n_named(below) > most:
            return below
    if most:
        return _best_named(source, [header for header in above if n_named(header) == most], block, request)
    if header := _nearest_fitting(above, block, request):
        return header
    if first < len(rows) and request.header:
        return _as_header(rows[first], request)
    if first < len(rows) and _counts_columns(rows[first], rows[first + 1 :]):
        raise ValueError(
            f"{source}, line {rows[first].line}: may be a header of column numbers, or data. Say which with "
            f"--no-header or {option('header')}"
        )
    return None


def _best_named(source: str, named: list[Header], block: Block, request: Request) -> Header:
    """Among lines that hold the requested names. Those that are as good must agree on the columns."""

    def merit(header: Header) -> tuple[bool, ...]:
        return header.fits(block), not block.has_value(header.row), not _all_units(header.row), not header.row.mark

    def positions(header: Header) -> list[list[int]]:
        return [matches(name, header.names) for name in request.columns if not name.isdecimal()]

    best = max(reversed(named), key=merit)
    for rival in named:
        if rival.fits(block) and merit(rival)[:-1] == merit(best)[:-1] and positions(rival) != positions(best):
            lines = " and ".join(map(str, sorted((rival.row.line, best.row.line))))
            doubt = f"{source}: lines {lines} could both be the header, with the names in different columns"
            if merit(rival) == merit(best):
                raise ValueError(
                    f"{doubt}. Give {option('states')} and the other columns by number, or delete one line"
                )
            if rival.row.line > best.row.line:
                request.warnings.append(f"{doubt}. The second is taken for a comment")
    return best


def _nearest_fitting(above: list[Header], block: Block, request: Request) -> Header | None:
    """For columns by number: among the lines of words that stand on the data, or else the comments that do."""

    def is_words(header: Header) -> bool:
        if request.header:
            return Kind.TEXT in header.row.kinds
        return Kind.TEXT in header.row.kinds_at(block.kinds) and not block.has_value(header.row)

    lines = list(itertools.takewhile(is_words, (header for header in reversed(above) if not header.row.mark)))
    comments = filter(is_words, itertools.takewhile(lambda header: header.row.mark, reversed(above)))
    filled = max((row.width for row in block.rows), default=0)
    fitting = [header for header in [*lines, *comments] if header.fits(block) and header.width >= filled]

    def merit(header: Header) -> tuple[int, ...]:
        # A spreadsheet pads a title with empty cells, and a row of units seldom has only unknown ones.
        units = sum(map(is_unit, header.names))
        return not header.row.mark, sum(map(bool, header.names)), not units, len(set(header.names)) - units

    return max(fitting, key=merit, default=None)


def reorders(comment: Row, names: list[str], positions: list[int]) -> bool:
    """Whether a comment lists the columns again, with other names at these positions."""
    cells = [plain(str(cell)) for cell in comment.cells[: comment.width]]
    known = set(map(plain, names)) - {""}
    if cells and cells[0] not in known:  # It may be introduced, as by "columns:", and have a delimiter of its own.
        listed = "\t".join(cells).split(":", 1)[-1].strip()
        cells = [cell.strip() for cell in re.split(r"[\t,;|]" if re.search(r"[\t,;|]", listed) else " +", listed)]
    if len(known.intersection(cells)) < max(2, len(cells) / 2) or is_prose(Row(comment.line, cells)):
        return False
    cells = [""] * (not names[0] and len(cells) < len(names)) + cells
    return (
        len(cells) > max(positions)
        and len(cells) >= len(known) - 1
        and any(cells[k] != plain(names[k]) for k in positions)
    )


def _counts_columns(row: Row, below: list[Row]) -> bool:
    """Whether a row reads 0, 1, 2 or 1, 2, 3, above rows that are not all whole numbers."""

    def words(row: Row) -> list[str]:
        return [str(cell) for cell in row.cells if cell not in (None, "")]

    counts = any(words(row) == [str(k + start) for k in range(len(words(row)))] for start in (0, 1))
    whole = (all(map(str.isdecimal, words(other))) for other in below if not other.mark)
    return counts and len(words(row)) > 1 and not any(whole)
