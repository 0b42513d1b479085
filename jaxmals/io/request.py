"""What the reader is asked for, its limits, and how it complains."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MOST_BYTES = 4 * 2**30
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")
MOST_COLUMNS = 10_000
MOST_CHANNELS = 256
MOST_VALUES = 500_000_000
MOST_HEADER_LINES = 1000


class Receipt(NamedTuple):
    """What was read from one table or file of arrays."""

    source: str
    header_line: int | None
    columns: list[str]
    rows: int
    trials: int
    period: float | None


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
    missing: tuple[str, ...] = ()
    receipts: list[Receipt] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.states + self.inputs

    @property
    def columns(self) -> tuple[str, ...]:
        return self.channels + tuple(name for name in (self.trial, self.time) if name is not None)

    def on_trial(self) -> "Request":
        """A copy for a reading that may be discarded, so that its remarks reach nobody."""
        return dataclasses.replace(self, notes=[], warnings=[])


def option(name: str) -> str:
    """An option as both the command and the function spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def shown(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def check_file(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{path}: is a folder; name the files in it, such as folder/*.csv")
    if not path.is_file():
        raise ValueError(f"{path}: {'is not a regular file' if path.exists() else 'no such file; check the path'}")
    if path.stat().st_size == 0:
        raise ValueError(f"{path}: is empty. Export the data again, or leave this file out")
    check_bytes(path, path.stat().st_size)
    if path.suffix.lower() in (".npz", ".xlsx", ".xlsm"):
        with opening(path, f"a {path.suffix} file"), zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(member.file_size for member in archive.infolist()))


def check_bytes(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{path}: holds data above the limit of {MOST_BYTES >> 30} GiB. Split it")


def check_size(source: object, values: int) -> None:
    if values > MOST_VALUES:
        raise ValueError(
            f"{source}: is too large. It needs {values:,} numbers, with all trials padded to the longest, above the "
            f"limit of {MOST_VALUES:,}. Use fewer trials or channels, or split very long trials"
        )


@contextlib.contextmanager
def opening(path: Path, kind: str) -> Iterator[None]:
    """Each library has exceptions of its own for bad bytes. Ours, which begin with the path, pass unchanged."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith((f"{path}:", f"{path},")):
            raise
        raise ValueError(f"{path}: is truncated, damaged or not {kind} ({error}). Export the data again") from error
