"""Changes of basis that make a matrix well conditioned, whatever its units or its canonical form."""

import math
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.balancing import balancing_scale, causal_order
from jaxmals._core.linalg import diagonal, eps, lower_factor, matmul, power_of_two, solve_lower
from jaxmals._core.loops import repeat_while
from jaxmals._core.spectrum import rough_radius

Square = Float[Array, "n n"]

_LEAST_DOUBLINGS = 6
# A chain of n delays has the radius zero, and its basis would grow by the discount at each. In all it may grow by this.
_MOST_STRETCH = 256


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
        return solve_lower(self.factor, columns[self.order])

    def similar(self, A: Square) -> Square:
        """T⁻¹AT, refined once with a precise residual: rounding alone moves the eigenvalues of a companion form."""
        rows = power_of_two(xp.abs(self.factor).max(1, keepdims=True))
        A, T = A[self.order][:, self.order] * rows.T / rows, self.factor / rows
        rough = stop_gradient(solve_lower(T, matmul(A, T)))
        (before, before_rest), (after, after_rest) = _precise_product(A, T), _precise_product(T, rough)
        return rough + solve_lower(T, (before - after) + (before_rest - after_rest))


def contracting_basis(A: Square, magnitudes: Square) -> Basis:
    """A basis T in which the norm of T⁻¹AT is near its spectral radius. It has no derivative.

    After balancing `magnitudes`, T is the Cholesky factor of the discounted Gramian Σ Aᵏ Aᵏᵀ. That Gramian may be too
    ill conditioned to form, so the basis changes at each doubling of the sum, and keeps it at the identity.
    """
    A, magnitudes = stop_gradient((A, magnitudes))
    order, identity = causal_order(A), xp.eye(len(A), dtype=A.dtype)
    scale = balancing_scale(magnitudes)[order]
    balanced = A[order][:, order] * scale / scale[:, None]

    def margin_for(radius: Array) -> Array:
        # The sum must outlast the slowest mode, to tell apart the poles that fast sampling crowds together near one.
        return xp.clip(xp.abs(1 - radius) / 2, max(eps(A) ** 0.5, 1e-6), 0.5**_LEAST_DOUBLINGS)

    radius = rough_radius(balanced, lambda radius: margin_for(radius) / 4)
    margin = margin_for(radius)
    doublings = xp.nan_to_num(xp.ceil(-xp.log2(margin))).astype(xp.int32)
    discount = 1 / xp.maximum(radius * (1 + margin), max(0.5, _MOST_STRETCH ** (-1 / len(A))))

    def double(state: tuple[Square, Square, Array]) -> tuple[Square, Square, Array]:
        factor, power, done = state
        change = lower_factor(xp.vstack([identity, power.T]))
        power = solve_lower(change, matmul(power, change))
        return matmul(factor, change), matmul(power, power), done + 1

    def unfinished(state: tuple[Square, Square, Array]) -> Array:
        # Rounding may have hidden some of the radius. A trace above n shows that the powers have begun to grow.
        _, power, done = state
        return (done < doublings) & ~(xp.abs(diagonal(power).sum()) > 2 * len(A))

    factor, _, _ = repeat_while(unfinished, double, (identity, discount * balanced, xp.int32(0)))
    return Basis(scale[:, None] * factor, order)


def _precise_product(a: Square, b: Square) -> tuple[Square, Square]:
    """a b as an exact leading part and a small rest (Ozaki, Ogita, Oishi and Rump, 2012)."""
    bits = int(-math.log2(eps(a) * len(a))) // 2 - 1

    def leading(matrix: Square, axis: int) -> Square:
        unit = power_of_two(xp.abs(matrix).max(axis, keepdims=True)) * 0.5**bits
        return stop_gradient(xp.round(matrix / unit) * unit)

    a_leading, b_leading = leading(a, 1), leading(b, 0)
    return matmul(a_leading, b_leading), matmul(a_leading, b - b_leading) + matmul(a - a_leading, b)
