"""Least squares that reports its rank, ignores units and keeps finite gradients when rank is lost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.linalg import diagonal, eps, matmul, nonzero, psd_power, safe_sqrt, significant
from jaxmals._core.records import Record


class Conditioning(Record):
    """How well a regression determines its unknowns, with each regressor scaled to unit size.

    `dependent` marks the regressors that take part in a linear dependence.
    """

    rank: Int[Array, ""]
    condition: Float[Array, ""]
    dependent: Bool[Array, " unknowns"]

    @property
    def full(self) -> Bool[Array, ""]:
        return self.rank == self.dependent.shape[-1]

    @classmethod
    def of(
        cls, singular_values: Array, vectors: Float[Array, "d d"], kept: Bool[Array, " d"]
    ) -> "Conditioning":
        condition = singular_values.max(initial=1) / singular_values.min(initial=1)
        return cls(
            kept.sum(dtype=jnp.int32),
            condition,
            jnp.sum(vectors**2 * ~kept, axis=1) > 0.01 / max(len(kept), 1),
        )


class Regression(NamedTuple):
    coefficients: Float[Array, "targets d"]
    whitener: Float[Array, "d d"]
    conditioning: Conditioning


def least_squares(regressors: Float[Array, "rows d"], targets: Float[Array, "rows targets"]) -> Regression:
    """The Θ that minimises ‖targets − regressors Θᵀ‖, as accurately as a QR factorisation gives it.

    The factorisation only supplies a basis in which the regressors are orthonormal. The solution does not
    depend on that basis, so holding it constant leaves all derivatives exact.
    """
    fixed = lax.stop_gradient(regressors)
    peak = nonzero(jnp.abs(fixed).max(0))
    triangle = jnp.linalg.qr(fixed / peak, mode="r")
    norms = nonzero(jnp.linalg.norm(triangle, axis=0))
    _, values, directions = jnp.linalg.svd(triangle / norms, full_matrices=False)
    kept = values > 64 * eps(values) * values[0]
    whitener = directions.T * jnp.where(kept, 1 / values, 0) / (peak * norms)[:, None]

    basis = matmul(regressors, whitener)
    gram = matmul(basis.T, basis) + jnp.diag(~kept).astype(basis.dtype)
    coefficients = matmul(whitener, jnp.linalg.solve(gram, matmul(basis.T, targets))).T
    return Regression(coefficients, whitener, Conditioning.of(values, directions.T, kept))


def invert_gram(
    gram: Float[Array, "d d"], squares: Float[Array, " d"] | None = None
) -> tuple[Float[Array, "d d"], Conditioning]:
    """A generalised inverse of a Gram matrix.

    `squares` is what its diagonal was before other regressors were eliminated, if any were: rounding error
    is judged against that.
    """
    scale = nonzero(safe_sqrt(diagonal(gram) if squares is None else squares))
    scaled = gram / scale[:, None] / scale
    return psd_power(scaled, -1) / scale[:, None] / scale, gram_conditioning(scaled)


def gram_conditioning(scaled: Float[Array, "d d"]) -> Conditioning:
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(scaled))
    return Conditioning.of(safe_sqrt(values), vectors, significant(values))
