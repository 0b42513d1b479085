"""Cells as numbers, times and labels."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.tseries.api import guess_datetime_format

from jaxmals.io.request import option, shown

MISSING = ("", "NA", "N/A", "NaN", "nan", "-nan", "NULL", "None", "#N/A", "<NA>")
_MISSING = {word.casefold() for word in MISSING}
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eEdD][-+−]?\d+)?")
_DAY = 86_400


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def _grouped(mark: str) -> str:
    """The pattern of a number with `mark` between its thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^{mark}\d]\d+)?"


def decimal_mark(cells: list[str], semicolons: bool) -> str | None:
    """The decimal mark that these cells reveal, if any."""
    numbers = [cell.strip() for cell in cells if is_number(cell)]
    for mark in ".,":
        if any(cell.count(mark) == 1 and not re.fullmatch(_grouped(mark), cell) for cell in numbers):
            return mark
    return "," if semicolons and any("," in cell for cell in numbers) else None


@dataclasses.dataclass(frozen=True)
class Column:
    """Raw cells, indexed by the line or row that they come from."""

    source: str
    name: str
    cells: pd.Series
    unit: str = "line"
    decimal: str | None = None

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.cells.index[row]}, column {shown(self.name)}"

    def refuse(self, bad: Bool[np.ndarray, " rows"], problem: str) -> None:
        if np.any(bad):
            row = int(np.argmax(bad))
            cell = "an empty cell" if pd.isna(self.cells.iloc[row]) else shown(self.cells.iloc[row])
            raise ValueError(f"{self.place(row)}: {cell} {problem}")

    def _text(self) -> pd.Series:
        text = self.cells.astype("string").str.strip()
        return text.mask(text.str.casefold().isin(_MISSING))

    def numbers(self) -> Float[np.ndarray, " rows"]:
        """The cells as floats, with NaN where they are missing."""
        if self.cells.dtype.kind in "fiub":
            values = self.cells.to_numpy(float, na_value=np.nan)
        else:
            text = self._text().str.normalize("NFKC").str.replace("−", "-")
            values = self._parse(text.str.replace(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", regex=True))
        self.refuse(np.isinf(values), "is not finite. Correct it, or leave the cell empty")
        return values

    def _parse(self, text: pd.Series) -> Float[np.ndarray, " rows"]:
        commas = text.str.contains(",", regex=False, na=False).to_numpy(bool)
        mark = self.decimal or decimal_mark(list(text[commas][:1000]) + list(text.dropna()[:1000]), False)
        if mark is None:
            grouped = text.str.fullmatch(_grouped(","), na=False).to_numpy(bool)
            self.refuse(
                grouped, f"may have a decimal comma or a thousands separator. Name the mark with {option('decimal')}"
            )
        other = "." if mark == "," else ","
        text = text.mask(text.str.fullmatch(_grouped(other), na=False), text.str.replace(other, "", regex=False))
        stray = text.str.contains(other, regex=False, na=False) & text.str.fullmatch(_NUMBER.pattern, na=False)
        self.refuse(stray.to_numpy(bool), f"does not have the decimal mark {mark!r} of the other numbers. Correct it")
        text = text.str.replace(",", ".", regex=False).str.replace(r"(?<=\d)[dD](?=[-+]?\d+$)", "e", regex=True)
        bad = pd.to_numeric(text, errors="coerce").isna() & text.notna()
        self.refuse(bad.to_numpy(bool), "is not a number. Correct it, or leave the cell empty")
        # Python's own conversion rounds correctly, which `to_numeric` does not.
        return text.to_numpy(object, na_value=np.nan).astype(float)

    def labels(self) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """Each row's trial, numbered in the natural order of the labels; and the labels."""
        codes, found = pd.factorize(self.cells)
        names = [re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(label).strip()) for label in found]
        self.refuse(np.array([*map(is_missing, names), True])[codes], "names no trial. Give every row its trial")

        def natural(name: str) -> list[tuple[int, str]]:
            return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]

        ordered = sorted(set(names), key=natural)
        position = {name: k for k, name in enumerate(ordered)}
        return np.array([position[name] for name in names], int)[codes], ordered

    def times(self, date_format: str | None) -> Float[np.ndarray, " rows"]:
        """Numbers as they are; dates and clock times in seconds."""
        missing = self.cells.isna() if self.cells.dtype.kind in "fiumM" else self._text().isna()
        self.refuse(missing.to_numpy(), "gives no time. Fill it in, or delete the row")
        first = str(self.cells.iloc[0]).strip()
        numeric = any(is_number(str(cell)) and str(cell).count(".") < 2 for cell in self.cells.iloc[:3])
        if self.cells.dtype.kind in "mM":
            stamps = self.cells
        elif date_format is None and numeric:
            return self.numbers()
        elif date_format is None and re.fullmatch(r"\d+:\d\d(:\d\d)?([.,]\d+)?", first):
            stamps = self._clock(first)
        else:
            stamps = self._dates(date_format)
        self.refuse(
            stamps.isna().to_numpy(), f"is not a time like the others. Correct it, or give the {option('date_format')}"
        )
        return (stamps - stamps.min()).dt.total_seconds().to_numpy(float)

    def _clock(self, first: str) -> pd.Series:
        text = self._text().str.replace(",", ".", regex=False)
        stamps = pd.to_timedelta("0:" * (2 - first.count(":")) + text, errors="coerce")
        jumps = stamps.diff().dt.total_seconds().to_numpy(float)
        self.refuse(jumps < -0.9 * _DAY, "seems to pass midnight. Add the date to the time column")
        return stamps

    def _dates(self, date_format: str | None) -> pd.Series:
        text = self._text()
        if date_format is not None:
            return pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
        text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        first = str(text.iloc[0])
        if re.match(r"\d{4}-\d\d-\d\d", first):
            return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        # Dotted dates put the day first everywhere, and dates that begin with the year never do.
        orders = [True] if re.match(r"\d\d?\.", first) else [False] if re.match(r"\d{4}", first) else [False, True]
        readings = sorted((_parse_like(text, first, order) for order in orders), key=lambda stamps: stamps.isna().sum())
        if readings[-1].notna().all():
            differ = (readings[0].diff() != readings[-1].diff()).to_numpy() & (np.arange(len(text)) > 0)
            self.refuse(
                differ,
                f"may have the day or the month first. Give the {option('date_format')}, such as '%d/%m/%Y %H:%M'",
            )
        return readings[0]


def _parse_like(text: pd.Series, example: str, day_first: bool) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # It remarks on an example that allows only one order.
        guess = guess_datetime_format(example, dayfirst=day_first)
        stamps = pd.to_datetime(text, format=guess or "mixed", dayfirst=day_first, errors="coerce", utc=True)
    if guess and stamps.isna().any():
        # Loggers often leave out a fraction of a second that is zero.
        other = guess.replace(".%f", "") if ".%f" in guess else guess.replace("%S", "%S.%f")
        stamps = stamps.dt.as_unit("ns").fillna(pd.to_datetime(text, format=other, errors="coerce", utc=True))
    return stamps
