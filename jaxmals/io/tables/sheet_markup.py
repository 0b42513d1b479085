"""What openpyxl's stream of values leaves out: merged cells, and formulas that were never calculated."""

import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

# A line counted from 1, and a column from 0.
Place = tuple[int, int]


class Markup(NamedTuple):
    """`merged` leads from the first cell of each merged range to its last line."""

    merged: dict[Place, int]
    uncalculated: list[Place]


def read_markup(sheet: Any) -> Markup:
    merged: dict[Place, int] = {}
    empty: list[Place] = []
    zeros: list[Place] = []
    line, has_result = 0, False
    with sheet._get_source() as source:
        # Searching the bytes is much quicker than parsing them, and most sheets have neither.
        blocks = iter(lambda: source.read(2**20) + source.peek(16)[:16], b"")
        if not any(re.search(rb"[<:](f[\s/>]|mergeCell)", block) for block in blocks):
            return Markup({}, [])
        source.seek(0)
        for _, element in ElementTree.iterparse(source):
            if element.tag.endswith("}mergeCell"):
                column, top, _, bottom = range_boundaries(element.get("ref"))
                merged[top or 1, (column or 1) - 1] = bottom or 1
            elif element.tag.endswith("}row"):
                line = int(float(element.get("r", line + 1)))
                for column, result in _formulas(element):
                    has_result |= result not in ("", "0")
                    if result in ("", "0"):
                        (zeros if result else empty).append((line, column))
                element.clear()
    return Markup(merged, empty + (zeros if zeros and not has_result and _awaits_calculation(sheet.parent) else []))


def _formulas(row: ElementTree.Element) -> list[tuple[int, str]]:
    """The column and the stored result of each formula, except those whose result is a text."""
    found, column = [], 0
    for cell in row:
        column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
        result = cell.findtext("{*}v")
        if cell.find("{*}f") is not None and (cell.get("t") != "str" or result is None):
            found.append((column - 1, result or ""))
    return found


def _awaits_calculation(book: Any) -> bool:
    """XlsxWriter stores 0 for each result, and asks for a calculation. openpyxl reports that for every workbook."""
    parts = (book._archive.read(name) for name in book._archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in parts)
