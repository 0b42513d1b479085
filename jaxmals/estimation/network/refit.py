"""The weights and the noise on a graph that has been chosen, without shrinkage, and their sandwich covariances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.blocks import block_budget, even_split, sum_blocks
from jaxmals._core.compiling import jit_heavy
from jaxmals._core.least_squares import Conditioning, invert_gram
from jaxmals._core.linalg import matmul
from jaxmals._core.samples import dealt
from jaxmals._core.tied_regressions import Sums, TiedRegressions
from jaxmals.estimation.sparse_noise import NoiseSample, SparseNoise, variance_floor


class Table(NamedTuple):
    """The transitions, with targets whose residuals have a typical size of one."""

    regressors: Float[Array, "n+m+1 transition"]
    targets: Float[Array, "n transition"]
    weights: Float[Array, "n transition"]


class Solved(NamedTuple):
    """The solution of one regression, its covariance, and the change that each part of the data makes to it."""

    values: Float[Array, " k"]
    covariance: Float[Array, "k k"]
    changes: Float[Array, "part k"]
    conditioning: Conditioning


@jit_heavy("n_parts")
def refit(
    table: Table,
    mean: TiedRegressions,
    noise: SparseNoise,
    left: Float[Array, "r n"],
    right: Float[Array, "r n+m+1"],
    n_parts: int,
) -> tuple[Solved, Solved]:
    """The unknowns of the mean, and those of the noise along the directions left rightᵀ."""
    noise, count = noise.along(left), table.targets.shape[1]
    size = even_split(count, max(2 * block_budget() // noise.variances.factor.size, 512))
    floor = jnp.asarray(variance_floor(count), left.dtype)

    def total(term: Callable[[Table], Any]) -> Any:
        def block(indices: Array, live: Array) -> Any:
            return term(Table(*(live * lax.dynamic_slice_in_dim(part, indices[0], size, 1) for part in table)))

        return sum_blocks(block, count, size)

    def improve(values: Array, _: None) -> tuple[Array, tuple[Array, Conditioning]]:
        def sums(block: Table) -> Sums:
            return mean.sums(block.regressors, block.targets - mean.predict(block.regressors, values), block.weights)

        gram, score = mean.joined(total(sums))
        inverse, conditioning = invert_gram(gram)
        return values + matmul(inverse, score), (inverse, conditioning)

    # The second pass removes the rounding error of the first, which is large where one state has far less noise.
    values, passes = lax.scan(improve, jnp.zeros(mean.n_unknowns, left.dtype), length=2)
    inverse, conditioning = jax.tree.map(lambda both: both[1], passes)

    def sample(block: Table) -> NoiseSample:
        sizes = jnp.vstack([matmul(right, block.regressors), block.regressors[-1]])
        return NoiseSample(block.targets - mean.predict(block.regressors, values), sizes**2)

    fit = noise.solve(lambda term: total(lambda block: term(sample(block))), floor)

    def spreads(block: Table) -> list[tuple[Array, Array]]:
        found = sample(block)
        scores = mean.scores(block.regressors, found.residuals * block.weights), noise.scores(found, fit, floor)
        return [(matmul(score, score.T), dealt(score, n_parts).sum(0)) for score in scores]

    def sandwich(inverse: Array, squares: Array, parts: Array) -> tuple[Array, Array]:
        return matmul(inverse, squares, inverse), matmul(parts, inverse)

    of_mean, of_noise = total(spreads)
    return (
        Solved(values, *sandwich(inverse, *of_mean), conditioning),
        Solved(fit.values, *sandwich(fit.inverse, *of_noise), fit.conditioning),
    )
