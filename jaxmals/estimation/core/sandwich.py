"""The sandwich covariance H⁻¹ (Σ s sᵀ) H⁻¹ of scores s and an information H. It holds for noise of any distribution.

H⁻¹s is an influence: the change that some data make to the estimate. Variances are sums of squared influences. The
influences of a few hundred parts of the data stand for the joint covariance, which is too large to form.
"""

import functools
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import add_at
from jaxmals._core.backend import traced_once, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.linalg import gram, matmul, outer, safe_divide, safe_norm, sandwiched

# This many parts give each variance to 6 %. Fewer than the least are worse than none.
MOST_PARTS, LEAST_PARTS = 512, 32
# The influences of an estimate take 64 MB at most.
_MOST_STORED = 2**23


def affordable_parts(n_entries: int) -> int:
    count = min(_MOST_STORED // n_entries, MOST_PARTS)
    return count if count >= LEAST_PARTS else 0


class Partition(NamedTuple):
    """Samples in up to `n_parts` parts. With `labels`, those of one label stay together.

    Otherwise they are dealt out like cards: uncorrelated scores have the same spread in any parts.
    """

    n_parts: int
    labels: Int[Array, " batch"] | None = None

    def sums(self, values: Float[Array, "k batch"]) -> Float[Array, "part k"]:
        return self._dealt(values).sum(0) if self.labels is None else self._by_label(values.T, self.labels)

    def products(self, a: Float[Array, "i batch"], b: Float[Array, "j batch"]) -> Float[Array, "part i j"]:
        """Σ a bᵀ over each part."""
        if self.labels is None:
            return xp.sum(outer(self._dealt(a), self._dealt(b)), axis=0)
        return self._by_label(outer(a.T, b.T), self.labels)

    def _dealt(self, values: Float[Array, "k batch"]) -> Float[Array, "round part k"]:
        size, batch = values.shape
        parts = min(self.n_parts, batch)
        rounds = ceil_div(batch, parts)
        return xp.pad(values.T, [(0, rounds * parts - batch), (0, 0)]).reshape(rounds, parts, size)

    def _by_label(self, values: Float[Array, "batch ..."], labels: Int[Array, " batch"]) -> Float[Array, "part ..."]:
        return add_at(xp.zeros((self.n_parts, *values.shape[1:]), values.dtype), labels % self.n_parts, values)


class Scores(NamedTuple):
    """Σ s sᵀ over some samples, and Σ s over each part of them. Those of two blocks of data add up."""

    squares: Float[Array, "k k"]
    parts: Float[Array, "part k"]

    @classmethod
    def of(cls, scores: Float[Array, "k batch"], parts: Partition) -> "Scores":
        return cls(matmul(scores, scores.T), parts.sums(scores) if parts.n_parts else scores.T[:0])

    def through(self, inverse_information: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, "part k"]]:
        """The covariance, and the influences of the parts."""
        return sandwiched(inverse_information, self.squares), matmul(self.parts, inverse_information)


class Spread(NamedTuple):
    """The standard errors of some entries, the correlation of their variances along directions, and any influences."""

    errors: Any
    correlation: Float[Array, "r+s r+s"]
    influences: Any

    @classmethod
    @functools.partial(traced_once, static="cls")
    def of(cls, influences: Any) -> "Spread":
        """From influences alone. Those of the variances come second, as in `Parts`."""
        errors = jax.tree.map(lambda each: safe_norm(each, 0), influences)
        return cls(errors, gram(safe_divide(influences[1], errors[1]).T), influences)

    def in_units(self, units: Any) -> "Spread":
        influences = None if self.influences is None else jax.tree.map(xp.multiply, self.influences, units)
        return Spread(jax.tree.map(xp.multiply, self.errors, units), self.correlation, influences)

    def unbounded(self, undetermined: Any) -> "Spread":
        """What the data do not determine need not vary between samples, but its standard error is infinite."""
        errors = jax.tree.map(lambda error, lost: xp.where(lost, xp.inf, error), self.errors, undetermined)
        return self._replace(errors=errors)
