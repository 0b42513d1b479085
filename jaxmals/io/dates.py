"""Dates as text or as a run of digits, whose fields may stand in several orders."""

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.tseries.api import guess_datetime_format

from jaxmals.io.columns import Column
from jaxmals.io.request import Request, option

_SHORT_DATE = r"\d\d(([-/.])(\d\d?|[A-Za-z]{3})\2\d\d?|\d{4})(?!\d)"
# By the number of digits. A number loses the zero before an early hour or year.
_COMPACT = {
    3: ["%H%M"],
    4: ["%H%M"],
    5: ["%H%M%S"],
    6: ["%y%m%d", "%H%M%S"],
    8: ["%Y%m%d"],
    9: ["%y%m%d%H%M"],
    10: ["%Y%m%d%H", "%y%m%d%H%M"],
    11: ["%y%m%d%H%M%S"],
    12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"],
    14: ["%Y%m%d%H%M%S"],
} | {digits: ["%Y%m%d%H%M%S%f"] for digits in (15, 16, 17)}
# Hardly any counter of so many digits is a valid date in every row.
_TELLING_DIGITS = 12
_MONTH = 31 * 86_400


def text_dates(column: Column, text: pd.Series) -> pd.Series:
    first = text.iloc[0]
    if re.match(r"\d{4}-\d\d-\d\d", first):
        return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    # Dotted dates never put the month first, and dates that begin with the year never put the day next.
    orders = [True] if re.match(r"\d\d?\.", first) else [False] if re.match(r"\d{4}", first) else [False, True]
    readings = sorted((_parse_like(text, first, order) for order in orders), key=lambda stamps: stamps.isna().sum())
    if re.match(_SHORT_DATE, first):
        spelled = ("19" + text).where(text >= "69", "20" + text)
        spelled = spelled.str.replace(r"^(\d{4})[-/.](\w+)[-/.]", r"\1-\2-", regex=True)
        year_first = _parse_like(spelled, spelled.iloc[0], False)
        # A day taken for the year makes a year pass at each midnight, so the reading that travels less is the likelier.
        if year_first.notna().all() and all(_travel(year_first) + _MONTH < _travel(other) for other in readings):
            if _has_long_step(column, year_first) and readings[0].notna().all():
                _refuse_if_unlike(column, year_first, readings[0], "the year first or last", "%y-%m-%d %H:%M")
            return year_first
    if readings[-1].notna().all():
        _refuse_if_unlike(column, readings[0], readings[-1], "the day or the month first", "%d/%m/%Y %H:%M")
    return readings[0]


def _travel(stamps: pd.Series) -> float:
    return stamps.diff().dt.total_seconds().abs().sum() if stamps.notna().all() else np.inf


def _has_long_step(column: Column, stamps: pd.Series) -> bool:
    in_order = pd.DataFrame({"stamp": stamps, "trial": column.trial}).sort_values("stamp")
    return in_order.groupby("trial")["stamp"].diff().max() >= pd.Timedelta(days=1)


def _refuse_if_unlike(column: Column, one: pd.Series, other: pd.Series, doubt: str, example: str) -> None:
    """Only the steps within a trial matter."""
    offset = one - other
    differ = offset != offset.groupby(column.trial).transform("first")
    column.refuse(differ, f"may have {doubt}. Give the {option('date_format')}, such as {example!r}")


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


def compact_dates(column: Column, numbers: np.ndarray, request: Request) -> pd.Series | None:
    """Numbers such as 20240101100059 as dates. Shorter ones count only if the calendar closes gaps among them."""
    digits = len(str(int(numbers.max()))) if numbers.min() >= 0 else 0
    if digits == 20 or (digits == 8 and numbers.dtype.kind == "f" and (numbers % 1).any()):
        # Microseconds after the seconds, or a point between the date and the clock.
        numbers, digits = numbers / 1e6 if digits == 20 else np.round(numbers * 1e6), 14
    if digits == 14 and numbers.dtype.kind == "f":
        numbers = np.where(numbers % 100 == 60, np.nextafter(numbers, 0), numbers)  # 59.999 was rounded up.
    sample = numbers[:: len(numbers) // 100 + 1]
    forms = [form for form in _COMPACT.get(digits, []) if _parse_digits(sample, form, digits).notna().all()]
    readings = {form: stamps for form in forms if (stamps := _parse_digits(numbers, form, digits)).notna().all()}
    if digits < _TELLING_DIGITS:
        steps = {form: stamps.diff().dt.total_seconds().to_numpy(float) for form, stamps in readings.items()}
        readings = {form: readings[form] for form in steps if _unevenness(steps[form]) < _unevenness(np.diff(numbers))}
    if not readings:
        return None
    form, stamps = next(iter(readings.items()))
    if digits <= 6:
        request.warnings.append(
            f"{column.place(0)}: the times are read as plain numbers, but have gaps just where a clock or a calendar "
            f"would carry. If they are one, give the {option('date_format')} {form!r}"
        )
        return None
    _refuse_if_unlike(column, stamps, [*readings.values()][-1], "a year of two digits or of four", form)
    if digits == 14:
        # A float with so many digits resolves only 4 ms.
        fine = (numbers % 1 > 0) & (np.abs(np.diff(numbers, prepend=0)) < 0.05)
        column.refuse(fine, f"has more digits than a number holds. Give the {option('date_format')}")
    request.notes.append(f"{column.place(0)}: the times were read as dates, {form}")
    return stamps


def _unevenness(steps: Float[np.ndarray, " steps"]) -> int:
    """How many steps forwards are unlike the shortest."""
    forward = steps[steps > 0]
    return int((forward > 1.2 * forward.min()).sum()) if len(forward) else 0


def _parse_digits(numbers: np.ndarray, form: str, digits: int) -> pd.Series:
    whole, where = np.unique(numbers.astype(np.int64), return_inverse=True)
    text = pd.Series(whole).astype(str).str.zfill(digits + digits % 2 * (digits < 12))
    stamps = pd.to_datetime(text, format=form, errors="coerce")
    # The parser takes second 60 for the next minute.
    valid = stamps.dt.year.between(1900, 2099) & (whole % 100 < 60 if form.endswith("S") else True)
    stamps, fractions = pd.Series(stamps.where(valid).to_numpy()[where]), numbers % 1
    return stamps + pd.to_timedelta(fractions, "s") if form.endswith("S") else stamps.where(fractions == 0)
