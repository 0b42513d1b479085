"""The weights and the noise on a graph that has been chosen, without shrinkage. The noise is fitted as in `fit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array

from jaxmals._core.backend import xp
from jaxmals._core.blocks import even_split, sum_blocks
from jaxmals._core.least_squares import Conditioning, invert_gram
from jaxmals._core.linalg import matmul
from jaxmals.estimation.core.sandwich import LEAST_PARTS, MOST_PARTS, Partition, Scores, affordable_parts
from jaxmals.estimation.network.on_graph import MeanTerms, ScaledNoise
from jaxmals.estimation.network.search import ChosenGraph
from jaxmals.estimation.transitions.sparse_noise import NoiseSample, SparseNoise, variance_floor
from jaxmals.estimation.transitions.weights import MOST_UNKNOWNS
from jaxmals.model.transitions import block_size


class TiedFit(NamedTuple):
    """The solution of one regression, its covariance, and the influence of each part of the data on it."""

    values: Any
    conditioning: Conditioning
    covariance: Any
    influences: Any


def refit(found: ChosenGraph, mean: MeanTerms, terms: ScaledNoise) -> tuple[TiedFit, TiedFit]:
    """The unknowns of the mean, and those of the noise."""
    data, rows = mean.data, mean.regressions
    if (count := max(rows.n_unknowns, len(terms.unit))) > MOST_UNKNOWNS:
        raise ValueError(
            f"the network has {count:,} unknowns in one regression, and at most {MOST_UNKNOWNS:,} are supported. "
            "Its graph or its B is not sparse: use fit"
        )
    left, right = map(xp.asarray, (terms.left, terms.right))
    noise = SparseNoise.of(terms.left != 0, data.additive, correlated=False).along(left)
    table = data.regressors, data.targets / found.deviations[:, None], 1 / found.variances
    size = even_split(data.n_transitions, max(block_size(data.n_transitions, noise.variances.factor.size), MOST_PARTS))
    floor = variance_floor(data.n_transitions)
    n_parts = affordable_parts(data.known.size + data.n**2) or LEAST_PARTS

    def total(term: Callable[..., Any], values: Array) -> Any:
        """Σ term(regressors, residuals, weights)."""

        def block(indices: Array, live: Array) -> Any:
            z, targets, weights = (part[:, indices] * live for part in table)
            return term(z, targets - rows.predict(z, values), weights)

        return sum_blocks(block, data.n_transitions, size)

    # The second pass removes the rounding error of the first, which is large where one state has far less noise.
    values = xp.zeros(rows.n_unknowns)
    inverse, conditioning = invert_gram(rows.joined(total(rows.sums, values))[0])
    for _ in range(2):
        values = values + matmul(inverse, rows.joined(total(rows.sums, values))[1])

    def sample(z: Array, residuals: Array) -> NoiseSample:
        return NoiseSample(residuals, xp.vstack([matmul(right, z), z[-1]]) ** 2)

    fit = noise.solve(lambda term: total(lambda z, e, _: term(sample(z, e)), values), xp.asarray(floor))

    def scores(z: Array, e: Array, weights: Array) -> list[Scores]:
        both = rows.scores(z, e * weights), noise.scores(sample(z, e), fit, floor)
        return [Scores.of(each, Partition(n_parts)) for each in both]

    of_mean, of_noise = total(scores, values)
    return (
        TiedFit(values, conditioning, *of_mean.through(inverse)),
        TiedFit(fit.values, fit.conditioning, *of_noise.through(fit.inverse)),
    )
