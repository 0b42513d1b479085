"""The noise regression for directions that each reach only a few states, such as a network's edges.

Each entry of e eᵀ then has only a few terms. It is weighted by 1 / (Vᵢᵢ Vⱼⱼ), which gains most of what V⁻¹ ⊗ V⁻¹ would,
at a cost that grows with the number of directions and not with its square.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.least_squares import Conditioning
from jaxmals._core.linalg import diagonal, safe_divide, safe_sqrt
from jaxmals._core.records import Record, static
from jaxmals._core.tied_regressions import Sums, TiedRegressions

REWEIGHTINGS = 2


class NoiseSample(NamedTuple):
    """Residuals with a typical size of one, and what their variance grows with: each direction's size², then 1."""

    residuals: Float[Array, "n batch"]
    signals: Float[Array, "r+1 batch"]


class NoiseFit(NamedTuple):
    """`values` are the variances, then the entries of W. They were found under the weights of `weighting`."""

    values: Float[Array, " unknown"]
    weighting: Float[Array, " unknown"]
    inverse: Float[Array, "unknown unknown"]
    conditioning: Conditioning

    @property
    def last_step(self) -> Float[Array, ""]:
        """In standard errors, and in root mean square."""
        squares = safe_divide((self.values - self.weighting) ** 2, diagonal(self.inverse))
        return lax.stop_gradient(safe_sqrt(squares.sum() / max(len(squares), 1)))


class SparseNoise(Record):
    """The entries of V that have terms, with the diagonal first, and a regression for each."""

    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]
    regressions: TiedRegressions
    n: int = static()

    @classmethod
    def of(cls, reached: Bool[np.ndarray, "r n"], additive: bool, correlated: bool) -> "SparseNoise":
        """For directions that reach these states. Unless additive noise is `correlated`, it has only a diagonal."""
        r, n = reached.shape
        pairs = np.argwhere(np.tril(reached.T.astype(float) @ reached, -1))
        rows, columns = np.r_[np.arange(n), pairs[:, 0]], np.r_[np.arange(n), pairs[:, 1]]
        direction, entry = np.nonzero(reached[:, rows] & reached[:, columns])
        with_constant = np.arange(additive * (len(rows) if correlated else n))
        regressions = TiedRegressions.of_terms(
            equation=np.r_[entry, with_constant],
            signal=np.r_[direction, np.full(len(with_constant), r)],
            unknown=np.r_[direction, r + with_constant],
            factor=np.ones(len(entry) + len(with_constant), np.float32),
            n_equations=len(rows),
        )
        regressions = regressions.replace(n_unknowns=r + len(with_constant))
        return cls(rows.astype(np.int32), columns.astype(np.int32), regressions, n)  # type: ignore[arg-type]

    def along(self, left: Float[Array, "r n"]) -> "SparseNoise":
        """With the directions' values: one of size² s adds s · variance · left leftᵀ to V."""
        table, signal = jnp.pad(left, [(0, 1), (0, 0)], constant_values=1), self.regressions.signal
        factor = self.regressions.factor * table[signal, self.rows[:, None]] * table[signal, self.columns[:, None]]
        return self.replace(regressions=self.regressions.replace(factor=factor))

    def state_weights(self, sample: NoiseSample, values: Float[Array, " unknown"], floor: Array) -> Array:
        """1 / Vᵢᵢ, of shape (n, batch)."""
        return 1 / (self.regressions.predict(sample.signals, jnp.maximum(values, 0))[: self.n] + floor)

    def _weights(self, sample: NoiseSample, values: Array, floor: Array) -> Float[Array, "entry batch"]:
        weights = self.state_weights(sample, values, floor)
        return weights[self.rows] * weights[self.columns] / (1 + (self.rows == self.columns))[:, None]

    def _products(self, sample: NoiseSample) -> Float[Array, "entry batch"]:
        return sample.residuals[self.rows] * sample.residuals[self.columns]

    def solve(self, total: Callable[[Callable[[NoiseSample], Any]], Any], floor: Array) -> NoiseFit:
        """First with equal weights, then with those of the last result. `total(term)` sums over all the data."""

        def one_pass(weighting: Array, floor: Array) -> tuple[Array, NoiseFit]:
            def term(sample: NoiseSample) -> Sums:
                weights = self._weights(sample, weighting, floor)
                return self.regressions.sums(sample.signals, self._products(sample), weights)

            values, inverse, conditioning = self.regressions.solve(total(term))
            return values, NoiseFit(values, weighting, inverse, conditioning)

        floors = jnp.append(jnp.ones_like(floor), jnp.repeat(floor, REWEIGHTINGS))
        _, fits = lax.scan(one_pass, jnp.zeros(self.regressions.n_unknowns, floor.dtype), floors)
        return jax.tree.map(lambda passes: passes[-1], fits)

    def scores(self, sample: NoiseSample, fit: NoiseFit, floor: Array) -> Float[Array, "unknown batch"]:
        surprises = self._products(sample) - self.regressions.predict(sample.signals, fit.values)
        return self.regressions.scores(sample.signals, surprises * self._weights(sample, fit.weighting, floor))


def variance_floor(count: Any) -> Any:
    """What is added to a typical variance of one before inverting it. It is about the error of that variance."""
    return 3 * count**-0.5
