"""`fit_network`: the steps of the fit of a network with an unknown graph put together."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmals import algebra
from jaxmals._core import placement, progress
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import always, at_once, is_concrete, xp
from jaxmals._core.checks import check_count, promote
from jaxmals._core.linalg import deviations_and_correlation
from jaxmals._core.precision import stored_type
from jaxmals._core.records import all_finite
from jaxmals.estimation.core.entries import confounded_terms
from jaxmals.estimation.core.outliers import drops_outliers, screened
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.unknowns import Unknowns, checked_known
from jaxmals.estimation.core.valid_noise import NoiseParameters
from jaxmals.estimation.network import checks
from jaxmals.estimation.network.data import NetworkData, complete_transitions
from jaxmals.estimation.network.on_graph import MeanTerms, ScaledNoise
from jaxmals.estimation.network.refit import refit
from jaxmals.estimation.network.search import ChosenGraph, find_graph
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.estimate import Estimate, assemble_estimate
from jaxmals.estimation.results.result import announced
from jaxmals.estimation.transitions.first_regression import constant_sizes
from jaxmals.filtering.on_change import with_held_inputs
from jaxmals.model.rollouts import Rollouts, check_rollouts
from jaxmals.model.transitions import TransitionTable, spanned_transitions

# A row keeps two thirds of its transitions as residuals, and needs room for itself, an offset and two edges.
_LEAST_TRANSITIONS = 12


@progress.shown("Fitting")
def fit_network(
    rollouts: Rollouts,
    *,
    n_edges: int | None = None,
    symmetric: bool = True,
    known_B: Float[ArrayLike, "n m"] | None = None,
    additive: bool = True,
    drop_outliers: bool | None = None,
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
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as for `fit`.

    Examples:
        >>> nodes = jm.simulate(key, jm.examples.network(8), jm.random_design(key, 50, 8), 40)
        >>> edges = jm.fit_network(nodes).edges
    """
    known = _checked(rollouts, n_edges, bool(symmetric), known_B)
    options = n_edges, bool(symmetric), bool(additive), drops_outliers(drop_outliers, rollouts)
    # The search needs all the data on the host. Its result goes back to where they were.
    estimate = jax.device_put(_fit_network(jax.device_get(rollouts), known, *options), placement.device_of(rollouts))
    return announced(estimate.replace(state_names=rollouts.state_names, input_names=rollouts.input_names))


@at_once(always)
def _fit_network(
    rollouts: Rollouts, known_B: np.ndarray, n_edges: int | None, symmetric: bool, additive: bool, drop_outliers: bool
) -> Estimate:
    """The numbered steps of docs/methods/networks.md. The graph sets the shapes, so none of them is ever traced."""
    # 1. Screen for outliers, and scale the data.
    progress.report("Preparing the data")
    rollouts = with_held_inputs(promote(rollouts), across_gaps=False)
    kept, outliers = screened(rollouts, drop_outliers, hold_gaps=False)
    _check_enough(kept)
    data = NetworkData.of(kept, known_B.astype(float), additive, symmetric)

    # 2. Choose the edges, and the entries of B.
    found = find_graph(data, n_edges)
    chosen = checks.evidence(found, count_given=n_edges is not None)
    if n_edges not in (None, len(chosen.edges)):
        raise ValueError(
            f"n_edges={n_edges}, but these data can determine only {len(chosen.edges)} edges. Record more, or more "
            "varied, transitions"
        )

    # 3. Fit their weights and their noise, and 4. test the residuals.
    progress.report("Fitting %d edges", len(chosen.edges))
    figures = checks.residual_tests(found, np.asarray(kept.inputs)) | {
        "graph": chosen,
        "outliers": outliers,
        "known_scores": checks.known_scores(found.rows),
        "n_rollouts": float(rollouts.n_rollouts),
        "n_transitions": float(data.n_transitions),
        "n_dropped": spanned_transitions(rollouts) - data.n_transitions,
        "scale": np.hypot(data.scale * ~data.constant, data.centre),
        "constant": data.constant,
        "constant_size": constant_sizes(TransitionTable.of(kept)) & ~data.constant[data.n :],
    }
    return _on_graph(found, figures, rollouts.states.dtype)


def _on_graph(found: ChosenGraph, figures: dict[str, Any], dtype: np.dtype) -> Estimate:
    data, mean, noise = found.rows.data, MeanTerms.of(found), ScaledNoise.of(found)
    of_mean, of_noise = refit(found, mean, noise)
    unknowns, r = Unknowns(noise.directions(dtype), {}, data.additive), len(noise.left)

    def parts(nominal: np.ndarray, noise_values: Any) -> Any:
        return nominal[..., : len(data.scale) + data.additive], *noise.parts(noise_values)

    values = _as_type(parts(mean.nominal(of_mean.values), of_noise.values), dtype)
    noise_errors, correlation = deviations_and_correlation(of_noise.covariance)
    errors, influences = parts(mean.errors(of_mean.covariance), noise_errors), of_noise.influences
    spread = Spread(errors, correlation[:r, :r], parts(mean.changes(of_mean.influences), influences))

    confounded = checks.confounded_entries(found.rows)
    lost = np.pad(confounded, [(0, 0), (0, 1)]) + mean.placed(np.asarray(of_mean.conditioning.dependent))
    undetermined = [part != 0 for part in parts(lost, of_noise.conditioning.dependent)]
    figures = figures | {
        "finite": all_finite(values) & (noise.unit.min(initial=1) > np.finfo(stored_type(values[0])).tiny),
        "dynamics": checks.channel_conditioning(mean, of_mean.conditioning, confounded),
        "noise": of_noise.conditioning,
        "confounded": confounded_terms(undetermined[1], undetermined[2], unknowns, data.n, len(data.scale) - data.n),
    }
    variances, additive = (xp.maximum(part, 0) for part in values[1:])
    valid = NoiseParameters(variances, tuple(algebra.unhalf_vec(additive.T)))
    diagnostics, spread = _as_type((Diagnostics(**figures), spread.unbounded(tuple(undetermined))), dtype)
    return assemble_estimate("fit_network", unknowns, values, diagnostics, spread, valid)


def _as_type(tree: Any, dtype: np.dtype) -> Any:
    """The search works in float64, whatever the data's type."""
    kinds: dict[str, Any] = {"f": dtype, "i": np.int32, "b": bool}
    return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]), tree)


def _checked(rollouts: Rollouts, n_edges: int | None, symmetric: bool, known_B: ArrayLike | None) -> np.ndarray:
    check_rollouts(rollouts)
    if not is_concrete((rollouts, known_B)):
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
