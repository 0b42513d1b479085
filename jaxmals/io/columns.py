"""Columns of raw cells, and their reading as numbers and as labels."""

import contextlib
import dataclasses
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxmals.io.cells import MISSING_FOLDED, NUMBER, decimal_mark, grouped
from jaxmals.io.request import option, shown

# Before 3.1, pandas rounds the numbers of a CSV file wrongly unless asked, and its Arrow strings lack some patterns.
OLDER_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)


@dataclasses.dataclass(frozen=True)
class Column:
    """Raw cells, indexed by the line or row that they come from. A column of times knows each row's trial."""

    source: str
    name: str
    cells: pd.Series
    unit: str = "line"
    decimal: str | None = None
    trial: Int[np.ndarray, " rows"] | None = None

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.cells.index[row]}, column {shown(self.name)}"

    def refuse(self, bad: Bool[np.ndarray | pd.Series, " rows"], problem: str) -> None:
        if np.any(bad):
            row = int(np.argmax(bad))
            cell = self.cells.iloc[row]
            raise ValueError(
                f"{self.place(row)}: {'an empty cell' if pd.isna(cell) is True else shown(cell)} {problem}"
            )

    def text(self, missing: Sequence[str] = ()) -> pd.Series:
        text = self.cells.astype("string[python]" if OLDER_PANDAS else "string").str.strip()
        return text.mask(text.str.casefold().isin(MISSING_FOLDED | {code.casefold() for code in missing}))

    def numbers(self, missing: Sequence[str] = ()) -> Float[np.ndarray, " rows"]:
        """The cells as floats, with NaN where they are missing or hold one of the codes in `missing`."""
        if self.cells.dtype.kind in "fiub":
            own_type = self.cells.dtype.type if self.cells.dtype.kind == "f" else float
            values = self.cells.to_numpy(own_type, na_value=np.nan)
        elif isinstance(self.cells.dtype, pd.StringDtype):
            values = self._parse(missing)
        else:
            # Only the cells that are text are parsed: a decimal mark means nothing to a true number.
            cells = self.cells.to_numpy(object)
            typed = np.array([isinstance(cell, Real | Decimal | np.bool_) for cell in cells], bool)
            values = np.empty(len(cells))
            values[typed] = cells[typed]
            values[~typed] = dataclasses.replace(self, cells=self.cells[~typed])._parse(missing)
        values = without_codes(values, missing)
        self.refuse(np.isinf(values), "is not finite. Correct it, or leave the cell empty")
        return values

    def _parse(self, missing: Sequence[str]) -> Float[np.ndarray, " rows"]:
        text = self.text(missing)
        if text.str.fullmatch(rf"-?[0-9]+([{self.decimal or '.'}][0-9]+)?([eE][-+]?[0-9]+)?", na=True).all():
            text = text.str.replace(",", ".", regex=False)
        else:
            text = self._plainly_spelled(text)
        # Python's own conversion rounds correctly, which `to_numeric` does not.
        return text.to_numpy(object, na_value=np.nan).astype(float)

    def _plainly_spelled(self, text: pd.Series) -> pd.Series:
        text = text.str.normalize("NFKC").str.lower().str.replace("−", "-").replace({"true": "1", "false": "0"})
        text = text.str.replace(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", regex=True)
        commas = text.str.contains(",", regex=False, na=False)
        mark = self.decimal or decimal_mark([*text[commas][:1000], *text.dropna()[:1000]])
        if mark is None:
            self.refuse(
                text.str.fullmatch(grouped(","), na=False),
                f"may have a decimal comma or a thousands separator. Name the mark with {option('decimal')}",
            )
        other = "." if mark == "," else ","
        text = text.mask(text.str.fullmatch(grouped(other), na=False), text.str.replace(other, "", regex=False))
        stray = text.str.contains(other, regex=False, na=False) & text.str.fullmatch(NUMBER.pattern, na=False)
        self.refuse(stray, f"does not have the decimal mark {mark!r} of the other numbers. Correct it")
        text = text.str.replace(",", ".", regex=False).str.replace(r"d([-+]?\d+)$", r"e\1", regex=True)
        self.refuse(
            pd.to_numeric(text, errors="coerce").isna() & text.notna(),
            f"is not a number. Correct it, or if it is a sensor's code for no reading, give {option('missing')}",
        )
        return text

    def labels(self) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """Each row's trial, numbered in the natural order of the labels; and the labels."""
        try:
            codes, found = pd.factorize(self.cells)
        except TypeError:
            raise ValueError(f"{self.source}: the column {shown(self.name)} holds lists, not labels") from None
        names = [re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(label).strip()) for label in found]
        unnamed = np.array([*(name.casefold() in MISSING_FOLDED for name in names), True])
        self.refuse(unnamed[codes], "names no trial. Give every row its trial")

        def natural(name: str) -> list[tuple[int, str]]:
            return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]

        ordered = sorted(set(names), key=natural)
        position = {name: k for k, name in enumerate(ordered)}
        return np.array([position[name] for name in names], int)[codes], ordered


class Table(NamedTuple):
    """The requested columns of one source, under the names by which they were asked for."""

    source: str
    columns: dict[str, Column]
    header_line: int | None = None


def without_codes(values: Shaped[np.ndarray, "*shape"], missing: Sequence[str]) -> Float[np.ndarray, "*shape"]:
    """As float64, with NaN for the codes. These are compared in the values' own precision, which has rounded them."""
    floats = np.asarray(values, float)
    for code in missing:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):  # A code may be a word.
            floats = np.where(values == float(code.replace(",", ".")), np.nan, floats)
    return floats
