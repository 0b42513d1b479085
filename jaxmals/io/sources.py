"""Gathering the trials of several files or data frames into one set of rollouts."""

import glob
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmals.io import arrays, tables
from jaxmals.io.request import Request, check_file, check_size, option
from jaxmals.io.trials import Trials, table_trials
from jaxmals.model.rollouts import Rollouts


def gather(paths: Any, request: Request) -> Rollouts:
    parts = [trials for source in _expand(paths) for trials in _read(source, request)]
    first = parts[0]
    for part in parts[1:]:
        _check_alike(first, part)
    lengths, rows = (np.concatenate([part.lengths for part in parts]), np.concatenate([part.rows for part in parts]))
    everything = first.source if len(parts) == 1 else f"{first.source} and {len(parts) - 1} more"
    if lengths.max() < 2:
        raise ValueError(
            f"{everything}: no trial has more than one row. Check that it is complete, and the {option('trial')}"
        )
    check_size(everything, len(lengths) * int(lengths.max()) * rows.shape[1])
    padded = np.full((len(lengths), lengths.max(), rows.shape[1]), np.nan)
    padded[np.arange(lengths.max()) < lengths[:, None]] = rows
    states, inputs = np.split(padded, [len(first.state_names)], axis=2)
    inputs[np.arange(len(lengths)), lengths - 1] = np.nan  # A trial's last input drives nothing.
    return Rollouts(
        states, inputs, state_names=first.state_names, input_names=first.input_names, sample_time=_sample_time(parts)
    )


def _sample_time(parts: list[Trials]) -> float | None:
    """The period with as few digits as the files agree on, so that a clock's jitter does not tell them apart."""
    periods = [part.period for part in parts if part.period]
    if not periods:
        return None
    period, doubt = float(np.median(periods)), max(part.period_doubt for part in parts) + np.ptp(periods) / 2
    rounded = (float(f"{period:.{digits}g}") for digits in range(1, 10))
    return next(value for value in rounded if abs(value - period) <= doubt + 1e-8 * period)


def _expand(paths: Any) -> list[Path | tuple[str, pd.DataFrame]]:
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
    suffix = source.suffix.lower() if isinstance(source, Path) else ""
    if isinstance(source, Path):
        check_file(source)
        if suffix in (".npz", ".mat"):
            return [arrays.array_trials(source, request)]
        if suffix in (".xls", ".ods", ".npy", ".pkl", ".pickle", ".parquet", ".json", ".zip", ".gz"):
            raise ValueError(f"{source}: {suffix} files are not read. Save the data as CSV, xlsx, npz or mat")
    if not request.states:
        name = source if isinstance(source, Path) else source[0]
        raise ValueError(f"{name}: name the columns that hold the state with {option('states')}")
    if not isinstance(source, Path):
        found = [tables.frame_table(*source, request)]
    else:
        found = (
            tables.workbook_tables(source, request)
            if suffix in (".xlsx", ".xlsm")
            else [tables.text_table(source, request)]
        )
    return [table_trials(table, request) for table in found]


def _check_alike(first: Trials, other: Trials) -> None:
    sizes = [(len(part.state_names), len(part.input_names)) for part in (first, other)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"{other.source}: has {sizes[1]} states and inputs, but {first.source} has {sizes[0]}. Fit them separately"
        )
    if first.period and other.period and not 0.8 < other.period / first.period < 1.25:
        raise ValueError(
            f"{other.source}: has a sample period of {other.period:.4g}, but {first.source} has {first.period:.4g}. "
            "Resample them to one period, or fit them separately"
        )
