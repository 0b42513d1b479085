"""Drawing a network."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from jaxmals.estimation.checks import graph as graph_checks
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.model.system import System
from jaxmals.plots.canvas import AS_TEXT, label, panels

Weights = Float[np.ndarray, "n n"]
Places = Float[np.ndarray, "n 2"]

_MOST_ON_A_CIRCLE, _MOST_LABELLED = 12, 100
_PLAIN, _NEGATIVE, _FALSE, _MISSED = "0.45", "C9", "C3", "C1"


def network(system: System | Estimate, truth: System | None = None, *, axes: Axes | None = None) -> Axes:
    """The graph of a system or an estimate, with each edge as wide as its entry of A.

    Edges that `fit_network` doubts are dashed, and those of an A that is not symmetric have arrows. With `truth`, the
    true graph stands beside it, and the edges that only one of them has are coloured.
    """
    weights, names = _weights("system", system), getattr(system, "state_names", None)
    true_weights = weights if truth is None else _weights("truth", truth)
    if true_weights.shape != weights.shape:
        raise ValueError(f"truth has {len(true_weights)} nodes, expected {len(weights)}")
    if axes is None:
        side = float(np.clip(0.85 * len(weights) ** 0.5, 4, 11))
        axes = panels(None, 1, 1, (side * (1 + (truth is not None)), side))[1][0, 0]
    axes.set_axis_off()
    places, doubtful = _places((weights != 0) | (true_weights != 0)), _doubtful(system)
    directed = not all(np.allclose(w, w.T, atol=0) for w in (weights, true_weights))
    draw = functools.partial(_draw, places=places, names=names, directed=directed)
    widest = np.abs([weights, true_weights]).max() or 1
    legend = [Line2D([], [], color=_PLAIN, linestyle="--", label="doubtful")] * bool(doubtful.any())
    legend += [Line2D([], [], color=_NEGATIVE, label="negative")] * bool(np.min([weights, true_weights]) < 0)

    def colours(own: Weights, other: Weights, if_alone: str) -> np.ndarray:
        return np.where(other == 0, if_alone, np.where(own < 0, _NEGATIVE, _PLAIN))

    if truth is None:
        draw(axes, abs(weights) / widest, colours(weights, weights, _PLAIN), doubtful)
        axes.set_title("Graph (width: edge weight)")
    else:
        left, right = axes.inset_axes((0, 0, 0.5, 1)), axes.inset_axes((0.5, 0, 0.5, 1))
        draw(left, abs(weights) / widest, colours(weights, true_weights, _FALSE), doubtful)
        draw(right, abs(true_weights) / widest, colours(true_weights, weights, _MISSED), np.zeros_like(doubtful))
        left.set_title("Estimated (width: edge weight)")
        right.set_title("True")
        legend += [Line2D([], [], color=_FALSE, label="false"), Line2D([], [], color=_MISSED, label="missed")]
    if legend:
        axes.legend(handles=legend, loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=4, frameon=False)
    return axes


def _weights(name: str, model: System | Estimate) -> Weights:
    if not isinstance(model, System | Estimate) or model.A.ndim != 2:
        raise ValueError(f"{name} must be one System or Estimate, got {type(model).__name__}")
    return np.nan_to_num(np.asarray(model.A, float)) * (1 - np.eye(len(model.A)))


def _doubtful(model: System | Estimate) -> Bool[np.ndarray, "n n"]:
    marked = np.zeros(model.A.shape, bool)
    if isinstance(model, Estimate) and (graph := model.diagnostics.graph) is not None:
        marked[*np.asarray(graph.edges).T] = graph_checks.doubtful(graph)
        marked |= marked.T & graph.symmetric
    return marked


def _places(linked: Bool[np.ndarray, "n n"]) -> Places:
    """Within ±1: on a circle or, for many nodes, at distances like those along the graph."""
    n = len(linked)
    angles = 2 * np.pi * np.arange(n) / n
    places = np.c_[np.sin(angles), np.cos(angles)]
    if n <= _MOST_ON_A_CIRCLE:
        return places
    # Imported here, since it takes half as long as all of Matplotlib.
    from scipy.sparse.csgraph import shortest_path

    hops = shortest_path(linked, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    pull = (1 - np.eye(n)) / np.maximum(hops, 1) ** 2
    for step in range(360):
        offsets = places[:, None] - places
        distances = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        if step < 300:
            # Stress majorisation: each node goes to the mean of where the others want it.
            wanted = places + offsets * (hops / distances)[..., None]
            places = np.einsum("ij,ijk->ik", pull, wanted) / pull.sum(1, keepdims=True)
        else:
            # Then nodes that would cover each other move apart.
            overlap = np.maximum(0.7 * np.ptp(places) / n**0.5 - distances, 0)
            places = places + np.einsum("ij,ijk->ik", overlap / distances / 4, offsets)
    places -= (places.max(0) + places.min(0)) / 2
    return places / np.abs(places).max()


def _draw(
    axes: Axes,
    widths: Weights,
    colours: np.ndarray,
    dashed: np.ndarray,
    *,
    places: Places,
    names: tuple[str, ...] | None,
    directed: bool,
) -> None:
    n = len(places)
    area, thickest = min(420, 14_000 / n), 4 if n <= _MOST_ON_A_CIRCLE else 2.5
    for i, j in np.argwhere(widths if directed else np.triu(widths)):
        style: dict[str, Any] = {"color": colours[i, j], "linewidth": max(thickest * widths[i, j], 0.5), "zorder": 1}
        style["linestyle"] = "--" if dashed[i, j] else "-"
        if directed:
            # Bent, so that the two ways of a pair stay apart.
            shape: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 10, "connectionstyle": "arc3,rad=0.1"}
            axes.add_patch(FancyArrowPatch(places[j], places[i], shrinkB=area**0.5 / 2 + 1, **shape, **style))
        else:
            axes.plot(*places[[i, j]].T, **style)
    axes.scatter(places[:, 0], places[:, 1], s=area, color="#cfe2f3", edgecolors="C0", linewidths=0.6, zorder=2)
    for k in range(n if n <= _MOST_LABELLED else 0):
        text = str(k + 1) if names is None else label(names[k], 10)
        axes.text(places[k, 0], places[k, 1], text, fontsize=9 if n <= 24 else 7, ha="center", va="center", **AS_TEXT)
    axes.set(aspect="equal", xlim=(-1.12, 1.12), ylim=(-1.12, 1.12))
    axes.set_axis_off()
