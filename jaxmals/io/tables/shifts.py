"""Checks that the cells of a text stand below the right names. A header can fit its rows by chance."""

import itertools
import re

from jaxmals.io.cells import Kind
from jaxmals.io.request import option, shown
from jaxmals.io.tables.header import Header
from jaxmals.io.tables.layout import Layout
from jaxmals.io.tables.spacing import BRACKETED, WIDE_GAP, bands, has_spare_cell, quoted_labels, without_mark

_BY_NUMBER = f"Correct the header, or give {option('states')} and the other columns by number"


def check_header(layout: Layout, widest: int, spaced: bool) -> None:
    """`widest` is the most cells that any row has."""
    header, asked = layout.header, set(layout.positions.values())
    named = [k for name, k in layout.positions.items() if name != str(k + 1)]
    if header is None or not named:
        return
    place = f"{layout.source}, line {header.row.line}"
    # Any name may be one without a column, except those that are asked for.
    unasked = set(range(max(named))) - asked
    if unasked and header.least_width > max([widest, *(len(row.cells) for row in layout.units)]):
        raise ValueError(
            f"{place}: has {len(header.names)} names, but no row has more than {widest} cells. {_BY_NUMBER}"
        )
    if header.aligned:
        return
    if spaced:
        _check_names_of_two_words(place, layout, header, max(named))
    _check_row_labels(place, layout, header, spaced)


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
        if spare:
            layout.request.warnings.append(f"{doubt}. It is taken for two")
            return


def _check_row_labels(place: str, layout: Layout, header: Header, spaced: bool) -> None:
    """A cell too many is a row label at the start, or a last cell without a name. Quoted row numbers leave no doubt."""
    labels = quoted_labels(layout.block)
    counted = all(row.cells[0] == str(k) for k, row in enumerate(layout.first_rows, 1))
    doubtful = not all(map(str.isdecimal, labels)) if labels else counted
    if doubtful and header.row.cells[0] and has_spare_cell(header.row, layout.block, spaced):
        taken = "last is taken to be spare" if header.names[0] else "first is taken for a row label"
        layout.request.warnings.append(
            f"{place}: the rows have one cell more than the header, and the {taken}. If that is wrong, the columns "
            f"are shifted. {_BY_NUMBER}"
        )


def check_blank_cells(layout: Layout, body: bytes) -> None:
    """At fixed widths a blank cell shifts those after it, and their number need not show it."""
    rows = layout.first_rows + layout.sample
    if len({gap for row in rows for gap in re.findall(r"\s+", row.text.rstrip())}) < 2:
        return  # Cells that are all divided alike are not padded.
    text = "\n" + body.decode().expandtabs()
    for k, (start, end) in enumerate(bands(rows)[: 1 + max(layout.positions.values())]):
        if blank := re.search(rf"\n.{{{start}}} {{{end - start},}}+\S", text):
            line = layout.first_line + text.count("\n", 0, blank.start())
            raise ValueError(f"{layout.source}, line {line}: is blank in column {k + 1}; write NA for a missing value")
