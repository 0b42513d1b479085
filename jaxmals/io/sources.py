"""Gathering the trials of several files or data frames into one set of rollouts."""

import glob
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmals.io.periods import same_period
from jaxmals.io.request import ARRAY_SUFFIXES, Request, check_file, check_size, option
from jaxmals.io.tables.frames import frame_table, parquet_table
from jaxmals.io.tables.text import text_table
from jaxmals.io.trials import Trials, table_trials
from jaxmals.model.rollouts import Rollouts

_NOT_READ = (".xls", ".xlsb", ".ods", ".pkl", ".pickle", ".json", ".zip", ".bz2", ".xz", ".feather")


def gather(paths: Any, request: Request) -> Rollouts:
    parts: list[Trials] = []
    values = 0
    for source in expand(paths):
        for part in _read(source, request):
            values += part.rows.size
            check_size(part.source, values)
            parts.append(part)
    _check_alike(parts)
    first = parts[0]
    lengths = np.concatenate([part.lengths for part in parts])
    width = first.rows.shape[1]
    everything = first.source if len(parts) == 1 else f"{first.source} and {len(parts) - 1} more"
    if lengths.max() < 2:
        raise ValueError(
            f"{everything}: no trial has more than one row. Check that it is complete, and the {option('trial')}"
        )
    check_size(everything, len(lengths) * int(lengths.max()) * width)
    padded = np.full((len(lengths), lengths.max(), width), np.nan)
    padded[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate([part.rows for part in parts])
    states, inputs = np.split(padded, [len(first.state_names)], axis=2)
    inputs[np.arange(len(lengths)), lengths - 1] = np.nan  # A trial's last input drives nothing.
    return Rollouts(
        states, inputs, state_names=first.state_names, input_names=first.input_names, sample_time=_sample_time(parts)
    )


def _sample_time(parts: list[Trials]) -> float | None:
    """The period with as few digits as the files agree on, so that a clock's jitter does not tell them apart."""
    periods = [part.period for part in parts if part.period]
    if not periods or not all(period.unit_known for period in periods):
        return None
    values = [period.value for period in periods]
    period, doubt = float(np.median(values)), max(period.doubt for period in periods) + np.ptp(values) / 2
    rounded = (float(f"{period:.{digits}g}") for digits in range(1, 10))
    return next(value for value in rounded if abs(value - period) <= doubt + 1e-8 * period)


def expand(paths: Any) -> list[Path | tuple[str, pd.DataFrame]]:
    """The files, and the data frames under a name for messages."""
    given = [paths] if isinstance(paths, str | os.PathLike | pd.DataFrame) or not np.iterable(paths) else list(paths)
    sources: list[Path | tuple[str, pd.DataFrame]] = []
    for k, item in enumerate(given):
        if isinstance(item, pd.DataFrame):
            sources.append(("the data frame" if len(given) == 1 else f"data frame {k + 1}", item))
        elif isinstance(item, str | os.PathLike):
            # Notebooks and Windows shells do not expand patterns.
            matches = [] if os.path.exists(item) else sorted(glob.glob(os.fspath(item)))
            sources += map(Path, matches or [os.fspath(item)])
        else:
            raise ValueError(
                f"paths must hold paths or pandas data frames, got {type(item).__name__}; for arrays, use Rollouts"
            )
    if not sources:
        raise ValueError("paths is empty, expected at least one file or data frame")
    seen = set()
    for path in (source for source in sources if isinstance(source, Path)):
        if path.resolve() in seen:
            raise ValueError(f"{path}: is given twice, which would count its data twice. Give it once")
        seen.add(path.resolve())
    return sources


def _read(source: Path | tuple[str, pd.DataFrame], request: Request) -> list[Trials]:
    name, suffix = (source, source.suffix.lower()) if isinstance(source, Path) else (source[0], "")
    if isinstance(source, Path):
        check_file(source)
        if suffix in ARRAY_SUFFIXES:
            # Each format's libraries take longer to load than a small file does.
            from jaxmals.io.arrays.series import array_trials

            return [array_trials(source, request)]
    if suffix in _NOT_READ:
        raise ValueError(f"{name}: {suffix} files are not read. Save the data as CSV, xlsx, Parquet, npz, mat or HDF5")
    if not request.states:
        raise ValueError(f"{name}: name the columns that hold the state with {option('states')}")
    if not isinstance(source, Path):
        tables = [frame_table(*source, request)]
    elif suffix in (".xlsx", ".xlsm"):
        from jaxmals.io.tables.workbook import workbook_tables

        tables = workbook_tables(source, request)
    elif suffix in (".parquet", ".pq"):
        tables = [parquet_table(source, request)]
    else:
        tables = [text_table(source, request)]
    return [table_trials(table, request) for table in tables]


def _check_alike(parts: list[Trials]) -> None:
    sizes = [(len(part.state_names), len(part.input_names)) for part in parts]
    for part, size in zip(parts, sizes, strict=True):
        if size != sizes[0]:
            raise ValueError(
                f"{part.source}: has {size} states and inputs, but {parts[0].source} has {sizes[0]}. "
                "Fit them separately"
            )
    timed = [(part.source, part.period.value) for part in parts if part.period]
    for source, period in timed:
        if not same_period(period / timed[0][1]):
            raise ValueError(
                f"{source}: has a sample period of {period:.4g}, but {timed[0][0]} has {timed[0][1]:.4g}. "
                "Resample them to one period, or fit them separately"
            )
