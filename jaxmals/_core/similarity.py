"""Changes of basis that make a matrix well conditioned, whatever its units or its canonical form."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import scipy_module, xp
from jaxmals._core.linalg import diagonal, eps, matmul, power_of_two
from jaxmals._core.loops import repeat

Square = Float[Array, "n n"]

_LEAST_DOUBLINGS = 6
_BALANCING_SWEEPS = 24
# A chain of n delays has the radius zero, and its basis would grow by the discount at each. In all it may grow by this.
_MOST_STRETCH = 256


def spectral_radius(matrix: Float[Array, "... n n"]) -> Float[Array, "..."]:
    """The largest modulus of an eigenvalue, with no derivative. NaN for a matrix that is not finite."""
    fixed = stop_gradient(matrix)
    # Eigenvalues that crowd together are found more precisely as differences from their mean.
    centre = diagonal(fixed).mean(-1, keepdims=True)
    shifted = fixed - centre[..., None] * xp.eye(fixed.shape[-1], dtype=fixed.dtype)
    peak = xp.abs(shifted).max((-2, -1), keepdims=True)
    # Some LAPACK builds return rescaled eigenvalues for huge or tiny entries.
    scale, finite = power_of_two(peak), xp.isfinite(peak)
    eigenvalues = centre + scale[..., 0] * xp.linalg.eigvals(xp.where(finite, shifted / scale, 0))
    return xp.where(finite[..., 0, 0], xp.abs(eigenvalues).max(-1), xp.nan)


def _solve_lower(triangle: Square, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    try:
        return scipy_module("linalg").solve_triangular(triangle, right, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return right * xp.nan


def balancing_scale(magnitudes: Square) -> Float[Array, " n"]:
    """Powers of two d for which row i and column i of magnitudes · d / dᵀ have like sums (Osborne, 1960)."""

    def sweep(_: int, scale: Array) -> Array:
        scaled = magnitudes * scale / scale[:, None]
        # The 1 stops the scaling once entries are small, which a triangular matrix would never do by itself.
        return scale * ((1 + scaled.sum(1)) / (1 + scaled.sum(0))) ** 0.25

    return power_of_two(repeat(_BALANCING_SWEEPS, sweep, xp.ones_like(magnitudes[0])))


def causal_order(A: Square) -> Int[Array, " n"]:
    """An order of the states in which A is block lower triangular, with blocks as small as its zeros allow."""
    reach = (A != 0) | xp.eye(len(A), dtype=bool)
    for _ in range(len(A).bit_length()):
        reach = matmul(reach.astype(A.dtype), reach.astype(A.dtype)) > 0
    return xp.argsort(reach.sum(1), stable=True)


class Basis(NamedTuple):
    """A matrix T whose rows, taken in `order`, are those of a lower triangular `factor`.

    It keeps the zeros of a triangular A exact, and with them the repeated eigenvalues of a chain of integrators.
    """

    factor: Square
    order: Int[Array, " n"]

    @property
    def matrix(self) -> Square:
        return self.factor[xp.argsort(self.order)]

    def solve(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """T⁻¹ columns."""
        return _solve_lower(self.factor, columns[self.order])

    def similar(self, A: Square) -> Square:
        """T⁻¹AT, refined once with a precise residual: rounding alone moves the eigenvalues of a companion form."""
        rows = power_of_two(xp.abs(self.factor).max(1, keepdims=True))
        A, T = A[self.order][:, self.order] * rows.T / rows, self.factor / rows
        rough = stop_gradient(_solve_lower(T, matmul(A, T)))
        (before, before_rest), (after, after_rest) = _precise_product(A, T), _precise_product(T, rough)
        return rough + _solve_lower(T, (before - after) + (before_rest - after_rest))


def contracting_basis(A: Square, magnitudes: Square) -> Basis:
    """A basis T in which the norm of T⁻¹AT is near its spectral radius. It has no derivative.

    After balancing `magnitudes`, T is the Cholesky factor of the discounted Gramian Σ Aᵏ Aᵏᵀ. That Gramian may be too
    ill conditioned to form, so the basis changes at each doubling of the sum, and keeps it at the identity.
    """
    A, magnitudes = stop_gradient((A, magnitudes))
    order, identity = causal_order(A), xp.eye(len(A), dtype=A.dtype)
    scale = balancing_scale(magnitudes)[order]
    balanced = A[order][:, order] * scale / scale[:, None]
    # The sum must outlast the slowest mode, to tell apart the poles that fast sampling crowds together near one.
    radius = spectral_radius(balanced)
    margin = xp.clip(xp.abs(1 - radius) / 2, max(eps(A) ** 0.5, 1e-6), 0.5**_LEAST_DOUBLINGS)
    doublings = xp.nan_to_num(xp.ceil(-xp.log2(margin))).astype(xp.int32)
    discount = 1 / xp.maximum(radius * (1 + margin), max(0.5, _MOST_STRETCH ** (-1 / len(A))))

    def double(_: int, state: tuple[Square, Square]) -> tuple[Square, Square]:
        factor, power = state
        change = xp.linalg.qr(xp.vstack([identity, power.T]), mode="r").T
        power = _solve_lower(change, matmul(power, change))
        return matmul(factor, change), matmul(power, power)

    factor, _ = repeat(doublings, double, (identity, discount * balanced))
    return Basis(scale[:, None] * factor, order)


def _precise_product(a: Square, b: Square) -> tuple[Square, Square]:
    """a b as an exact leading part and a small rest (Ozaki, Ogita, Oishi and Rump, 2012)."""
    bits = int(-math.log2(eps(a) * len(a))) // 2 - 1

    def leading(matrix: Square, axis: int) -> Square:
        unit = power_of_two(xp.abs(matrix).max(axis, keepdims=True)) * 0.5**bits
        return stop_gradient(xp.round(matrix / unit) * unit)

    a_leading, b_leading = leading(a, 1), leading(b, 0)
    return matmul(a_leading, b_leading), matmul(a_leading, b - b_leading) + matmul(a - a_leading, b)
