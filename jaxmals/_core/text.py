"""Names and counts, for people to read."""

from typing import Any


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: Any, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
