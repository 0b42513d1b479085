"""An estimate as labelled entries, and as text or HTML."""

import statistics
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmals._core.html_tables import html_page, html_table
from jaxmals._core.symmetric import half_indices
from jaxmals._core.text import printable
from jaxmals.estimation.checks.finding import Channels
from jaxmals.estimation.checks.graph import Graph, doubtful, edge_label
from jaxmals.estimation.core.entries import Entries
from jaxmals.model.sides import Side, by_side

# Field, title, labels, and the flat indices of the entries worth showing.
_Layout = tuple[str, str, list[str], np.ndarray]

# About a screen of each table, but all the edges of a network that one might read through.
MOST_ROWS, MOST_EDGES = 32, 200
_MOST_REDUCED_ROWS = 9
_WIDTH = 100


class Table(NamedTuple):
    """Entries of one field of an estimate. `omitted` counts those of the field that are not listed.

    `roots` says that they are square roots of variances, and each error is what one error of its variance adds.
    """

    field: str
    title: str
    labels: list[str]
    values: np.ndarray
    errors: np.ndarray | None
    omitted: int
    roots: bool = False

    @np.errstate(invalid="ignore", over="ignore")
    def intervals(self, level: float) -> np.ndarray:
        """The lower and the upper ends. Near zero, only a variance has a symmetric interval, and not its root.

        They are NaN without errors.
        """
        values, errors = np.asarray(self.values, float), np.asarray(self.errors, float)
        z = normal_quantile(level) * np.array([[-1], [1]])
        if self.roots:
            return np.sqrt(np.maximum(values**2 + z * ((values + errors) ** 2 - values**2), 0))
        return values + z * errors


def normal_quantile(level: float) -> float:
    """How many standard errors lie on each side of a confidence interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level}")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def grid(rows: Sequence[str], columns: Sequence[str]) -> list[str]:
    return [f"{row} <- {column}" for row in rows for column in columns]


def _products(names: Sequence[str]) -> list[str]:
    return [f"{names[j]}*{names[i]}" for i, j in zip(*half_indices(len(names)), strict=True)]


def _layouts(estimate: Entries, states: Sequence[str], inputs: Sequence[str], full: bool) -> Iterator[_Layout]:
    n = len(states)
    yield "A", "A", grid(states, states), np.arange(n * n)
    yield "B", "B", grid(states, inputs), np.arange(n * len(inputs))
    if estimate.offset is not None:
        yield "offset", "offset", list(states), np.arange(n)
    for side, variances in estimate._variances.items():
        field, count = f"variances_{side.name}", len(variances)
        yield field, field, [f"direction {k}" for k in range(count)], np.arange(count)
    for block in by_side(*estimate._reduced or ()):
        yield _reduced_layout(block, states, inputs, full)
    if estimate.offset is not None:
        i, j = half_indices(n)
        yield "additive_covariance", "additive_covariance", _products(states), i * n + j


def _reduced_layout(block: Side, states: Sequence[str], inputs: Sequence[str], full: bool) -> _Layout:
    """A long table keeps only the variances of the entries, or the cross terms in each state's variance."""
    field, columns, own = (
        f"reduced_{block.name}",
        states if block is Side.A else inputs,
        np.equal(*half_indices(len(states))),
    )
    terms = [f"{x}*{u}" for u in inputs for x in states] if block is Side.AB else _products(columns)
    labels = grid(_products(states), terms)
    if full or len(labels) <= _MOST_REDUCED_ROWS:
        return field, field, labels, np.arange(len(labels))
    if block is Side.AB:
        shown = np.flatnonzero(np.repeat(own, len(terms)))
        return field, field, [labels[k] for k in shown], shown
    squares = np.outer(own, np.equal(*half_indices(len(columns))))
    return field, f"variances of {block.name}'s entries", grid(states, columns), np.flatnonzero(squares)


def entry_tables(entries: Entries, stderr: Entries | None, channels: Channels, full: bool) -> list[Table]:
    return list(_filled(_layouts(entries, *channels, full), entries, stderr, None if full else MOST_ROWS))


def network_tables(
    entries: Entries, stderr: Entries | None, graph: Graph, channels: Channels, full: bool, most_edges: int
) -> list[Table]:
    layouts = _network_layouts(entries, graph, *channels)
    of_edges = _filled(layouts[:2], entries, stderr, None if full else most_edges)
    return [*of_edges, *_filled(layouts[2:], entries, stderr, None if full else MOST_ROWS)]


def _network_layouts(estimate: Any, graph: Graph, states: Sequence[str], inputs: Sequence[str]) -> list[_Layout]:
    """Only the entries on the graph. An edge in doubt has a question mark."""
    edges, n = np.asarray(graph.edges), len(estimate.A)
    marks = np.where(doubtful(graph), " ?", "")
    labels = [edge_label(graph, states, *edge) + mark for edge, mark in zip(edges, marks, strict=True)]
    own = [f"{states[node]} <- {states[node]}" for node in estimate.directions.A[len(edges) :].any(2).argmax(1)]
    on_B, diagonal = np.flatnonzero(estimate.B), np.arange(n) * (n + 1)
    of_B = [f"{states[k // len(inputs)]} <- {inputs[k % len(inputs)]}" for k in on_B.tolist()]
    layouts = [
        ("A", "edge weights", labels, edges @ [n, 1]),
        ("variances_A", "edge variances", labels + own, np.arange(len(labels + own))),
        ("A", "diagonal of A", list(states), diagonal),
        ("B", "B", of_B, on_B),
        ("variances_B", "variances of B", of_B, np.arange(len(on_B))),
    ]
    if estimate.offset is not None:
        layouts.append(("offset", "offset", list(states), np.arange(n)))
        layouts.append(("additive_covariance", "additive variances", list(states), diagonal))
    return layouts


def _filled(layouts: Iterable[_Layout], estimate: Entries, stderr: Entries | None, most: int | None) -> Iterator[Table]:
    for field, title, labels, indices in layouts:
        shown = indices[:most]
        values = np.ravel(getattr(estimate, field))
        errors = None if stderr is None else np.ravel(getattr(stderr, field))[shown]
        total = len(values) if field.startswith("reduced") else len(indices)
        if len(shown):
            yield Table(
                field, title, list(map(printable, labels[: len(shown)])), values[shown], errors, total - len(shown)
            )


def _cells(table: Table, level: float) -> list[list[str]]:
    """The heads, a row for each entry, and a last row of one cell if some are omitted."""
    columns = [[table.title, *table.labels], ["estimate", *(f"{value:.5g}" for value in table.values)]]
    if table.errors is not None:
        intervals = (f"[{low:.5g}, {high:.5g}]" for low, high in table.intervals(level).T)
        columns += [["stderr", *(f"{error:.2g}" for error in table.errors)], [f"{100 * level:g}% interval", *intervals]]
    rest = [[f"... and {table.omitted} more in .{table.field}"]] if table.omitted else []
    return [*map(list, zip(*columns, strict=True)), *rest]


def _format(table: Table, width: int, level: float) -> Iterator[str]:
    for k, (label, *figures) in enumerate(_cells(table, level)):
        cells = (form.format(figure) for form, figure in zip(("{:>12}", "{:>11}", "   {}"), figures, strict=False))
        yield ((f"  {label}" if k else label).ljust(width + 2) + "".join(cells)).rstrip()


def wrapped(lines: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(printable(line)) for line in lines)


def as_text(heading: Iterable[str], found: list[Table], level: float) -> str:
    normal_quantile(level)
    width = max((len(text) for table in found for text in [table.title, *table.labels]), default=0)
    return "\n\n".join([wrapped(heading), *("\n".join(_format(table, width, level)) for table in found)])


def as_html(heading: Iterable[str], found: list[Table], level: float) -> str:
    return html_page(heading, [html_table(heads, rows) for heads, *rows in (_cells(table, level) for table in found)])
