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
from jaxmals.estimation.network.stepwise import Groups, Rows
from jaxmals.estimation.results.diagnostics import Graph

_POWER = 0.95
_MOST_TESTED_VALUES = 2**21


def graph(rows: Rows, count_given: bool) -> Graph:
    problem, n, group = rows.problem, rows.problem.n, Groups.of(rows.problem).edges
    off_diagonal, precisions = ~np.eye(n, dtype=bool), rows.pooled()[1][:, :n]
    gains = rows.gains()
    prices = stepwise.Prices.of(rows, gains, group)
    evidence = (gains - prices.of_entries(rows))[:, :n] / 2
    needed = prices.to_enter**0.5 + statistics.NormalDist().inv_cdf(_POWER)
    with np.errstate(divide="ignore"):
        detectable = np.where(off_diagonal & ~rows.support[:, :n], needed / np.sqrt(precisions), 0)
    asymmetry = _asymmetry_pvalue(rows) if problem.symmetric else None
    parts: Any = problem.edges(rows.support), evidence * off_diagonal, detectable, asymmetry
    return Graph(*parts, symmetric=problem.symmetric, count_given=count_given)  # type: ignore[misc]


def _asymmetry_pvalue(rows: Rows) -> np.ndarray:
    """A χ² test of the differences between the two ways of each edge."""
    from scipy.special import chdtrc

    i, j = rows.problem.edges(rows.support).T
    with np.errstate(divide="ignore"):
        variances = 1 / rows.precisions[i, j] + 1 / rows.precisions[j, i]
    statistic = np.sum((rows.estimates[i, j] - rows.estimates[j, i]) ** 2 / variances)
    return np.asarray(chdtrc(len(i), statistic) if len(i) else 1.0)


def confounded_entries(rows: Rows) -> Bool[np.ndarray, "n n+m"]:
    """The free entries whose regressor is constant, or a combination of those that its row has."""
    return np.isnan(rows.problem.known) & (rows.precisions == 0)


def channel_conditioning(mean: MeanTerms, solved: Conditioning, confounded: Bool[np.ndarray, "n n+m"]) -> Conditioning:
    """That of the unknowns, with a rank lost for each channel that could stand in for others."""
    dependent = np.append(confounded.any(0), False)
    dependent[mean.columns[np.asarray(solved.dependent)[mean.unknown]]] = True
    lost = np.zeros(confounded.any(0).sum())
    return Conditioning(np.append(lost, solved.singular_values), dependent[:-1])  # type: ignore[arg-type]


def residual_tests(found: Found, inputs: Float[np.ndarray, "rollout time m"]) -> dict[str, Any]:
    """The tests of `fit_outputs`, on the first two million values."""
    problem = found.rows.problem
    residuals = problem.targets - found.rows.coefficients @ problem.regressors
    noiseless = found.deviations <= problem.rounding + 3e-5 * problem.targets.std(1)
    surprises = np.full((*problem.complete.shape, problem.n), np.nan, inputs.dtype)
    surprises[problem.complete] = (residuals / found.deviations[:, None] / np.sqrt(found.variances)).T * ~noiseless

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
