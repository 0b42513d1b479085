"""What a check has to say."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np


class Finding(NamedTuple):
    """A problem makes `.ok` false. A caution doubts an assumption. A note tells what was decided or left out.

    A detail has the figures behind a decision, which only a full summary gives.
    """

    kind: Literal["problem", "caution", "note", "detail"]
    text: str


def detail(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("detail", text)] if applies else []


def note(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("note", text)] if applies else []


def problem(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("problem", text)] if applies else []


def caution(text: str, applies: Any = True) -> list[Finding]:
    return [Finding("caution", text)] if applies else []


class Channels(NamedTuple):
    """The names of the states or the outputs, and of the inputs."""

    measured: tuple[str, ...]
    inputs: tuple[str, ...]

    @property
    def all(self) -> tuple[str, ...]:
        return self.measured + self.inputs


def listed(names: Sequence[str], marked: Any) -> str:
    return ", ".join(name for name, mark in zip(names, np.asarray(marked), strict=False) if mark)
