"""Index tables for the lower triangle of a symmetric matrix, column by column."""

import math

import numpy as np
from jaxtyping import Array, Float, Int


def half_size(n: int) -> int:
    return n * (n + 1) // 2


def full_size(half: int, name: str) -> int:
    """The n with n(n+1)/2 = half."""
    n = (math.isqrt(8 * half + 1) - 1) // 2
    if half_size(n) != half:
        raise ValueError(f"{name} has an axis of length {half}, expected n(n+1)/2 for some n")
    return n


def half_indices(n: int) -> tuple[Int[np.ndarray, " half"], Int[np.ndarray, " half"]]:
    """The row and the column of each entry of a half-vectorisation."""
    columns, rows = np.triu_indices(n)
    return rows, columns


def half_positions(n: int) -> Int[np.ndarray, "n n"]:
    """Where entry (i, j) of a symmetric matrix lies in its half-vectorisation."""
    rows, columns = half_indices(n)
    positions = np.empty((n, n), int)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def multiplicity(n: int, dtype: np.dtype) -> Float[np.ndarray, " half"]:
    """How often each entry of the half-vectorisation occurs in the matrix."""
    rows, columns = half_indices(n)
    return np.where(rows == columns, 1, 2).astype(dtype)


def pack_weights(n: int, dtype: np.dtype) -> Float[np.ndarray, " half"]:
    """A half-vectorisation times these weights is packed: it has the Frobenius norm of its matrix."""
    return np.sqrt(multiplicity(n, dtype))


def reduced_units(rows: Float[Array, " n"], columns: Float[Array, " k"]) -> Float[Array, "half_n half_k"]:
    """The units of a map between half-vectorised second moments, as products of ratios so that none overflows."""
    (i, j), (k, ell) = half_indices(len(rows)), half_indices(len(columns))
    return (rows[i, None] / columns[k]) * (rows[j, None] / columns[ell])
