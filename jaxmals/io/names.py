"""Matching the names that are asked for to those in a file."""

import difflib
import unicodedata
from collections.abc import Mapping, Sequence

from jaxmals.io.request import MOST_HEADER_LINES, Request, shown


def plain(name: str) -> str:
    """A name without what people vary freely: letter case, stray spaces, and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "").casefold().split())


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where a name stands as written, or else regardless of case and spaces."""
    exact = [k for k, name in enumerate(names) if name.strip() == wanted.strip()]
    return exact or [k for k, name in enumerate(names) if plain(name) == plain(wanted)]


def find(source: str, wanted: str, names: Sequence[str], kind: str) -> int:
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(k + 1) for k in found)
        raise ValueError(f"{source}: {kind}s {numbers} are all named {shown(wanted)}. Rename one, or give its number")
    close = difflib.get_close_matches(wanted, names, n=1)
    listed = ", ".join(map(shown, names[:50])) + (", ..." if len(names) > 50 else "")
    remedy = f"Did you mean {shown(close[0])}?" if close else "Choose among these."
    raise ValueError(f"{source}: has no {kind} {shown(wanted)}. The {kind}s found are {listed or 'none'}. {remedy}")


def locate_columns(source: str, names: Sequence[str], request: Request) -> dict[str, int]:
    """The position of each requested column, which goes by its name or by its number from 1."""
    numbered = _meant_as_numbers(source, names, request)
    positions = {}
    for wanted in request.columns:
        if wanted in numbered:
            positions[wanted] = int(wanted) - 1
        elif wanted.isdecimal() and not matches(wanted, names):
            raise ValueError(f"{source}: has no column {wanted}. Columns are numbered from 1 to {len(names)}")
        elif not any(names):
            raise ValueError(
                f"{source}: has no header with {shown(wanted)} within the limit of {MOST_HEADER_LINES:,} lines. "
                f"Give columns by number, from 1 to {len(names)}"
            )
        else:
            positions[wanted] = find(source, wanted, names, "column")
    check_distinct(source, {wanted: f"column {k + 1}" for wanted, k in positions.items()})
    return positions


def _meant_as_numbers(source: str, names: Sequence[str], request: Request) -> set[str]:
    """Where columns are named 0, 1, 2, a request is read in one way throughout: as names, or as numbers."""
    digits = [wanted for wanted in request.columns if wanted.isdecimal()]
    numbers = {wanted for wanted in digits if 1 <= int(wanted) <= len(names)}
    named = {wanted for wanted in digits if matches(wanted, names)}
    doubtful = sorted(wanted for wanted in numbers & named if matches(wanted, names) != [int(wanted) - 1])
    if not doubtful or named <= numbers != named:
        return numbers
    doubt = f"{source}: {doubtful[0]} is the name of one column and the number of another"
    remedy = "To count columns from 1, give --no-header (header=False in Python)"
    if numbers - named:
        raise ValueError(f"{doubt}. Give only names or only numbers. {remedy}")
    if numbers == named:
        request.warnings.append(f"{doubt}, and is taken for the name. {remedy}")
    return set()


def check_distinct(source: str, found: Mapping[str, str]) -> None:
    """`found` says what each request has landed on."""
    first: dict[str, str] = {}
    for wanted, target in found.items():
        if first.setdefault(target, wanted) != wanted:
            raise ValueError(f"{source}: {shown(first[target])} and {shown(wanted)} are both {target}. Name each once")
