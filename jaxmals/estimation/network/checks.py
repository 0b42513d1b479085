"""How far the graph and the model on it can be trusted."""

import statistics
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.compiling import jit_light
from jaxmals._core.least_squares import Conditioning
from jaxmals.estimation.lag_tests import lag_tests
from jaxmals.estimation.network import stepwise
from jaxmals.estimation.network.on_graph import MeanTerms
from jaxmals.estimation.network.search import Found
from jaxmals.estimation.network.stepwise import Groups, PerState, Rows
from jaxmals.estimation.results.check_wording import SIGNIFICANCE
from jaxmals.estimation.results.diagnostics import NEGLIGIBLE_NOISE, Graph

_POWER = 0.95
_MOST_TESTED_VALUES = 2**21


def graph(found: Found, count_given: bool) -> Graph:
    rows = found.rows
    problem, n, group = rows.problem, rows.problem.n, Groups.of(rows.problem).edges
    off_diagonal, precisions = ~np.eye(n, dtype=bool), rows.pooled()[1][:, :n]
    gains = rows.gains()
    prices = stepwise.Prices.of(rows, gains, group)
    evidence = (gains - prices.of_entries(rows))[:, :n] / 2
    needed = prices.to_enter**0.5 + statistics.NormalDist().inv_cdf(_POWER)
    with np.errstate(divide="ignore"):
        detectable = np.where(off_diagonal & ~rows.support[:, :n], needed / np.sqrt(precisions), 0)
    figures: dict[str, Any] = {
        "edges": problem.edges(rows.support),
        "evidence": evidence * off_diagonal,
        "detectable": detectable,
        "shared_noise": _shared_noise(found),
        "asymmetry_pvalue": _asymmetry_pvalue(rows) if problem.symmetric else None,
    }
    return Graph(**figures, symmetric=problem.symmetric, count_given=count_given)


def _surprises(found: Found) -> tuple[PerState, Bool[np.ndarray, " n"]]:
    """The standardised residuals, and the states that have no noise, whose residuals count as zero."""
    problem, residuals = found.rows.problem, found.rows.residuals()
    noiseless = np.linalg.norm(residuals, axis=1) / problem.n_transitions**0.5 <= (
        problem.rounding + NEGLIGIBLE_NOISE * problem.targets.std(1)
    )
    return residuals * (~noiseless / found.deviations)[:, None] / np.sqrt(found.variances), noiseless


def _shared_noise(found: Found) -> Float[np.ndarray, "n n"]:
    """The correlation of two states' residuals where it is significant and the model has none, and else zero."""
    problem, (surprises, _) = found.rows.problem, _surprises(found)
    products, spreads = surprises @ surprises.T, surprises**2 @ surprises.T**2
    limit = -statistics.NormalDist().inv_cdf(SIGNIFICANCE / max(problem.n**2, 2))
    modelled = found.rows.support[:, : problem.n] if problem.symmetric else np.eye(problem.n, dtype=bool)
    shown = ~modelled & (products**2 > limit**2 * spreads)
    sizes = np.sqrt(np.outer(np.diag(products), np.diag(products)))
    return np.divide(products, sizes, out=np.zeros_like(products), where=shown)


def known_scores(rows: Rows) -> Float[np.ndarray, "n n+m"] | None:
    """As `fit` has them."""
    free = np.isnan(rows.problem.known)
    return None if free.all() else np.where(free, np.nan, rows.estimates * np.sqrt(rows.precisions))


def _asymmetry_pvalue(rows: Rows) -> np.ndarray:
    """A χ² test of the differences between the two ways of each edge."""
    from scipy.special import chdtrc

    i, j = rows.problem.edges(rows.support).T
    with np.errstate(divide="ignore"):
        variances = 1 / rows.precisions[i, j] + 1 / rows.precisions[j, i]
    statistic = np.sum((rows.estimates[i, j] - rows.estimates[j, i]) ** 2 / variances)
    return np.asarray(chdtrc(len(i), statistic) if len(i) else 1.0)


def confounded_entries(rows: Rows) -> Bool[np.ndarray, "n n+m"]:
    """The free entries whose regressor is constant, or a combination of those that its row has.

    With transitions to spare, a combination of any regressors counts, since only sparsity could then tell them apart.
    """
    problem, free = rows.problem, np.isnan(rows.problem.known)
    dependent, searched = np.zeros(free.shape[1], bool), free.any(0)
    if problem.n_transitions > 2 * free.shape[1]:
        z = problem.regressors[:-1][searched]
        values, vectors = np.linalg.eigh(z @ z.T)
        null_space = vectors[:, values < max(1e-13, (16 * problem.eps) ** 2) * values[-1]]
        dependent[searched] = np.sum(null_space**2, axis=1) > 0.01 / len(z)
    return free & (dependent | (rows.precisions == 0))


def channel_conditioning(mean: MeanTerms, solved: Conditioning, confounded: Bool[np.ndarray, "n n+m"]) -> Conditioning:
    """That of the unknowns, and one rank short if some channels could stand in for others."""
    dependent = np.append(confounded.any(0), False)
    dependent[mean.columns[np.asarray(solved.dependent)[mean.unknown]]] = True
    lost = np.zeros(int(confounded.any()))
    return Conditioning(np.append(lost, solved.singular_values), dependent[:-1])  # type: ignore[arg-type]


def residual_tests(found: Found, inputs: Float[np.ndarray, "rollout time m"]) -> dict[str, Any]:
    """The tests of `fit_outputs`, on the first two million values."""
    problem, (standardised, noiseless) = found.rows.problem, _surprises(found)
    surprises = np.full((*problem.complete.shape, problem.n), np.nan, inputs.dtype)
    surprises[problem.complete] = standardised.T

    rows = min(inputs.shape[1], _MOST_TESTED_VALUES // len(problem.scale))
    lanes = max(_MOST_TESTED_VALUES // len(problem.scale) // rows, 1)
    scaled = (inputs[:lanes, :rows] - problem.centre[problem.n :]) / problem.scale[problem.n :]
    return {"noiseless": noiseless, **_lag_tests(surprises[:lanes, :rows], scaled.astype(inputs.dtype))}


@jit_light()
def _lag_tests(surprises: Float[Array, "rollout time n"], inputs: Float[Array, "rollout time m"]) -> dict[str, Any]:
    # A step's surprise comes with the row after its input.
    later = jnp.pad(surprises, [(0, 0), (1, 0), (0, 0)], constant_values=jnp.nan).transpose(1, 2, 0)
    driving = jnp.pad(inputs, [(0, 0), (0, 1), (0, 0)], constant_values=jnp.nan).transpose(1, 2, 0)
    return lag_tests(jnp.nan_to_num(later), ~jnp.isnan(later), jnp.nan_to_num(driving), ~jnp.isnan(driving).any(1))
