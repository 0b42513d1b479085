"""Text and tables as HTML, for a notebook."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxmals._core.text import printable

# A matrix is cut off after so many rows and columns.
_MOST_CELLS = 12


def html_page(lines: Iterable[str], tables: Iterable[str]) -> str:
    """Lines of text above tables. The classes keep a notebook from reading a name with dollar signs as mathematics."""
    first, *others = map(_escaped, lines)
    text = "".join(f"<div>{line}</div>" for line in [f"<strong>{first}</strong>", *others])
    return f'<div class="tex2jax_ignore mathjax_ignore">{text}{"".join(tables)}</div>'


def html_table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first cell of each row is its label."""

    def row(cells: Sequence[str], tag: str) -> str:
        label, *others = map(_escaped, cells)
        label = f'<{tag} style="text-align: left">{label}</{tag}>'
        return f"<tr>{label}{''.join(f'<{tag}>{cell}</{tag}>' for cell in others)}</tr>"

    body = "".join(row(cells, "td") for cells in rows)
    return f'<table style="margin: 1em 0 0"><thead>{row(heads, "th")}</thead><tbody>{body}</tbody></table>'


def html_matrix(title: str, letters: Sequence[str], values: Any) -> str:
    """Each axis has a letter, after which its entries are numbered."""
    rows, columns = letters[0], "".join(letters[1:])
    matrix = np.asarray(values).reshape(len(values), -1 if columns else 1)
    shown = matrix[:_MOST_CELLS, :_MOST_CELLS]
    if shown.shape != matrix.shape:
        title = f"{title} (a corner of {' × '.join(map(str, np.shape(values)))})"
    heads = [f"{columns}{k + 1}" if columns else "" for k in range(shown.shape[1])]
    return html_table([title, *heads], [[f"{rows}{k + 1}", *(f"{x:z.5g}" for x in row)] for k, row in enumerate(shown)])


def _escaped(text: str) -> str:
    return html.escape(printable(text))
