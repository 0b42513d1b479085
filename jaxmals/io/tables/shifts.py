"""Checks that the cells of a text stand below the right names. A header can fit its rows by chance."""

import itertools
import re

from jaxmals.io.cells import Kind
from jaxmals.io.request import option, shown
from jaxmals.io.tables.header import NOTES, Header, is_unit
from jaxmals.io.tables.layout import Layout
from jaxmals.io.tables.spacing import BRACKETED, WIDE_GAP, bands, has_spare_cell, without_mark

_BY_NUMBER = f"Correct the header, or give {option('states')} and the other columns by number"
_WRITE_NA = "write NA for a missing value"


def check_header(layout: Layout, widest: int, spaced: bool) -> None:
    """`widest` is the most cells that any row has."""
    header = layout.header
    named = [k for name, k in layout.positions.items() if name != str(k + 1)]
    if header is None or not named:
        return
    place = f"{layout.source}, line {header.row.line}"
    reach = max([widest, *(len(row.cells) for row in layout.units)])
    if header.least_width > reach and any(_may_lack_a_column(layout, k) for k in range(max(named))):
        raise ValueError(
            f"{place}: has {len(header.names)} names, but no row has more than {widest} cells. {_BY_NUMBER}"
        )
    if header.aligned:
        return
    if spaced:
        _check_names_of_two_words(place, layout, header, max(named))
    _check_row_labels(place, layout, header, spaced)


def _may_lack_a_column(layout: Layout, k: int) -> bool:
    """A name has a column if it is asked for, or if a state or an input would otherwise stand above words or dates."""
    following = min(position for position in layout.positions.values() if position >= k)
    return following != k and (following not in layout.channels or layout.block.kinds.get(k) is Kind.NUMBER)


def _check_names_of_two_words(place: str, layout: Layout, header: Header, last_named: int) -> None:
    """Two names may be one, if the header then still fits: it has a name to spare, or a cell may hold a space too."""
    block, text, asked = layout.block, without_mark(header.row), set(layout.positions.values())
    spare = len(header.names) > block.width
    only_numbers = all(block.kinds.get(k) is Kind.NUMBER for k in range(last_named, block.width))
    for k, pair in enumerate(map(" ".join, itertools.pairwise(header.names[:last_named]))):
        has_unit = re.fullmatch(BRACKETED, header.names[k + 1])
        if pair not in text or k + 1 in asked or (k in asked and not has_unit):
            continue
        signs = [spare, not only_numbers, bool(has_unit or WIDE_GAP.search(text))]
        doubt = f"{place}: {shown(pair)} may be one name or two, which shifts the columns after it. {_BY_NUMBER}"
        if sum(signs) > 1:
            raise ValueError(doubt)
        if spare or (has_unit and is_unit(has_unit[0][1:-1]) and block.kinds.get(k + 1) is Kind.NUMBER):
            layout.request.warnings.append(f"{doubt}. It is taken for two")
            return


def _check_row_labels(place: str, layout: Layout, header: Header, spaced: bool) -> None:
    """A cell too many is a row label at the start, or a last cell without a name. Quoted row numbers leave no doubt."""
    block, labels = layout.block, [row.cells[0] for row in layout.first_rows]
    numbered = not header.names[0] and all(map(str.isdecimal, labels))
    if numbered or not header.row.cells[0] or not has_spare_cell(header.row, block, spaced):
        return
    doubt = f"{place}: the rows have one cell more than the header, which may be a row label. {_BY_NUMBER}"
    if len(set(labels)) == len(labels):
        if header.names[0] and NOTES.search(header.names[-1]) and block.kinds.get(len(header.names) - 1) is Kind.NUMBER:
            raise ValueError(doubt)
        if 0 not in block.kinds or labels == [str(k + 1) for k in range(len(labels))]:
            taken = "last is taken to be spare" if header.names[0] else "first is taken for a row label"
            layout.request.warnings.append(f"{doubt}. The {taken}")


def check_blank_cells(layout: Layout, body: bytes, some_short: bool) -> None:
    """At fixed widths a blank cell shifts those after it, and a remark at the end may make up their number."""
    rows = list({row.line: row for row in layout.first_rows + layout.sample}.values())
    if len({gap for row in rows for gap in re.findall(r"\s+", row.text.rstrip())}) < 2:
        return  # Cells that are all divided alike are not padded.
    columns = bands(rows)[: 1 + max(layout.positions.values())]
    with_margins = [(max(start - 1, 0), end + 1) for start, end in columns]
    blanks = [rf".{{{start}}} {{{end - start},}}+\S" for start, end in with_margins]
    text = "\n" + body.decode().expandtabs() if some_short else ""
    for k, blank in enumerate(blanks):
        # A first sample that has nothing but a remark passes for a row of units.
        for row in layout.units:
            if len(row.cells) == 1 and not is_unit(row.cells[0]) and re.match(blank, row.text.expandtabs()):
                raise ValueError(f"{layout.source}, line {row.line}: is blank in column {k + 1}; {_WRITE_NA}")
        if found := re.search(f"\n{blank}", text):
            line = layout.first_line + text.count("\n", 0, found.start())
            raise ValueError(f"{layout.source}, line {line}: is blank in column {k + 1}; {_WRITE_NA}")
    # Where every row has all its cells, the spaces may just be untidy.
    odd = [row for row in rows if re.match("|".join(blanks), row.text.expandtabs())]
    if 2 * len(odd) < len(rows):
        layout.warn_of(odd, "is blank where other rows have a cell, and may be shifted. Write NA for a missing value")
