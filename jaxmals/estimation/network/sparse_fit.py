"""`fit_network`: the steps of the fit of a network with an unknown graph put together."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import check_count, float_dtype, is_traced, known_false, promote, warn
from jaxmals._core.compiling import jit_light
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.loops import progress
from jaxmals.estimation.network import checks
from jaxmals.estimation.network.assembly import assemble_estimate, on_device
from jaxmals.estimation.network.on_graph import MeanTerms, ScaledNoise
from jaxmals.estimation.network.problem import Problem, complete_transitions
from jaxmals.estimation.network.refit import Solved, Table, refit
from jaxmals.estimation.network.search import Found, find_graph
from jaxmals.estimation.outliers import screened
from jaxmals.estimation.results import findings
from jaxmals.estimation.results.entries import affordable_parts
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.sparse_noise import SparseNoise
from jaxmals.estimation.transitions.first_regression import constant_sizes
from jaxmals.estimation.unknowns import checked_known
from jaxmals.model.rollouts import Rollouts, check_rollouts
from jaxmals.model.transitions import TransitionTable, spanned_transitions

_LEAST_TRANSITIONS, _MOST_UNKNOWNS, _LEAST_PARTS = 12, 6000, 32


def fit_network(
    rollouts: Rollouts,
    *,
    n_edges: int | None = None,
    symmetric: bool = True,
    known_B: Float[ArrayLike, "n m"] | None = None,
    additive: bool = True,
    drop_outliers: bool = False,
) -> Estimate:
    """Find which states act on each other, then estimate the weights and the noise of those edges.

    The estimate has exact zeros off the graph. Its `.edges` list the row and the column in A of each edge, in the order
    of `.variances_A`. There may be fewer transitions than states and inputs.

    Args:
        n_edges: how many edges there are. By default the data choose.
        symmetric: an undirected graph, on which A is symmetric and the edge (j, k) is noisy along
            (e_j − e_k)(e_j − e_k)ᵀ. In a directed graph, each entry of A is noisy by itself.
        known_B: B, or those of its entries that are not NaN. The others are taken to be sparse, and searched too.
        additive: also estimate an offset, and additive noise that is independent between the states.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing.

    Example:
        >>> print(fit_network(rollouts).summary())
    """
    known = _checked(rollouts, n_edges, bool(symmetric), known_B)
    rollouts = on_automatic_axes(rollouts)
    # The host's products are long and thin. Shared among threads, they take a hundred times longer on a busy machine.
    with threadpool_limits(1, user_api="blas"):
        estimate = _fit_network(promote(rollouts), known, n_edges, bool(symmetric), bool(additive), bool(drop_outliers))
    estimate = estimate.replace(state_names=rollouts.state_names, input_names=rollouts.input_names)
    if known_false(estimate.ok):
        warn(findings.failure_message(jax.device_get(estimate)))
    return estimate


def _fit_network(
    rollouts: Rollouts, known_B: np.ndarray, n_edges: int | None, symmetric: bool, additive: bool, drop_outliers: bool
) -> Estimate:
    """The numbered steps of docs/networks.md."""
    dtype = float_dtype(rollouts)

    # 1. Screen for outliers, and scale the data.
    progress.info("Preparing the data")
    kept, figures = _screened(rollouts, drop_outliers)
    kept = jax.device_get(kept)
    _check_enough(kept)
    problem = Problem.of(kept, known_B, additive, symmetric)

    # 2. Choose the edges, and the entries of B.
    found = find_graph(problem, n_edges)
    graph = checks.graph(found, count_given=n_edges is not None)
    if n_edges not in (None, len(graph.edges)):
        raise ValueError(
            f"n_edges={n_edges}, but these data can determine only {len(graph.edges)} edges. Record more, or more "
            "varied, transitions"
        )

    # 3. Fit their weights and their noise, and 4. test the residuals.
    progress.info("Fitting %d edges", len(graph.edges))
    mean, noise = MeanTerms.of(found), ScaledNoise.of(found)
    solved = _solve(found, mean, noise, dtype)
    figures |= checks.residual_tests(found, np.asarray(kept.inputs)) | {
        "graph": graph,
        "known_scores": checks.known_scores(found.rows),
        "n_rollouts": np.float64(rollouts.n_rollouts),
        "n_dropped": np.asarray(figures["n_dropped"]) - problem.n_transitions,
        "constant_size": np.asarray(figures["constant_size"]) & ~problem.constant[problem.n :],
    }
    return assemble_estimate(found, mean, noise, solved, figures, dtype)


def _checked(rollouts: Rollouts, n_edges: int | None, symmetric: bool, known_B: ArrayLike | None) -> np.ndarray:
    check_rollouts(rollouts)
    if is_traced((rollouts, known_B)):
        raise ValueError(
            "fit_network chooses a graph, which sets array shapes: call it outside jit, vmap and grad. Inside them, "
            "use fit with that estimate's directions, and with its zeros as known_A and known_B"
        )
    n, m = rollouts.states.shape[2], rollouts.inputs.shape[2]
    pairs = n * (n - 1) // (1 + symmetric)
    if n_edges is not None and check_count("n_edges", n_edges, 0) > pairs:
        kind = "an undirected" if symmetric else "a directed"
        raise ValueError(f"n_edges={n_edges}, but {kind} graph of {n} nodes has at most {pairs} edges")
    if np.isinf(rollouts.states).any() or np.isinf(rollouts.inputs).any():
        raise ValueError("rollouts holds infinite values: make them NaN, or shorten the horizon of an unstable plant")
    return np.asarray(checked_known("known_B", known_B, n, m), float)


def _check_enough(rollouts: Rollouts) -> None:
    if (count := complete_transitions(rollouts).sum()) < _LEAST_TRANSITIONS:
        raise ValueError(
            f"rollouts has {count} transitions without a missing sample, expected at least {_LEAST_TRANSITIONS}; "
            "check that the axes run (rollout, time, channel), and leave out any channel that was not recorded"
        )


@jit_light()
def _screened(rollouts: Rollouts, drop_outliers: bool) -> tuple[Rollouts, dict[str, Any]]:
    kept, outliers = screened(rollouts, drop_outliers, hold_gaps=False)
    return kept, {
        "outliers": outliers,
        "n_dropped": spanned_transitions(rollouts),
        "constant_size": constant_sizes(TransitionTable.of(kept)),
    }


def _solve(found: Found, mean: MeanTerms, noise: ScaledNoise, dtype: np.dtype) -> tuple[Solved, Solved]:
    problem = mean.problem
    if (unknowns := max(mean.regressions.n_unknowns, len(noise.unit))) > _MOST_UNKNOWNS:
        raise ValueError(
            f"the network has {unknowns:,} unknowns in one regression, and at most {_MOST_UNKNOWNS:,} are supported. "
            "Its graph or its B is not sparse: use fit"
        )
    table = Table._make([problem.regressors, problem.targets / found.deviations[:, None], 1 / found.variances])
    pattern = SparseNoise.of(noise.left != 0, problem.additive, correlated=False)
    n_parts = affordable_parts(problem.known.size + problem.n**2) or _LEAST_PARTS
    return jax.device_get(
        refit(*on_device((table, mean.regressions, pattern, noise.left, noise.right), dtype), n_parts)
    )
