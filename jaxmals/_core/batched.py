"""Small matrices, one for each transition. The batch is the last axis, which is the one that vectorises."""

import functools

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.arrays import collapse, taken
from jaxmals._core.backend import on_numpy, traced_once, xp
from jaxmals._core.blocks import materialise_large
from jaxmals._core.linalg import SHORT_AXIS, einsum, matmul, safe_divide
from jaxmals._core.loops import scan
from jaxmals._core.symmetric import full_size, half_indices, half_places, half_positions, pack_weights


def times(a: Float[Array, "i k batch"], b: Float[Array, "k j batch"]) -> Float[Array, "i j batch"]:
    """The matrix product, for each member of the batch."""
    if not 0 < len(b) <= 2 * SHORT_AXIS:
        return einsum("ikb,kjb->ijb", a, b)
    return functools.reduce(xp.add, (a[:, k, None] * b[k] for k in range(len(b))))


def total(values: Float[Array, "... batch"]) -> Float[Array, "..."]:
    """The sum over the batch, as a matrix product: XLA's CPU reductions are slow once fused with their input."""
    ones = xp.ones(values.shape[-1], values.dtype)
    return matmul(values, ones if on_numpy() else lax.optimization_barrier(ones))


def trace(matrices: Float[Array, "n n batch"]) -> Float[Array, " batch"]:
    return functools.reduce(xp.add, (matrices[k, k] for k in range(len(matrices))))


def half(matrices: Float[Array, "n n ..."]) -> Float[Array, "half_n ..."]:
    return taken(collapse(matrices, 0, 2), half_places(len(matrices)))


def pack(matrices: Float[Array, "n n ..."]) -> Float[Array, "half_n ..."]:
    """Symmetric matrices as vectors with the same inner products."""
    return (half(matrices).T * pack_weights(len(matrices), matrices.dtype)).T


def unpack(packed: Float[Array, "half_n k"]) -> Float[Array, "n n k"]:
    n = full_size(len(packed), "packed")
    return taken(packed / pack_weights(n, packed.dtype)[:, None], half_positions(n))


def packed_square(vectors: Float[Array, "n batch"]) -> Float[Array, "half_n batch"]:
    """pack(v vᵀ)."""
    i, j = half_indices(len(vectors))
    return taken(vectors, i) * taken(vectors, j) * pack_weights(len(vectors), vectors.dtype)[:, None]


@functools.partial(traced_once, static="stored_as")
def invert(
    matrices: Float[Array, "n n batch"], stored_as: np.dtype | None = None
) -> tuple[Float[Array, "n n batch"], Float[Array, "n batch"]]:
    """Generalised inverses of positive semidefinite matrices, and the pivots, by Goodnight's sweep operator.

    A channel that the earlier ones determine gets a zero pivot and is left out of the inverse. That is judged by
    the type that the entries were `stored_as`, by default their own.
    """
    n, limits = len(matrices), np.finfo(matrices.dtype if stored_as is None else stored_as)
    rounding = xp.maximum(32 * n * float(limits.eps) * xp.diagonal(matrices).T, float(limits.tiny))

    def sweep(swept: Array, k: Array) -> tuple[Array, Array]:
        own = (xp.arange(n) == k)[:, None]
        pivot = xp.where(swept[k, k] < rounding[k], 0, swept[k, k])
        column = xp.where(own, -1, swept[k])
        column, scaled, own = materialise_large((column, column * safe_divide(1.0, pivot), own))
        return xp.where(own[:, None] | own, 0, swept) - scaled[:, None] * column, pivot

    negated, pivots = scan(sweep, matrices, xp.arange(n))
    return -negated, pivots


def invert_definite(matrices: Float[Array, "n n batch"]) -> tuple[Float[Array, "n n batch"], Float[Array, "n batch"]]:
    """`invert` for positive definite matrices, by halves. It runs several times faster, but compiles 4n kernels."""
    if len(matrices) == 1:
        return 1 / matrices, matrices[0]
    top, bottom = slice(None, len(matrices) // 2), slice(len(matrices) // 2, None)
    top_inverse, top_pivots = materialise_large(invert_definite(matrices[top, top]))
    slopes = materialise_large(times(matrices[bottom, top], top_inverse))
    complement = materialise_large(matrices[bottom, bottom] - times(slopes, matrices[top, bottom]))
    bottom_inverse, bottom_pivots = materialise_large(invert_definite(complement))
    mixed = materialise_large(-times(bottom_inverse, slopes))
    upper = xp.hstack([top_inverse - times(slopes.swapaxes(0, 1), mixed), mixed.swapaxes(0, 1)])
    return xp.vstack([upper, xp.hstack([mixed, bottom_inverse])]), xp.vstack([top_pivots, bottom_pivots])
