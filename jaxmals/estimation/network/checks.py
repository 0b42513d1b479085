"""How far the graph and the model on it can be trusted."""

import statistics
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmals._core.backend import scipy_module, xp
from jaxmals._core.least_squares import Conditioning, in_null_space
from jaxmals.estimation.checks.graph import Graph
from jaxmals.estimation.checks.heavy_tails import HeavyTails
from jaxmals.estimation.core.lag_tests import lag_sums
from jaxmals.estimation.core.significance import NEGLIGIBLE_NOISE, SIGNIFICANCE
from jaxmals.estimation.network import stepwise
from jaxmals.estimation.network.on_graph import MeanTerms
from jaxmals.estimation.network.search import ChosenGraph
from jaxmals.estimation.network.stepwise import LEFT_OF_EIGENVALUES, Groups, PerState, StepwiseRows

# An edge counts as detectable if it would be found 19 times in 20.
_POWER = 0.95
# What the nodes have in common is averaged over about 2, 5 and 20 steps, in at most so many transitions.
_MEMORIES, _MOST_TESTED = (0.5, 0.8, 0.95), 2**15


def evidence(found: ChosenGraph, count_given: bool) -> Graph:
    rows = found.rows
    data, n, group = rows.data, rows.data.n, Groups.of(rows.data).edges
    off_diagonal, precisions = ~np.eye(n, dtype=bool), rows.pooled()[1][:, :n]
    gains = rows.gains()
    prices = stepwise.Prices.of(rows, gains, group)
    log_odds = (gains - prices.of_entries(rows))[:, :n] / 2
    needed = prices.to_enter**0.5 + statistics.NormalDist().inv_cdf(_POWER)
    detectable = np.where(off_diagonal & ~rows.support[:, :n], needed / np.sqrt(precisions), 0)
    figures: dict[str, Any] = {
        "edges": data.edges(rows.support),
        "evidence": log_odds * off_diagonal,
        "detectable": detectable,
        "shared_noise": _shared_noise(found),
        "common_pvalue": _common_pvalue(found),
        "asymmetry_pvalue": _asymmetry_pvalue(rows) if data.symmetric else None,
    }
    return Graph(**figures, symmetric=data.symmetric, count_given=count_given)


def _surprises(found: ChosenGraph) -> tuple[PerState, Bool[np.ndarray, " n"]]:
    """The standardised residuals, and the states that have no noise, whose residuals count as zero."""
    data, residuals = found.rows.data, found.rows.residuals()
    noiseless = np.linalg.norm(residuals, axis=1) / data.n_transitions**0.5 <= (
        data.rounding + NEGLIGIBLE_NOISE * data.targets.std(1)
    )
    return residuals * (~noiseless / found.deviations)[:, None] / np.sqrt(found.variances), noiseless


def _shared_noise(found: ChosenGraph) -> Float[np.ndarray, "n n"]:
    """The correlation of two states' residuals where it is significant and the model has none, and else zero."""
    data, (surprises, _) = found.rows.data, _surprises(found)
    products, spreads = surprises @ surprises.T, surprises**2 @ surprises.T**2
    limit = -statistics.NormalDist().inv_cdf(SIGNIFICANCE / max(data.n**2, 2))
    modelled = found.rows.support[:, : data.n] if data.symmetric else np.eye(data.n, dtype=bool)
    shown = ~modelled & (products**2 > limit**2 * spreads)
    sizes = np.sqrt(np.outer(np.diag(products), np.diag(products)))
    return np.divide(products, sizes, out=np.zeros_like(products), where=shown)


def _common_pvalue(found: ChosenGraph) -> np.ndarray:
    """A score test of whether each node follows the past of the states' first principal component.

    A trend or a cycle that all readings share makes every node a witness of it, and so makes false edges. These take
    up most of it, and leave too little for the tests of single residuals.
    """
    data, tested = found.rows.data, np.s_[..., :_MOST_TESTED]
    regressors, (surprises, _) = data.regressors[tested], _surprises(found)
    states = regressors[: data.n] / regressors[-1]
    states = states - states.mean(1, keepdims=True)
    common = np.linalg.eigh(states @ states.T)[1][:, -1] @ states
    in_trials, places = np.zeros(data.complete.shape), tuple(np.argwhere(data.complete)[:_MOST_TESTED].T)
    in_trials[places] = common
    averages = np.array(
        [
            _running_average(in_trials[: places[0][-1] + 1, : places[1].max() + 1], memory)[places]
            for memory in _MEMORIES
        ]
    )

    statistic, dof = 0.0, 0
    for row, chosen in enumerate(data.with_offset(found.rows.support)):
        weights = found.variances[row][tested] ** -0.5
        # An edge that was missed shows in the present value, so only what the past adds to that counts.
        given = (np.vstack([regressors[chosen], common * regressors[-1]]) * weights).T
        candidates = (averages * regressors[-1] * weights).T
        scores = (candidates - given @ np.linalg.lstsq(given, candidates)[0]) * surprises[row][tested][:, None]
        slopes, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=data.eps**0.5)
        statistic, dof = statistic + scores.sum(0) @ slopes, dof + int(rank)
    return np.asarray(scipy_module("special").chdtrc(dof, statistic) if dof else 1.0)


def _running_average(series: Float[np.ndarray, "rollout time"], memory: float) -> Float[np.ndarray, "rollout time"]:
    """Σ memoryᵏ series[t − k], by doubling the steps that it spans."""
    total, span = series.copy(), 1
    while span < series.shape[1]:
        total[:, span:] += memory**span * total[:, :-span]
        span *= 2
    return total


def known_scores(rows: StepwiseRows) -> Float[np.ndarray, "n n+m"] | None:
    """As `fit` has them."""
    free = np.isnan(rows.data.known)
    return None if free.all() else np.where(free, np.nan, rows.estimates * np.sqrt(rows.precisions))


def _asymmetry_pvalue(rows: StepwiseRows) -> np.ndarray:
    """A χ² test of the differences between the two ways of each edge."""
    i, j = rows.data.edges(rows.support).T
    variances = 1 / rows.precisions[i, j] + 1 / rows.precisions[j, i]
    statistic = np.sum((rows.estimates[i, j] - rows.estimates[j, i]) ** 2 / variances)
    return np.asarray(scipy_module("special").chdtrc(len(i), statistic) if len(i) else 1.0)


def confounded_entries(rows: StepwiseRows) -> Bool[np.ndarray, "n n+m"]:
    """The free entries whose regressor is constant, or a combination of those that its row has.

    With transitions to spare, a combination of any regressors counts, since only sparsity could then tell them apart.
    """
    data, free = rows.data, np.isnan(rows.data.known)
    dependent, searched = np.zeros(free.shape[1], bool), free.any(0)
    if data.n_transitions > 2 * free.shape[1]:
        z = data.regressors[:-1][searched]
        values, vectors = np.linalg.eigh(z @ z.T)
        null_space = vectors[:, values < max(LEFT_OF_EIGENVALUES, (16 * data.eps) ** 2) * values[-1]]
        dependent[searched] = in_null_space(xp.asarray(null_space))
    return free & (dependent | (rows.precisions == 0))


def channel_conditioning(mean: MeanTerms, solved: Conditioning, confounded: Bool[np.ndarray, "n n+m"]) -> Conditioning:
    """That of the unknowns, and one rank short if some channels could stand in for others."""
    dependent = np.append(confounded.any(0), False)
    dependent[mean.columns[np.asarray(solved.dependent)[mean.unknown]]] = True
    lost = np.zeros(int(confounded.any()))
    return Conditioning(np.append(lost, solved.singular_values), dependent[:-1])  # type: ignore[arg-type]


def residual_tests(found: ChosenGraph, inputs: Float[np.ndarray, "rollout time m"]) -> dict[str, Any]:
    """The tests of `fit_outputs`, in which a step's surprise comes with the row after its input."""
    data, (standardised, noiseless) = found.rows.data, _surprises(found)
    measured: Any = np.pad(data.complete.T, [(1, 0), (0, 0)])
    surprises = np.zeros((len(inputs), len(measured), data.n))
    surprises[measured.T] = standardised.T
    scaled = (inputs - data.centre[data.n :]) / data.scale[data.n :]
    driving = np.pad(scaled.transpose(1, 2, 0), [(0, 1), (0, 0), (0, 0)], constant_values=np.nan)
    series: Any = surprises.transpose(1, 2, 0), measured[:, None], np.nan_to_num(driving), ~np.isnan(driving).any(1)
    squares = standardised[~noiseless] ** 2
    kurtosis = np.max(np.mean(squares**2, axis=1) / np.mean(squares, axis=1) ** 2, initial=0)
    figures = {"noiseless": noiseless, "_figures": HeavyTails.keeping(HeavyTails.Figures(kurtosis))}
    return figures | {name: sums.correlations for name, sums in lag_sums(*series).items()}
