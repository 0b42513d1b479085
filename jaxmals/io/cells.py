"""What a single cell holds, and how numbers are spelled."""

import datetime
import enum
import functools
import re
from collections.abc import Iterable

# Spreadsheets translate their #N/A.
NOT_AVAILABLE = ("#N/A", "#NV", "#N/D", "#N/B", "#I/T", "#YOK", "#BRAK", "#SAKNAS!", "#PUUTTUU!", "#HIÁNYZIK", "#Н/Д")
MISSING = ("", "NA", "N/A", "NaN", "nan", "-nan", "NULL", "None", "<NA>", *NOT_AVAILABLE)
MISSING_FOLDED = frozenset(word.casefold() for word in MISSING)
NUMBER = re.compile(r"[-+−]?(?:\d+(?:[.,'’\s]\d{3})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[eEdD][-+−]?\d+)?")
CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?"
_DATE = r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d\d? [a-z]{3,9} \d{4}|[a-z]{3,9} \d\d?, \d{4}|-?\d+ days?"
_STAMP = re.compile(rf"(?:{_DATE})([t\s,]+{CLOCK}\s*([ap]m|z|utc|[-+]\d[\d:]+)?)?|{CLOCK}\s*([ap]m|z)?")


class Kind(enum.Enum):
    MISSING = enum.auto()
    NUMBER = enum.auto()
    STAMP = enum.auto()
    TEXT = enum.auto()


VALUES = (Kind.NUMBER, Kind.STAMP)


def kind_of(cell: object) -> Kind:
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return Kind.STAMP
    if not isinstance(cell, str):
        return Kind.MISSING if cell is None else Kind.NUMBER
    return _kind_of_text(cell)


@functools.lru_cache(maxsize=2**12)  # A table's head is divided in several ways, which share most cells.
def _kind_of_text(cell: str) -> Kind:
    word = cell.strip().casefold()
    if word in MISSING_FOLDED:
        return Kind.MISSING
    if NUMBER.fullmatch(word) or word in ("true", "false", "inf", "-inf"):
        return Kind.NUMBER
    return Kind.STAMP if _STAMP.fullmatch(word) else Kind.TEXT


def grouped(mark: str) -> str:
    """The pattern of a number with `mark` between its thousands."""
    return rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^{mark}\deEdD]\d+)?"


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark that these cells reveal, if any. A number such as 1,500 reveals none."""
    numbers = [cell.strip() for cell in cells if isinstance(cell, str) and NUMBER.fullmatch(cell.strip())]
    for mark in ".,":
        if any(cell.count(mark) == 1 and not re.fullmatch(grouped(mark), cell) for cell in numbers):
            return mark
    return None
