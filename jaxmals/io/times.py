"""A column of numbers, clock times, durations or dates, read as times."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmals.io.cells import CLOCK, Kind, kind_of
from jaxmals.io.columns import Column
from jaxmals.io.dates import compact_dates, text_dates
from jaxmals.io.request import Request, option

_HOUR, _DAY = 3600, 86_400
_SHEET_EPOCHS = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}


class Times(NamedTuple):
    """Numbers as they are, and all else in seconds. A clock may start again after any of its `cycles`."""

    values: Float[np.ndarray, " rows"]
    cycles: tuple[float, ...] = ()
    unit_known: bool = True


def read_times(column: Column, request: Request) -> Times:
    cells, date_format = column.cells, request.date_format
    # Only what has no type of its own is looked at as text.
    text = None if cells.dtype.kind in "fiumM" else column.text()
    column.refuse((cells if text is None else text).isna(), "gives no time. Fill it in, or delete the row")
    if cells.dtype.kind in "mM":
        return _elapsed(column, cells)
    types = set(map(type, cells)) if cells.dtype == object else set()
    if any(issubclass(kind, datetime.time | datetime.timedelta) for kind in types):
        return _on_clock(column, pd.to_timedelta(cells.map(_since_midnight)))
    if any(issubclass(kind, datetime.date) for kind in types):
        # Where a spreadsheet has left some dates as text, it has swapped day and month in the others.
        return _elapsed(column, pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True))
    if date_format is None and (text is None or Kind.NUMBER in map(kind_of, text.iloc[:3])):
        return _from_numbers(column, request)
    return _from_text(column, column.text() if text is None else text, date_format)


def _from_numbers(column: Column, request: Request) -> Times:
    # Nanoseconds since 1970 have more digits than a float.
    long = column.cells.dtype.kind in "iu" and column.cells.dtype.itemsize == 8
    numbers = column.cells.to_numpy() if long else column.numbers()
    if (stamps := compact_dates(column, numbers, request)) is not None:
        return _elapsed(column, stamps)
    return Times((numbers - numbers.min()).astype(float) if long else numbers)


def _from_text(column: Column, text: pd.Series, date_format: str | None) -> Times:
    first = text.iloc[0]
    if date_format is not None:
        try:
            stamps = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise ValueError(f"{column.source}: the {option('date_format')} is not valid ({error})") from None
        dated = re.search("%[djmbByYcxs]", date_format) or "%" not in date_format
    elif re.fullmatch(CLOCK, first):
        return _from_clock(column, text)
    elif re.match(r"-?\d+ days?\b", first):
        return _elapsed(column, pd.to_timedelta(text.str.replace(r"(\d),(\d)", r"\1.\2", regex=True), errors="coerce"))
    else:
        stamps = text_dates(column, text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True))
        dated = not re.fullmatch(rf"{CLOCK}\s*[AaPp][Mm]", first)
    return _elapsed(column, stamps) if dated else _on_clock(column, stamps - stamps.dt.normalize())


def _from_clock(column: Column, text: pd.Series) -> Times:
    text = text.str.replace(",", ".", regex=False)
    if text.iloc[0].count(":") == 2:
        return _on_clock(column, pd.to_timedelta(text, errors="coerce"))
    seconds = _seconds(column, pd.to_timedelta("0:" + text, errors="coerce"))
    if (seconds % 1).any() or seconds.max() > _DAY / 60:
        return Times(seconds, (_HOUR,))
    # 12:30 may be hours or minutes. Either gives the same order and gaps, but another period.
    return Times(seconds, (_DAY / 120, _DAY / 60), unit_known=False)


def _since_midnight(cell: object) -> datetime.timedelta | None:
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(datetime.date.min, cell, tzinfo=None) - datetime.datetime.min
    if isinstance(cell, datetime.datetime) and cell.year in _SHEET_EPOCHS:
        # A sheet's h:mm:ss becomes a date from 24 hours on. Its calendar has a 29 February 1900.
        return cell - _SHEET_EPOCHS[cell.year] + datetime.timedelta(days=cell.year == 1900 and cell.month > 2)
    return cell if isinstance(cell, datetime.timedelta) else None


def _seconds(column: Column, durations: pd.Series) -> Float[np.ndarray, " rows"]:
    column.refuse(durations.isna(), f"is not a time like the others. Correct it, or give the {option('date_format')}")
    return durations.dt.total_seconds().to_numpy(float)


def _elapsed(column: Column, stamps: pd.Series) -> Times:
    return Times(_seconds(column, stamps - stamps.min()))


def _on_clock(column: Column, since_midnight: pd.Series) -> Times:
    return Times(_seconds(column, since_midnight), (_HOUR, _DAY / 2, _DAY))
