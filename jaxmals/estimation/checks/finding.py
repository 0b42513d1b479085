"""What a check has to say."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np


class Finding(NamedTuple):
    """One remark in a summary.

    A caution doubts an assumption. It becomes a problem if its check makes `.ok` false. A note tells what was decided,
    and a detail has the figures behind that, which only a full summary gives. What is unchecked could not be tested.
    """

    kind: Literal["problem", "caution", "note", "unchecked", "detail"]
    text: str


def caution(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("caution", text)] if applies else []


def note(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("note", text)] if applies else []


def unchecked(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("unchecked", f"Not checked: {text}")] if applies else []


def detail(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("detail", text)] if applies else []


class Channels(NamedTuple):
    """The names of the states or the outputs, and of the inputs."""

    measured: tuple[str, ...]
    inputs: tuple[str, ...]

    @property
    def all(self) -> tuple[str, ...]:
        return self.measured + self.inputs


def listed(names: Sequence[str], marked: Any) -> str:
    """Join the names that are marked."""
    return ", ".join(name for name, mark in zip(names, np.asarray(marked), strict=False) if mark)
