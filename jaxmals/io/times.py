"""A column of numbers, clock times, durations or dates, read as times."""

import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.tseries.api import guess_datetime_format

from jaxmals.io.cells import CLOCK, Kind, kind_of
from jaxmals.io.columns import Column
from jaxmals.io.request import option

_HOUR, _DAY = 3600, 86_400


class Times(NamedTuple):
    """Numbers as they are, and all else in seconds. A clock may start again after any of its `cycles`."""

    values: Float[np.ndarray, " rows"]
    cycles: tuple[float, ...] = ()
    unit_known: bool = True


def read_times(column: Column, date_format: str | None) -> Times:
    cells = column.cells
    # Only what has no type of its own is looked at as text.
    text = None if cells.dtype.kind in "fiumM" else column.text()
    column.refuse((cells if text is None else text).isna(), "gives no time. Fill it in, or delete the row")
    if cells.dtype.kind in "mM":
        return _elapsed(column, cells)
    if cells.dtype == object and any(isinstance(cell, datetime.date) for cell in cells):
        # Where a spreadsheet has left some dates as text, it has swapped day and month in the others.
        return _elapsed(column, pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True))
    if cells.dtype == object and isinstance(cells.iloc[0], datetime.time | datetime.timedelta):
        return _on_clock(column, pd.to_timedelta(cells.map(_since_midnight)))
    if date_format is None and cells.dtype.kind in "iu" and cells.dtype.itemsize == 8:
        return Times((cells - cells.min()).to_numpy(float))  # Nanoseconds since 1970 have more digits than a float.
    if date_format is None and (text is None or Kind.NUMBER in map(kind_of, text.iloc[:3])):
        return Times(column.numbers())
    return _from_text(column, column.text() if text is None else text, date_format)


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
        stamps = _dates(column, text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True))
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
    return cell if isinstance(cell, datetime.timedelta) else None


def _seconds(column: Column, durations: pd.Series) -> Float[np.ndarray, " rows"]:
    column.refuse(durations.isna(), f"is not a time like the others. Correct it, or give the {option('date_format')}")
    return durations.dt.total_seconds().to_numpy(float)


def _elapsed(column: Column, stamps: pd.Series) -> Times:
    return Times(_seconds(column, stamps - stamps.min()))


def _on_clock(column: Column, since_midnight: pd.Series) -> Times:
    return Times(_seconds(column, since_midnight), (_HOUR, _DAY / 2, _DAY))


def _dates(column: Column, text: pd.Series) -> pd.Series:
    first = text.iloc[0]
    if re.match(r"\d{4}-\d\d-\d\d", first):
        return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    # Dotted dates put the day first everywhere, and dates that begin with the year never do.
    orders = [True] if re.match(r"\d\d?\.", first) else [False] if re.match(r"\d{4}", first) else [False, True]
    readings = sorted((_parse_like(text, first, order) for order in orders), key=lambda stamps: stamps.isna().sum())
    if readings[-1].notna().all():
        differ = (readings[0].diff() != readings[-1].diff()).to_numpy() & (np.arange(len(text)) > 0)
        column.refuse(
            differ, f"may have the day or the month first. Give the {option('date_format')}, such as '%d/%m/%Y %H:%M'"
        )
    return readings[0]


def _parse_like(text: pd.Series, example: str, day_first: bool) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # It remarks on an example that allows only one order.
        guess = guess_datetime_format(example, dayfirst=day_first)
        stamps = pd.to_datetime(text, format=guess or "mixed", dayfirst=day_first, errors="coerce", utc=True)
    if not guess and re.match(r"\d\d?([-/.])\d\d?\1", example):
        # Without a format, pandas swaps day and month in just the rows that need it.
        leading = pd.to_numeric(text.str.extract(r"^(\d+)", expand=False)).to_numpy(float, na_value=np.nan)
        stamps = stamps.where(leading == (stamps.dt.day if day_first else stamps.dt.month))
    if guess and stamps.isna().any():
        # Loggers often leave out a fraction of a second that is zero.
        other = guess.replace(".%f", "") if ".%f" in guess else guess.replace("%S", "%S.%f")
        stamps = stamps.dt.as_unit("ns").fillna(pd.to_datetime(text, format=other, errors="coerce", utc=True))
    return stamps
