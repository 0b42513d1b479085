"""Symmetric matrices as their lower triangles, column by column. The tables are cached, so nobody may write to one."""

import functools
import math

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import collapse, taken


def half_size(n: int) -> int:
    return n * (n + 1) // 2


def full_size(half: int, name: str) -> int:
    """The n with n(n+1)/2 = half."""
    n = (math.isqrt(8 * half + 1) - 1) // 2
    if half_size(n) != half:
        raise ValueError(f"{name} has an axis of length {half}, expected n(n+1)/2 for some n")
    return n


@functools.lru_cache
def half_indices(n: int) -> tuple[Int[np.ndarray, " half"], Int[np.ndarray, " half"]]:
    """The row and the column of each entry of a half-vectorisation."""
    columns, rows = np.triu_indices(n)
    # JAX remembers how it has converted an array, also once its 64-bit mode has changed.
    return rows.astype(np.int32), columns.astype(np.int32)


@functools.lru_cache
def half_places(n: int) -> Int[np.ndarray, " half"]:
    """Where each entry of a half-vectorisation lies in the matrix, once that is flattened row by row."""
    rows, columns = half_indices(n)
    return rows * n + columns


@functools.lru_cache
def half_positions(n: int) -> Int[np.ndarray, "n n"]:
    """Where entry (i, j) of a symmetric matrix lies in its half-vectorisation."""
    rows, columns = half_indices(n)
    positions = np.empty((n, n), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


@functools.lru_cache
def multiplicity(n: int, dtype: np.dtype) -> Float[np.ndarray, " half"]:
    """How often each entry of the half-vectorisation occurs in the matrix."""
    rows, columns = half_indices(n)
    return np.where(rows == columns, 1, 2).astype(dtype)


@functools.lru_cache
def pack_weights(n: int, dtype: np.dtype) -> Float[np.ndarray, " half"]:
    """A half-vectorisation times these weights is packed: it has the Frobenius norm of its matrix."""
    return np.sqrt(multiplicity(n, dtype))


def reduced_units(rows: Float[Array, " n"], columns: Float[Array, " k"]) -> Float[Array, "half_n half_k"]:
    """The units of a map between half-vectorised second moments, as products of ratios so that none overflows."""
    (i, j), (k, ell) = half_indices(len(rows)), half_indices(len(columns))
    return (rows[i, None] / columns[k]) * (rows[j, None] / columns[ell])


def reduced_of(covariance: Float[Array, "... rows*cols rows*cols"], rows: int, cols: int) -> Array:
    """The map half_vec(X) ↦ half_vec(E[M X Mᵀ]), from Cov(vec M)."""
    entries, (straight, crossed) = collapse(covariance, -2), _places_in_covariance(rows, cols)
    return (taken(entries, straight, -1) + taken(entries, crossed, -1)) * (multiplicity(cols, covariance.dtype) / 2)


def covariance_of(reduced: Float[Array, "... half_rows half_cols"], rows: int, cols: int) -> Array:
    """The Cov(vec M) of least norm that has this reduced matrix."""
    return taken(collapse(reduced / multiplicity(cols, reduced.dtype), -2), _places_in_reduced(rows, cols), -1)


@functools.lru_cache(maxsize=8)
def _places_in_covariance(rows: int, cols: int) -> tuple[Int[np.ndarray, "half_rows half_cols"], ...]:
    """Of Cov(Mᵢₖ, Mⱼₗ) and of Cov(Mᵢₗ, Mⱼₖ), for each i ≥ j and k ≥ l."""
    (i, j), (k, ell) = half_indices(rows), half_indices(cols)
    return tuple((a * rows + i[:, None]) * rows * cols + b * rows + j[:, None] for a, b in ((k, ell), (ell, k)))


@functools.lru_cache(maxsize=8)
def _places_in_reduced(rows: int, cols: int) -> Int[np.ndarray, "rows*cols rows*cols"]:
    places = half_positions(rows)[:, None] * half_size(cols) + half_positions(cols)[:, None, :, None]
    return places.reshape(rows * cols, rows * cols)
