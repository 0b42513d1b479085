"""The noise regression for directions that each reach only a few states, such as a network's edges.

Each entry of e eᵀ then has only a few terms. It is weighted by 1 / (Vᵢᵢ Vⱼⱼ), which gains most of what V⁻¹ ⊗ V⁻¹ would,
at a cost that grows with the number of directions and not with its square.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.blocks import materialise_large
from jaxmals._core.least_squares import Conditioning, invert_gram
from jaxmals._core.linalg import diagonal, matmul, safe_divide, safe_sqrt
from jaxmals._core.loops import picked, scan
from jaxmals._core.records import Record
from jaxmals.estimation.transitions.tied_regressions import NormalEquations, TiedRegressions

# Any weights leave the regression unbiased, so these need not settle.
REWEIGHTINGS = 2


class NoiseSample(NamedTuple):
    """Residuals with a typical size of one, and what their variance grows with: each direction's size², then 1."""

    residuals: Float[Array, "n batch"]
    signals: Float[Array, "r+1 batch"]


class SparseNoiseFit(NamedTuple):
    """`values` are the variances, then the entries of W. They were found under the weights of `weighting`."""

    values: Float[Array, " unknown"]
    weighting: Float[Array, " unknown"]
    inverse: Float[Array, "unknown unknown"]
    conditioning: Conditioning

    @property
    def last_step(self) -> Float[Array, ""]:
        """In standard errors, and in root mean square."""
        squares = safe_divide((self.values - self.weighting) ** 2, diagonal(self.inverse))
        return stop_gradient(safe_sqrt(squares.sum() / max(len(squares), 1)))


class SparseNoise(Record):
    """A regression for each state's variance, and one for the covariance of each of the `pairs` that has terms."""

    pairs: Int[Array, "2 pair"]
    variances: TiedRegressions
    covariances: TiedRegressions

    @classmethod
    def of(cls, reached: Bool[np.ndarray, "r n"], additive: bool, correlated: bool) -> "SparseNoise":
        """For directions that reach these states. Unless additive noise is `correlated`, it has only a diagonal."""
        r, n = reached.shape
        pairs: Any = np.argwhere(np.tril(reached.T.astype(float) @ reached, -1)).T.astype(np.int32)
        on_diagonal, off_diagonal = n * additive, pairs.shape[1] * (additive and correlated)

        def regressions(touched: Bool[np.ndarray, "r entry"], constants: np.ndarray) -> TiedRegressions:
            direction, entry = np.nonzero(touched)
            return TiedRegressions.of_terms(
                equation=np.r_[entry, np.arange(len(constants))],
                signal=np.r_[direction, np.full(len(constants), r)],
                unknown=np.r_[direction, r + constants],
                factor=np.ones(len(entry) + len(constants), np.float32),
                n_equations=touched.shape[1],
                n_unknowns=r + on_diagonal + off_diagonal,
            )

        both = reached[:, pairs[0]] & reached[:, pairs[1]]
        return cls(pairs, regressions(reached, np.arange(on_diagonal)), regressions(both, n + np.arange(off_diagonal)))

    def along(self, left: Float[Array, "r n"]) -> "SparseNoise":
        """With the directions' values: one of size² s adds s · variance · left leftᵀ to V."""
        table, states = xp.pad(left, [(0, 1), (0, 0)], constant_values=1), xp.arange(left.shape[1])

        def scaled(group: TiedRegressions, i: Array, j: Array) -> TiedRegressions:
            return group.replace(
                factor=group.factor * table[group.signal, i[:, None]] * table[group.signal, j[:, None]]
            )

        return SparseNoise(self.pairs, scaled(self.variances, states, states), scaled(self.covariances, *self.pairs))

    def state_weights(self, sample: NoiseSample, values: Float[Array, " unknown"], floor: Array) -> Array:
        """1 / Vᵢᵢ, of shape (n, batch)."""
        return materialise_large(1 / (self.variances.predict(sample.signals, xp.maximum(values, 0)) + floor))

    def _groups(self, sample: NoiseSample, values: Array, floor: Array) -> list[tuple[TiedRegressions, Array, Array]]:
        """Each group of regressions, with its targets and their weights."""
        e, weights, (i, j) = sample.residuals, self.state_weights(sample, values, floor), self.pairs
        return [(self.variances, e**2, weights**2 / 2), (self.covariances, e[i] * e[j], weights[i] * weights[j])]

    def solve(self, total: Callable[[Callable[[NoiseSample], Any]], Any], floor: Array) -> SparseNoiseFit:
        """First with equal weights, then with those of the last result. `total(term)` sums over all the data."""

        def one_pass(weighting: Array, floor: Array) -> tuple[Array, SparseNoiseFit]:
            def term(sample: NoiseSample) -> list[NormalEquations]:
                return [group.sums(sample.signals, *given) for group, *given in self._groups(sample, weighting, floor)]

            of_variances, of_covariances = total(term)
            parts = self.variances.joined(of_variances), self.covariances.joined(of_covariances)
            gram, right = jax.tree.map(xp.add, *parts)
            inverse, conditioning = invert_gram(gram)
            values = matmul(inverse, right)
            return values, SparseNoiseFit(values, weighting, inverse, conditioning)

        floors = xp.append(xp.ones_like(floor), xp.repeat(floor, REWEIGHTINGS))
        return picked(scan(one_pass, xp.zeros(self.variances.n_unknowns, floor.dtype), floors)[1], -1)

    def scores(self, sample: NoiseSample, fit: SparseNoiseFit, floor: Array) -> Float[Array, "unknown batch"]:
        of_variances, of_covariances = (
            group.scores(sample.signals, (targets - group.predict(sample.signals, fit.values)) * weights)
            for group, targets, weights in self._groups(sample, fit.weighting, floor)
        )
        return of_variances + of_covariances


def variance_floor(count: Any) -> Any:
    """What is added to a typical variance of one before inverting it. It is about the error of that variance."""
    return 3 / xp.sqrt(count)
