"""From unconstrained noise parameters to valid ones.

Data determine only the reduced part of a covariance. Douglas-Rachford splitting alternates between the
positive semidefinite cone and a pull on that part alone, so the rest of the covariance is free to restore
definiteness, and the reduced part moves only if that is not enough. On NumPy, all of this takes stacks too.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.linalg import clip_to_psd, eps, gram, matmul, nonzero, psd_power
from jaxmals._core.loops import repeat_while
from jaxmals._core.symmetric import covariance_of, half_size, pack_weights, reduced_of, reduced_units

# When no valid covariance has the reduced matrix, the iterates drift at a speed that falls by the slack each time. More
# slack settles sooner, and less comes nearer in the first few iterations.
_SLACK_TO_SETTLE, _SLACK_FOR_A_FEW = 0.3, 0.02
# From nothing, a singular covariance may take thousands of iterations. From a valid one nearby, a few do.
_ITERATIONS_FROM_AFAR, _ITERATIONS_FROM_NEARBY = 3000, 12
# Each iteration diagonalises a covariance. Large ones get some seconds' worth of multiplications, or the least.
_AFFORDABLE_WORK, _LEAST_ITERATIONS = 5e9, 30


class ReducedNoise(NamedTuple):
    """What data determine: variances along directions, and reduced matrices side by side.

    The reduced matrices act on packed symmetric matrices, which makes these coordinates orthonormal.
    """

    variances: Float[Array, "... r"]
    reduced: Float[Array, "... half_n p"]


class NoiseParameters(NamedTuple):
    """Variances, and the covariances of random matrices that all have n rows."""

    variances: Float[Array, "... r"]
    covariances: tuple[Float[Array, "... n*cols n*cols"], ...]


def split_columns(matrix: Float[Array, "... p"], columns: Sequence[int]) -> list[Array]:
    """Reduced matrices that stand side by side, one for each random matrix."""
    ends = itertools.accumulate(map(half_size, columns), initial=0)
    return [matrix[..., start:stop] for start, stop in itertools.pairwise(ends)]


@functools.lru_cache
def _packing(n: int, columns: tuple[int, ...], dtype: np.dtype) -> Float[np.ndarray, "half_n p"]:
    """The factors that make reduced matrices act on packed matrices."""
    return pack_weights(n, dtype)[:, None] / np.hstack([np.ones(0, dtype), *(pack_weights(c, dtype) for c in columns)])


def coordinates(point: NoiseParameters, n: int) -> ReducedNoise:
    columns, dtype = tuple(covariance.shape[-1] // n for covariance in point.covariances), point.variances.dtype
    parts = [reduced_of(covariance, n, cols) for covariance, cols in zip(point.covariances, columns, strict=True)]
    reduced = xp.concatenate(parts, axis=-1) if parts else xp.zeros((half_size(n), 0), dtype)
    return ReducedNoise(point.variances, reduced * _packing(n, columns, dtype))


def lift(values: ReducedNoise, n: int, columns: tuple[int, ...]) -> NoiseParameters:
    """The point of least norm with these coordinates."""
    parts = split_columns(values.reduced / _packing(n, columns, values.reduced.dtype), columns)
    covariances = (covariance_of(part, n, cols) for part, cols in zip(parts, columns, strict=True))
    return NoiseParameters(values.variances, tuple(covariances))


def valid_part(point: NoiseParameters) -> NoiseParameters:
    return NoiseParameters(xp.maximum(point.variances, 0), tuple(map(clip_to_psd, point.covariances)))


class Splitting(NamedTuple):
    """The `iterate`, which is the best start for a similar problem, and the `valid` point that it leads to."""

    iterate: NoiseParameters
    valid: NoiseParameters


class _Iteration(NamedTuple):
    iterate: Float[Array, " k"]
    valid: Float[Array, " k"]
    moving: Bool[Array, ""]


def best_valid(
    start: NoiseParameters, n: int, pull: Callable[[ReducedNoise], ReducedNoise], most: int, tolerance: float = 0.0
) -> Splitting:
    """Over valid points, minimise the function of the coordinates whose proximal map moves them by `pull`.

    It ends after `most` iterations, or once one moves the point by less than the relative `tolerance` or rounding.
    """
    columns = tuple(covariance.shape[-1] // n for covariance in start.covariances)

    leaves, structure = jax.tree.flatten(start)
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()

    # The loop holds each point as one vector. Every array that it held would take kernels of its own.
    def flat(point: NoiseParameters) -> Float[Array, " k"]:
        return xp.concatenate([part.ravel() for part in jax.tree.leaves(point)])

    def shaped(vector: Float[Array, " k"]) -> NoiseParameters:
        parts = zip(leaves, ends, strict=True)
        return jax.tree.unflatten(structure, [vector[end - like.size : end].reshape(like.shape) for like, end in parts])

    def improve(last: _Iteration) -> _Iteration:
        valid = flat(valid_part(shaped(last.iterate)))
        reflected = shaped(2 * valid - last.iterate)
        following = valid + flat(lift(pull(coordinates(reflected, n)), n, columns))
        moved, size = (xp.linalg.norm(stop_gradient(part)) for part in (following - last.iterate, last.iterate))
        return _Iteration(following, valid, moved > max(tolerance, 4 * eps(valid)) * size)

    affordable = max(int(_AFFORDABLE_WORK // (n * max((1, *columns))) ** 3), _LEAST_ITERATIONS)
    first = _Iteration(flat(start), flat(start), xp.array(True))
    last = repeat_while(lambda last: last.moving, improve, first, most=min(most, affordable))
    return Splitting(shaped(last.iterate), shaped(last.valid))


def transformed_covariance(
    covariance: Float[Array, "n*cols n*cols"], left: Float[Array, "n n"], right: Float[Array, "cols cols"]
) -> Float[Array, "n*cols n*cols"]:
    """Cov(vec(left M right)), as a Gram matrix so that rounding cannot make it indefinite."""
    size = nonzero(stop_gradient(xp.abs(covariance).max(initial=0)))
    roots = algebra.unvec(psd_power(covariance / size, 0.5) * xp.sqrt(size), (len(left), len(right)))
    return gram(algebra.vec(matmul(left, roots, right)).T)


def nearest_covariance(
    reduced: Float[Array, "... half_n half_cols"],
    row_scale: Float[Array, " n"],
    column_scale: Float[Array, " cols"],
    near: Float[Array, "n*cols n*cols"] | None = None,
    roughly: bool = False,
) -> Float[Array, "... n*cols n*cols"]:
    """A valid covariance with this reduced matrix or, failing that, the nearest one in these units.

    The search starts from the valid covariance that is `near`, if there is one.
    """
    n, cols, dtype = len(row_scale), (len(column_scale),), reduced.dtype
    target = reduced / reduced_units(row_scale, column_scale) * _packing(n, cols, dtype)
    units, none = algebra.vec(xp.outer(row_scale, 1 / column_scale)), xp.zeros(0, dtype)
    slack = _SLACK_TO_SETTLE if near is None and not roughly else _SLACK_FOR_A_FEW

    def pull(present: ReducedNoise) -> ReducedNoise:
        return ReducedNoise(none, (1 - slack) * (target - present.reduced))

    known = xp.zeros_like(xp.outer(units, units)) if near is None else near / units[:, None] / units
    rest = ReducedNoise(none, target - coordinates(NoiseParameters(none, (known,)), n).reduced)
    start = NoiseParameters(none, (known + lift(rest, n, cols).covariances[0],))
    iterations = (
        _ITERATIONS_FROM_NEARBY if near is not None else _LEAST_ITERATIONS if roughly else _ITERATIONS_FROM_AFAR
    )
    (valid,) = best_valid(start, n, pull, iterations).valid.covariances
    return (valid + valid.mT) / 2 * units[:, None] * units
