"""Least squares that reports its rank, ignores units and keeps finite gradients when rank is lost."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import at_once, traced_once, usual_promotion, xp
from jaxmals._core.blocks import block_budget, even_split, materialise, rows
from jaxmals._core.linalg import (
    deviations_and_correlation,
    diagonal,
    eps,
    least_eigenvalue,
    least_singular_value,
    matmul,
    nonzero,
    psd_power,
    safe_divide,
    safe_sqrt,
    significant,
)
from jaxmals._core.loops import scan
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import Record

RowsAt = Callable[[Array | int, int], tuple[Float[Array, "size d"], Float[Array, "size targets"]]]

# A signal that keeps less than this share of its square beside the regressors is one of their combinations.
LEAST_NEW = 1e-5


class Conditioning(Record):
    """How well a regression determines its unknowns, with each regressor scaled to unit size.

    The `singular_values` that drown in rounding error are zero. `dependent` marks the regressors that take part in
    a linear dependence.
    """

    singular_values: Float[Array, " unknowns"]
    dependent: Bool[Array, " unknowns"]

    @property
    @at_once()
    def rank(self) -> Int[Array, ""]:
        """The numerical rank."""
        return (self.singular_values > 0).sum(-1)

    @property
    @at_once()
    def condition(self) -> Float[Array, ""]:
        """The condition number, which is infinite if rank is lost."""
        values = self.singular_values
        return values.max(-1, initial=1) / values.min(-1, initial=1)


def _conditioning(singular_values: Array, vectors: Float[Array, "d d"], kept: Bool[Array, " d"]) -> Conditioning:
    return Conditioning(xp.where(kept, singular_values, 0), in_null_space(xp.where(kept, 0, vectors)))


def in_null_space(basis: Float[Array, "d k"]) -> Bool[Array, " d"]:
    """The regressors that have more than a hundredth of an even share in it. Less is rounding error."""
    return xp.sum(basis**2, axis=1) > 0.01 / max(len(basis), 1)


class Regression(NamedTuple):
    """The regressors times `whitener` are orthonormal, apart from a zero column for each rank lost.

    `gram` holds their products, and has no derivative.
    """

    coefficients: Float[Array, "d targets"]
    whitener: Float[Array, "d d"]
    conditioning: Conditioning
    gram: Float[Array, "d d"]


def least_squares(regressors: Float[Array, "rows d"], targets: Float[Array, "rows targets"]) -> Regression:
    """The Θ that minimises ‖targets − regressors Θ‖, by a QR factorisation of both side by side."""
    return least_squares_by_rows(lambda *at: (rows(regressors, *at), rows(targets, *at)), len(targets))


def least_squares_by_rows(rows_at: RowsAt, count: int) -> Regression:
    """The same for `count` rows that `rows_at(start, size)` makes. Only a derivative needs all of them at once."""
    regressors, targets = rows_at(0, count)
    d = regressors.shape[1]
    triangle = _triangular_factor(rows_at, count, d + targets.shape[1], targets.dtype)[:d]
    scale = nonzero(xp.abs(triangle[:, :d]).max(0))
    left, values, right = xp.linalg.svd(triangle[:, :d] / scale, full_matrices=False)
    kept = values > least_singular_value(values) * values[0]
    whitener = right.T * xp.where(kept, 1 / values, 0) / scale[:, None]
    solution = matmul(whitener, left.T, triangle[:, d:])
    coefficients = _as_function_of_data(solution, whitener, regressors, targets)
    gram = matmul(triangle[:, :d].T, triangle[:, :d])
    return Regression(coefficients, whitener, _conditioning(values, right.T, kept), gram)


def _triangular_factor(rows_at: RowsAt, count: int, width: int, dtype: np.dtype) -> Float[Array, "k width"]:
    """R of [regressors targets], updated block by block. LAPACK is fastest on blocks that fit the first cache."""
    size = even_split(count, max(block_budget() // (48 * width), 8 * width))
    if size == count:
        return xp.linalg.qr(xp.hstack(stop_gradient(rows_at(0, count))), mode="r")

    def update(triangle: Array, first: Array) -> tuple[Array, None]:
        start = xp.minimum(first, count - size)
        block = xp.hstack(materialise(stop_gradient(rows_at(start, size))))
        fresh = xp.where(start + xp.arange(size)[:, None] >= first, block, 0)
        return xp.linalg.qr(xp.vstack([triangle, fresh]), mode="r"), None

    return scan(update, xp.zeros((width, width), dtype), xp.arange(0, count, size))[0]


@jax.custom_jvp
def _as_function_of_data(solution: Array, whitener: Array, regressors: Array, targets: Array) -> Array:
    return solution


@_as_function_of_data.defjvp
@usual_promotion()
def _least_squares_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate the normal equations in the whitened basis, where they are perfectly conditioned.

    The solution does not depend on the basis, so holding it fixed leaves derivatives of any order exact.
    """
    whitener = primals[1]

    def solve(regressors: Array, targets: Array) -> Array:
        basis = matmul(regressors, whitener)
        gram = matmul(basis.T, basis) + xp.diag((whitener == 0).all(0)).astype(basis.dtype)
        return matmul(whitener, xp.linalg.solve(gram, matmul(basis.T, targets)))

    return jax.jvp(solve, primals[2:], tangents[2:])


@traced_once
def gram_inverse(gram: Float[Array, "d d"], squares: Float[Array, " d"] | None = None) -> Float[Array, "d d"]:
    """A generalised inverse of a Gram matrix.

    `squares` is what its diagonal was before other regressors were eliminated, if any were: rounding error
    is judged against that.
    """
    scaled, scale = _of_order_one(gram, squares)
    return psd_power(scaled, -1) / scale[:, None] / scale


def invert_gram(
    gram: Float[Array, "d d"], squares: Float[Array, " d"] | None = None
) -> tuple[Float[Array, "d d"], Conditioning]:
    """Give the `gram_inverse`, and how well it determines the unknowns."""
    return gram_inverse(gram, squares), gram_conditioning(_of_order_one(gram, squares)[0])


@traced_once
def _of_order_one(gram: Float[Array, "d d"], squares: Float[Array, " d"] | None) -> tuple[Array, Float[Array, " d"]]:
    scale = nonzero(safe_sqrt(diagonal(gram) if squares is None else squares))
    return gram / scale[:, None] / scale, scale


@traced_once
def whiten(covariance: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
    """W such that W covariance Wᵀ projects onto the directions that vary, and the correlation matrix."""
    deviations, correlation = deviations_and_correlation(covariance)
    return psd_power(correlation, -0.5) * safe_divide(1.0, deviations), correlation


def centring_error(removed: Array, of_raw_data: bool = False) -> Array:
    """What to add to `squares` for a regressor that has lost this sum of squares to centring.

    It then counts as constant if it varies by less than 180 roundings of its mean, which sums may gather. Raw data that
    are summed in a wider type bring only a few roundings of their own.
    """
    least_variation = max(180 * eps(removed), (8 if of_raw_data else 180) * stored_eps(removed))
    return stop_gradient(least_variation**2 / least_eigenvalue(removed) * removed)


@traced_once
def gram_conditioning(scaled: Float[Array, "d d"]) -> Conditioning:
    values, vectors = xp.linalg.eigh(stop_gradient(scaled))
    return _conditioning(safe_sqrt(values), vectors, significant(values))
