"""The paper's operators, bounds and controllability conditions.

`vec` stacks columns. The half-vectorisation keeps the lower triangle column by column: (11, 21, 31, 22, 32,
33). `P`, `Q` and `T` are here for reference; everything else works on indices and never forms them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core import symmetric
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import collapse, stop_gradient, taken
from jaxmals._core.backend import usual_promotion, xp
from jaxmals._core.checks import as_floats, check_count, check_shape
from jaxmals._core.exporting import with_export
from jaxmals._core.linalg import einsum, eps, matmul, nonzero, outer
from jaxmals._core.loops import repeat

__all__ = [
    "F",
    "G",
    "P",
    "Q",
    "ReducedDynamics",
    "T",
    "covariance_family",
    "covariance_horizon",
    "half_vec",
    "is_controllable",
    "is_second_moment_controllable",
    "mean_horizon",
    "reduce_covariance",
    "reduced_dynamics",
    "reduced_kron",
    "unhalf_vec",
    "unvec",
    "vec",
]


def vec(matrix: Float[ArrayLike, "... rows cols"]) -> Float[Array, "... rows*cols"]:
    """Stack the columns."""
    array = xp.asarray(matrix)
    if array.ndim < 2:
        raise ValueError(f"matrix has shape {array.shape}, expected (..., rows, cols)")
    return array.mT.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def unvec(vector: Float[ArrayLike, "... rows*cols"], shape: tuple[int, int]) -> Float[Array, "... rows cols"]:
    """The inverse of `vec`."""
    array, (rows, cols) = xp.asarray(vector), shape
    if array.shape[-1:] != (rows * cols,):
        raise ValueError(f"vector has shape {array.shape}, expected (..., {rows * cols}) for shape {shape}")
    return array.reshape(*array.shape[:-1], cols, rows).mT


def half_vec(matrix: Float[ArrayLike, "... n n"]) -> Float[Array, "... half_n"]:
    """The lower triangle, column by column: P vec(matrix)."""
    array = xp.asarray(matrix)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"matrix has shape {array.shape}, expected (..., n, n)")
    return taken(collapse(array, -2), symmetric.half_places(array.shape[-1]), -1)


def unhalf_vec(vector: Float[ArrayLike, "... half_n"]) -> Float[Array, "... n n"]:
    """The symmetric matrix with this half-vectorisation: unvec(Q vector)."""
    array = xp.atleast_1d(xp.asarray(vector))
    return taken(array, symmetric.half_positions(symmetric.full_size(array.shape[-1], "vector")), -1)


def P(n: int) -> Float[Array, "half_n n*n"]:
    """The matrix that takes vec X to the half-vectorisation of X."""
    return half_vec(unvec(xp.eye(check_count("n", n) ** 2), (n, n))).T


def Q(n: int) -> Float[Array, "n*n half_n"]:
    """The matrix that takes the half-vectorisation of a symmetric X to vec X."""
    return vec(unhalf_vec(xp.eye(symmetric.half_size(check_count("n", n))))).T


def T(n: int) -> Float[Array, "n*n n*n"]:
    """Q P, which copies the lower triangle over the upper one."""
    return matmul(Q(n), P(n))


def F(blocks: Float[ArrayLike, "m*p n*q"], m: int, n: int, p: int, q: int) -> Float[Array, "m*n p*q"]:
    """Turn each p×q block into a row, so that F(A ⊗ A, m, n, m, n) = vec(A) vec(A)ᵀ."""
    array = xp.asarray(blocks)
    check_shape("blocks", array, mp=m * p, nq=n * q)
    return array.reshape(m, p, n, q).transpose(2, 0, 3, 1).reshape(m * n, p * q)


def G(rows: Float[ArrayLike, "m*n p*q"], m: int, n: int, p: int, q: int) -> Float[Array, "m*p n*q"]:
    """The inverse of `F`."""
    array = xp.asarray(rows)
    check_shape("rows", array, mn=m * n, pq=p * q)
    return array.reshape(n, m, q, p).transpose(1, 3, 0, 2).reshape(m * p, n * q)


@usual_promotion()
def reduce_covariance(
    covariance: Float[ArrayLike, "... rows*cols rows*cols"], shape: tuple[int, int]
) -> Float[Array, "... half_rows half_cols"]:
    """P E[M ⊗ M] Q from Cov(vec M): the part of a covariance that data can determine.

    It maps the half-vectorisation of a symmetric X to that of E[M X Mᵀ].
    """
    (array,), (rows, cols) = as_floats(covariance=covariance), shape
    stack = {f"stack{k}": None for k in range(array.ndim - 2)}
    check_shape("covariance", array, **stack, rows=rows * cols, columns=rows * cols)
    return symmetric.reduced_of(array, rows, cols)


@usual_promotion()
def reduced_kron(matrix: Float[ArrayLike, "... rows cols"]) -> Float[Array, "... half_rows half_cols"]:
    """P (M ⊗ M) Q, the paper's Ã for M = A: it maps half_vec(X) to half_vec(M X Mᵀ)."""
    (array,) = as_floats(matrix=matrix)
    column = vec(array)
    return symmetric.reduced_of(outer(column, column), *array.shape[-2:])


@usual_promotion()
def covariance_family(
    reduced: Float[ArrayLike, "half_rows half_cols"], alpha: Float[ArrayLike, "row_pairs col_pairs"] | None = None
) -> Float[Array, "rows*cols rows*cols"]:
    """Σ_A(α) or Σ_B(β): the symmetric matrices that share one reduced matrix.

    `alpha[a, b]` belongs to the a-th pair of rows i < j and the b-th pair of columns k < l, each counted in
    lexicographic order. It defaults to zero. Not every member is positive semidefinite.
    """
    values, free = as_floats(reduced=reduced, alpha=alpha)
    check_shape("reduced", values, half_rows=None, half_cols=None)
    rows, cols = (symmetric.full_size(size, "reduced") for size in values.shape)
    least = symmetric.covariance_of(values, rows, cols)
    if free is None:
        return least
    check_shape("alpha", free, row_pairs=rows * (rows - 1) // 2, col_pairs=cols * (cols - 1) // 2)
    unseen = matmul(_skew_basis(rows, free.dtype).T, free, _skew_basis(cols, free.dtype))
    return least + F(unseen, rows, cols, rows, cols)


def _skew_basis(n: int, dtype: np.dtype) -> Float[Array, "pairs n*n"]:
    (i, j), unit = np.triu_indices(n, 1), xp.eye(n * n, dtype=dtype)
    return unit[i * n + j] - unit[j * n + i]


@with_export
class ReducedDynamics(NamedTuple):
    """The matrices of X̃⁺ = (A + reduced_A) X̃ + (B + reduced_B) Ũ + K_BA vec E[xuᵀ] + K_AB vec E[uxᵀ]."""

    A: Float[Array, "half_n half_n"]
    B: Float[Array, "half_n half_m"]
    K_BA: Float[Array, "half_n n*m"]
    K_AB: Float[Array, "half_n n*m"]


def _nominal(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    a, b = as_floats(A=A, B=B)
    check_shape("B", b, n=None, m=None)
    check_shape("A", a, rows=len(b), columns=len(b))
    return a, b


@usual_promotion()
def reduced_dynamics(A: Float[ArrayLike, "n n"], B: Float[ArrayLike, "n m"]) -> ReducedDynamics:
    """Ã, B̃, K_BA = P(B ⊗ A) and K_AB = P(A ⊗ B) of the reduced second-moment dynamics."""
    a, b = _nominal(A, B)
    i, j = symmetric.half_indices(len(a))
    cross = (einsum("hp,hq->hpq", left[j], right[i]).reshape(len(i), -1) for left, right in ((b, a), (a, b)))
    return ReducedDynamics(reduced_kron(a), reduced_kron(b), *cross)


def mean_horizon(n: int, m: int) -> int:
    """The horizon that the paper proves sufficient for A and B. In practice n + m is enough."""
    return check_count("m", m, 0) * (symmetric.half_size(check_count("n", n)) + 1) + 1


def covariance_horizon(n: int, m: int) -> int:
    """The horizon that the paper proves sufficient for the noise. In practice [n(n+1) + m(m+1)]/2 is."""
    return mean_horizon(check_count("n", n) ** 2, check_count("m", m, 0) ** 2)


@usual_promotion()
def is_controllable(A: Float[ArrayLike, "n n"], B: Float[ArrayLike, "n m"]) -> Bool[Array, ""]:
    """Whether (A, B) is controllable, to the precision of their dtype. States should be in units of like size."""
    a, b = stop_gradient(_nominal(A, B))
    a, b = a / nonzero(xp.linalg.norm(a)), b / nonzero(xp.linalg.norm(b, axis=0))

    # Growing an orthonormal basis avoids the powers of A, which drown the weak modes of a large system.
    def grow(_: int, basis: Array) -> Array:
        vectors, values, _rows = xp.linalg.svd(xp.hstack([b, basis, matmul(a, basis)]), full_matrices=False)
        return vectors * (values > eps(a) ** 0.75)

    return xp.any(repeat(len(a), grow, xp.zeros_like(a)) != 0, axis=0).all()


def is_second_moment_controllable(
    A: Float[ArrayLike, "n n"],
    B: Float[ArrayLike, "n m"],
    reduced_A: Float[ArrayLike, "half_n half_n"],
    reduced_B: Float[ArrayLike, "half_n half_m"],
) -> Bool[Array, ""]:
    """Whether (Ã + reduced_A, B̃ + reduced_B) is controllable."""
    nominal = reduced_dynamics(A, B)
    noise_A, noise_B = as_floats(reduced_A=reduced_A, reduced_B=reduced_B)
    check_shape("reduced_A", noise_A, rows=len(nominal.A), columns=len(nominal.A))
    check_shape("reduced_B", noise_B, rows=len(nominal.B), columns=nominal.B.shape[1])
    return is_controllable(nominal.A + noise_A, nominal.B + noise_B)
