"""Changes of basis that make a matrix well conditioned, whatever its units or its canonical form."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxmals._core.linalg import eps, matmul, power_of_two

Square = Float[Array, "n n"]

_LEAST_DOUBLINGS = 6
_BALANCING_SWEEPS = 24


def spectral_radius(matrix: Square) -> Float[Array, ""]:
    """The largest modulus of an eigenvalue, with no derivative. NaN for a matrix that is not finite."""
    fixed = lax.stop_gradient(matrix)
    # Eigenvalues that crowd together are found more precisely as differences from their mean.
    centre = jnp.trace(fixed) / len(fixed)
    shifted = fixed - centre * jnp.eye(len(fixed), dtype=fixed.dtype)
    peak = jnp.abs(shifted).max()
    # Some LAPACK builds return rescaled eigenvalues for huge or tiny entries.
    scale = power_of_two(peak)
    eigenvalues = centre + scale * jnp.linalg.eigvals(jnp.where(jnp.isfinite(peak), shifted / scale, 0))
    return jnp.where(jnp.isfinite(peak), jnp.abs(eigenvalues).max(), jnp.nan)


def balancing_scale(magnitudes: Square) -> Float[Array, " n"]:
    """Powers of two d for which row i and column i of magnitudes · d / dᵀ have like sums (Osborne, 1960)."""

    def sweep(_: int, scale: Array) -> Array:
        scaled = magnitudes * scale / scale[:, None]
        # The 1 stops the scaling once entries are small, which a triangular matrix would never do by itself.
        return scale * ((1 + scaled.sum(1)) / (1 + scaled.sum(0))) ** 0.25

    return power_of_two(lax.fori_loop(0, _BALANCING_SWEEPS, sweep, jnp.ones_like(magnitudes[0])))


def causal_order(A: Square) -> Int[Array, " n"]:
    """An order of the states in which A is block lower triangular, with blocks as small as its zeros allow."""
    reach = (A != 0) | jnp.eye(len(A), dtype=bool)
    for _ in range(len(A).bit_length()):
        reach = matmul(reach.astype(A.dtype), reach.astype(A.dtype)) > 0
    return jnp.argsort(reach.sum(1))


class Basis(NamedTuple):
    """A matrix T whose rows, taken in `order`, are those of a lower triangular `factor`.

    It keeps the zeros of a triangular A exact, and with them the repeated eigenvalues of a chain of integrators.
    """

    factor: Square
    order: Int[Array, " n"]

    @property
    def matrix(self) -> Square:
        return self.factor[jnp.argsort(self.order)]

    def solve(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """T⁻¹ columns."""
        return solve_triangular(self.factor, columns[self.order], lower=True)

    def similar(self, A: Square) -> Square:
        """T⁻¹AT, refined once with a precise residual: rounding alone moves the eigenvalues of a companion form."""
        rows = power_of_two(jnp.abs(self.factor).max(1, keepdims=True))
        A, T = A[self.order][:, self.order] * rows.T / rows, self.factor / rows
        rough = lax.stop_gradient(solve_triangular(T, matmul(A, T), lower=True))
        (before, before_rest), (after, after_rest) = _precise_product(A, T), _precise_product(T, rough)
        return rough + solve_triangular(T, (before - after) + (before_rest - after_rest), lower=True)


def contracting_basis(A: Square, magnitudes: Square) -> Basis:
    """A basis T in which the norm of T⁻¹AT is near its spectral radius. It has no derivative.

    After balancing `magnitudes`, T is the Cholesky factor of the discounted Gramian Σ Aᵏ Aᵏᵀ. That Gramian may be too
    ill conditioned to form, so the basis changes at each doubling of the sum, and keeps it at the identity.
    """
    A, magnitudes = lax.stop_gradient((A, magnitudes))
    order, identity = causal_order(A), jnp.eye(len(A), dtype=A.dtype)
    scale = balancing_scale(magnitudes)[order]
    balanced = A[order][:, order] * scale / scale[:, None]
    # The sum must outlast the slowest mode, to tell apart the poles that fast sampling crowds together near one.
    radius = spectral_radius(balanced)
    margin = jnp.clip(jnp.abs(1 - radius) / 2, max(eps(A) ** 0.5, 1e-6), 0.5**_LEAST_DOUBLINGS)
    doublings = jnp.nan_to_num(jnp.ceil(-jnp.log2(margin))).astype(jnp.int32)
    discount = 1 / jnp.maximum(radius * (1 + margin), 0.5)

    def double(_: int, state: tuple[Square, Square]) -> tuple[Square, Square]:
        factor, power = state
        change = jnp.linalg.qr(jnp.vstack([identity, power.T]), mode="r").T
        power = solve_triangular(change, matmul(power, change), lower=True)
        return matmul(factor, change), matmul(power, power)

    factor, _ = lax.fori_loop(0, doublings, double, (identity, discount * balanced))
    return Basis(scale[:, None] * factor, order)


def _precise_product(a: Square, b: Square) -> tuple[Square, Square]:
    """a b as an exact leading part and a small rest (Ozaki, Ogita, Oishi and Rump, 2012)."""
    bits = int(-math.log2(eps(a) * len(a))) // 2 - 1

    def leading(matrix: Square, axis: int) -> Square:
        unit = power_of_two(jnp.abs(matrix).max(axis, keepdims=True)) * 0.5**bits
        return lax.stop_gradient(jnp.round(matrix / unit) * unit)

    a_leading, b_leading = leading(a, 1), leading(b, 0)
    return matmul(a_leading, b_leading), matmul(a_leading, b - b_leading) + matmul(a - a_leading, b)
