"""The check of the graph that `fit_network` found. Its statistics come from the search, in `network/checks.py`."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.records import Record, static
from jaxmals._core.text import counted
from jaxmals.estimation.checks.check import OF_STATES, Case, Check, Diagnostics
from jaxmals.estimation.checks.finding import Finding
from jaxmals.estimation.core.significance import SIGNIFICANCE

# Odds of twenty to one, and of about one to three.
_SURE, _NEARLY_IN = math.log(20), -1
_MOST_NAMED = 8
# A missed edge leaves a weaker correlation than this.
_LEAST_SHARED = 0.4


class Graph(Record):
    """What `fit_network` found. The edge (i, j) is the entry A[i, j], by which node j acts on node i.

    `evidence` is the logarithm of the odds on each edge, present or not. An absent edge whose weight is `detectable`
    would have been found 19 times in 20. `shared_noise` has the significant correlations between residuals that the
    model lacks. `asymmetry_pvalue` tests whether the two ways of the edges have one weight, and `common_pvalue`
    whether the nodes follow the past of what they have in common.
    """

    edges: Int[Array, "edge 2"]
    evidence: Float[Array, "n n"]
    detectable: Float[Array, "n n"]
    shared_noise: Float[Array, "n n"]
    asymmetry_pvalue: Float[Array, ""] | None
    symmetric: bool = static()
    count_given: bool = static()
    common_pvalue: Float[Array, ""] | None = None


def edge_label(graph: Graph, states: Sequence[str], row: int, column: int) -> str:
    return f"{states[row]} {'--' if graph.symmetric else '<-'} {states[column]}"


def doubtful(graph: Graph) -> np.ndarray:
    """Which of the edges are less than sure."""
    return np.asarray(graph.evidence)[*np.asarray(graph.edges).T] < _SURE


def _absent(graph: Graph) -> np.ndarray:
    pairs = np.asarray(graph.detectable) > 0
    return np.argwhere(np.triu(pairs) if graph.symmetric else pairs)


def _named(graph: Graph, states: Sequence[str], pairs: np.ndarray, order: np.ndarray) -> str:
    labels = [edge_label(graph, states, *pair) for pair in pairs[np.argsort(order)[:_MOST_NAMED]]]
    return ", ".join(labels) + (f", and {len(pairs) - _MOST_NAMED} more" if len(pairs) > _MOST_NAMED else "")


def _coverage(graph: Graph, states: Sequence[str]) -> list[Finding]:
    """How sure the edges are, and what could have been missed."""
    edges, absent, evidence = np.asarray(graph.edges), _absent(graph), np.asarray(graph.evidence)
    kind, source = "undirected" if graph.symmetric else "directed", "as given" if graph.count_given else "by the data"
    found = [f"Graph: {counted(len(edges), f'{kind} edge')}, counted {source}. The error bars assume it."]
    weak = edges[doubtful(graph)]
    if len(edges):
        named = _named(graph, states, weak, evidence[*weak.T]) if len(weak) else "none"
        found.append(f"Doubtful edges, with odds below 20 to 1: {named}.")
    if len(near := absent[evidence[*absent.T] > _NEARLY_IN]):
        found.append(f"Left out, with odds above 1 to 3: {_named(graph, states, near, -evidence[*near.T])}.")
    if len(absent):
        sizes = np.asarray(graph.detectable)[*absent.T]
        found.append(
            f"An edge could have been missed if its weight is below about {np.median(sizes):.2g}, or at worst "
            f"{sizes.max():.2g} ({edge_label(graph, states, *absent[sizes.argmax()])})."
        )
    return [Finding("note", text) for text in found]


def _misfit(graph: Graph, states: Sequence[str]) -> list[Finding]:
    found, absent = [], _absent(graph)
    if graph.asymmetry_pvalue is not None and graph.asymmetry_pvalue < SIGNIFICANCE:
        found.append(
            "The two ways of the edges have different weights, so A is not symmetric and these weights are averages. "
            "If the graph is directed, or the nodes differ in units or capacity, pass symmetric=False (--directed)."
        )
    if np.any(np.asarray(graph.evidence)[*absent.T] > _SURE):
        remedy = "Raise n_edges, or leave it to the data" if graph.count_given else "Record more transitions"
        found.append(f"The data show more edges than this graph has, which biases its weights. {remedy}.")
    if graph.common_pvalue is not None and graph.common_pvalue < SIGNIFICANCE:
        found.append(
            "The nodes follow the past of what they have in common, as when their readings share a trend or a cycle. "
            "That makes false edges, and so does sensor noise. Take a trend or a cycle out of the data, or give it as "
            "an input at this step and the next."
        )
    shared = np.asarray(graph.shared_noise)
    if np.abs(shared).max() > _LEAST_SHARED:
        i, j = np.unravel_index(np.abs(shared).argmax(), shared.shape)
        found.append(
            f"The noise of {states[i]} and {states[j]} is correlated ({shared[i, j]:.2g}), which this model lacks. A "
            "disturbance that nodes share hides edges, and makes the variances wrong. Record it as an input, or use "
            "jaxmals.fit."
        )
    return [Finding("caution", text) for text in found]


def other_causes(graph: Graph, additive: bool) -> str:
    """What else leaves residuals that are not white."""
    directed = ["edges that act one way (symmetric=False, --directed)"] * graph.symmetric
    causes = [*directed, "edges that were missed", *["an offset (additive=True)"] * (not additive)]
    return f" They also make false edges. Or the cause is {', or '.join(causes)}."


class GraphOfNetwork(Check[Diagnostics]):
    name = "graph"
    kinds = OF_STATES

    def findings(self, d: Diagnostics, case: Case) -> list[Finding]:
        if d.graph is None:
            return []
        return _coverage(d.graph, case.channels.measured) + _misfit(d.graph, case.channels.measured)
