"""What the reader is asked for, its limits, and how it complains."""

import dataclasses
import difflib
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import Path

MOST_BYTES = 4 * 2**30
MOST_COLUMNS = 10_000
MOST_CHANNELS = 256
MOST_VALUES = 500_000_000


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `read_rollouts`, and what the reader has to tell afterwards."""

    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    trial: str | None = None
    time: str | None = None
    axes: tuple[str, ...] | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    sheets: tuple[str, ...] = ()
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.states + self.inputs

    @property
    def columns(self) -> tuple[str, ...]:
        return self.channels + tuple(name for name in (self.trial, self.time) if name is not None)


def option(name: str) -> str:
    """An option as both the command and the function spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def plain(name: str) -> str:
    """A name without what people vary freely: letter case, stray spaces, and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "").casefold().split())


def shown(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def find(source: str, wanted: str, names: Sequence[str], kind: str = "column") -> int:
    """The position of a name: as written, else regardless of case and spaces, else as a column's number from 1."""
    for key in (str.strip, plain):
        matches = [k for k, name in enumerate(names) if key(name) == key(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            numbers = " and ".join(str(k + 1) for k in matches)
            raise ValueError(
                f"{source}: {kind}s {numbers} are all named {shown(wanted)}. Rename one, or give its number"
            )
    if kind == "column" and wanted.isdecimal():
        if 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise ValueError(f"{source}: has no column {wanted}. Columns are numbered from 1 to {len(names)}")
    if not any(names) and kind == "column":
        raise ValueError(
            f"{source}: has no header with {shown(wanted)}. Give columns by number, from 1 to {len(names)}"
        )
    close = difflib.get_close_matches(wanted, names, n=1)
    found = ", ".join(map(shown, names[:50])) + (", ..." if len(names) > 50 else "")
    remedy = f"Did you mean {shown(close[0])}?" if close else "Choose among these."
    raise ValueError(f"{source}: has no {kind} {shown(wanted)}. The {kind}s found are {found or 'none'}. {remedy}")


def check_file(path: Path) -> None:
    if not path.is_file():
        what = (
            "is a folder; name the files in it, such as folder/*.csv"
            if path.is_dir()
            else "no such file; check the path"
        )
        raise ValueError(f"{path}: {'is not a regular file' if path.exists() and not path.is_dir() else what}")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path}: is empty. Export the data again, or leave this file out")
    if size <= MOST_BYTES and path.suffix.lower() in (".npz", ".xlsx", ".xlsm") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > MOST_BYTES:
        raise ValueError(f"{path}: holds {size / 2**30:.1f} GiB, above the limit of {MOST_BYTES >> 30} GiB. Split it")


def check_size(source: str, values: int) -> None:
    if values > MOST_VALUES:
        raise ValueError(
            f"{source}: needs {values:,} numbers, with all trials padded to the longest, above the limit of "
            f"{MOST_VALUES:,}. Use fewer trials or channels, or split very long trials"
        )


def damaged(path: Path, kind: str, error: Exception) -> ValueError:
    return ValueError(f"{path}: is truncated, damaged or not {kind} ({error}). Export the data again")
