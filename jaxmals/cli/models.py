"""Saved models, as the commands read and write them."""

import io
from pathlib import Path
from typing import Any

from jaxmals._core.records import Record
from jaxmals.estimation.results.result import Result
from jaxmals.io.archive import write_record
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Names
from jaxmals.model.system import System


def system_of(path: Path, saved: Any) -> System | ObservedSystem:
    if isinstance(saved, System | ObservedSystem):
        return saved
    if isinstance(saved, Result):
        return saved.system
    raise ValueError(
        f"{path}: holds a {type(saved).__name__}, expected an estimate or a system, as jaxmals fit --out writes"
    )


def names_of(saved: Any) -> tuple[Names, Names]:
    """Of the measured channels and of the inputs, where they are known."""
    measured = getattr(saved, "output_names", None) or getattr(saved, "state_names", None)
    return measured, getattr(saved, "input_names", None)


def as_bytes(record: Record) -> bytes:
    """What `save` would write."""
    file = io.BytesIO()
    write_record(file, record)
    return file.getvalue()
