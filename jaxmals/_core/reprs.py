"""A record's `repr`, with at most one short line for each field."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmals._core.backend import is_traced

# A value that takes more characters than this is described instead.
_WIDEST = 72
_MOST_ENTRIES = 16


def call_like(name: str, fields: Mapping[str, Any]) -> str:
    """name(field=value, ...) on one line if that is short, and otherwise with a line for each field."""
    parts = [f"{field}={_brief(value)}" for field, value in fields.items() if value is not None]
    line = f"{name}({', '.join(parts)})"
    return line if len(line) <= _WIDEST else "\n".join([f"{name}(", *(f"    {part}," for part in parts), ")"])


def _brief(value: Any) -> str:
    """One short line: the value itself if it fits, and otherwise its type and size."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        text, kind = _entries(value), f"{value.dtype}{list(value.shape)}"
    elif isinstance(value, dict):
        text = "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
        kind = f"<dict of {len(value)}>"
    else:
        text = repr(value)
        kind = f"<{type(value).__name__}{f' of {len(value)}' if isinstance(value, list | tuple) else ''}>"
    return text if text and len(text) <= _WIDEST and "\n" not in text else kind


def _entries(array: Any) -> str:
    """Empty if there are many, or if they cannot be had."""
    if not 0 < array.size <= _MOST_ENTRIES or is_traced(array):
        return ""
    if isinstance(array, jax.Array) and (array.is_deleted() or not array.is_fully_addressable):
        return ""
    if not any(jax.numpy.issubdtype(array.dtype, kind) for kind in (np.floating, np.integer, np.bool_)):
        return ""

    def nested(item: Any) -> str:
        if isinstance(item, list):
            return f"[{', '.join(map(nested, item))}]"
        return f"{item:z.5g}" if isinstance(item, float) else str(item)

    return nested(np.asarray(array).tolist())
