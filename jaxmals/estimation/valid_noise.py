"""From unconstrained noise parameters to valid ones.

Data determine only the reduced part of a covariance. Douglas-Rachford splitting alternates between the
positive semidefinite cone and a pull on that part alone, so the rest of the covariance is free to restore
definiteness, and the reduced part moves only if that is not enough.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.cones import affordable_iterations, douglas_rachford
from jaxmals._core.linalg import gram, matmul, nonzero, psd_power
from jaxmals._core.symmetric import half_size, pack_weights


class ReducedNoise(NamedTuple):
    """What data determine: variances along directions, and reduced matrices side by side.

    The reduced matrices act on packed symmetric matrices, which makes these coordinates orthonormal.
    """

    variances: Float[Array, " r"]
    reduced: Float[Array, "half_n p"]


class NoiseParameters(NamedTuple):
    """Variances, and the covariances of random matrices that all have n rows."""

    variances: Float[Array, " r"]
    covariances: tuple[Float[Array, "n*cols n*cols"], ...]


def split_columns(matrix: Float[Array, "... p"], columns: Sequence[int]) -> list[Array]:
    """Reduced matrices that stand side by side, one for each random matrix."""
    return jnp.split(matrix, np.cumsum([half_size(cols) for cols in columns]), axis=-1)[:-1]


def coordinates(point: NoiseParameters, n: int) -> ReducedNoise:
    dtype = point.variances.dtype
    parts = [jnp.zeros((half_size(n), 0), dtype)]
    for covariance in point.covariances:
        cols = len(covariance) // n
        parts.append(algebra.reduce_covariance(covariance, (n, cols)) / pack_weights(cols, dtype))
    return ReducedNoise(point.variances, pack_weights(n, dtype)[:, None] * jnp.hstack(parts))


def lift(values: ReducedNoise, n: int, columns: Sequence[int]) -> NoiseParameters:
    """The point of least norm with these coordinates."""
    dtype = values.reduced.dtype
    parts = split_columns(values.reduced / pack_weights(n, dtype)[:, None], columns)
    families = (
        algebra.covariance_family(part * pack_weights(c, dtype)) for part, c in zip(parts, columns, strict=True)
    )
    return NoiseParameters(values.variances, tuple(families))


def descend(
    start: NoiseParameters, n: int, prox: Callable[[ReducedNoise], ReducedNoise], iterations: int
) -> tuple[NoiseParameters, NoiseParameters]:
    """Minimise a function of the coordinates, given by its proximal map, over valid points.

    Returns the last iterate, which is the best start for a similar problem, and the valid minimiser.
    """
    columns = [len(covariance) // n for covariance in start.covariances]

    def pull(point: NoiseParameters) -> NoiseParameters:
        present = coordinates(point, n)
        return lift(jax.tree.map(jnp.subtract, prox(present), present), n, columns)

    return douglas_rachford(start, pull, iterations)


def transformed_covariance(
    covariance: Float[Array, "n*cols n*cols"], left: Float[Array, "n n"], right: Float[Array, "cols cols"]
) -> Float[Array, "n*cols n*cols"]:
    """Cov(vec(left M right)), as a Gram matrix so that rounding cannot make it indefinite."""
    size = nonzero(lax.stop_gradient(jnp.abs(covariance).max(initial=0)))
    roots = algebra.unvec(psd_power(covariance / size, 0.5) * jnp.sqrt(size), (len(left), len(right)))
    return gram(algebra.vec(matmul(left, roots, right)).T)


@jax.jit
def nearest_covariance(
    reduced: Float[Array, "half_n half_cols"],
    row_scale: Float[Array, " n"],
    column_scale: Float[Array, " cols"],
    near: Float[Array, "n*cols n*cols"] | None = None,
) -> Float[Array, "n*cols n*cols"]:
    """A valid covariance with this reduced matrix or, failing that, the nearest one in these units.

    From a valid covariance that is `near`, a few iterations do.
    """
    n, cols, dtype = len(row_scale), len(column_scale), reduced.dtype
    rows = pack_weights(n, dtype) / algebra.half_vec(jnp.outer(row_scale, row_scale))
    columns = algebra.half_vec(jnp.outer(column_scale, column_scale)) / pack_weights(cols, dtype)
    target = ReducedNoise(jnp.zeros(0, dtype), rows[:, None] * reduced * columns)
    units = algebra.vec(jnp.outer(row_scale, 1 / column_scale))

    def prox(present: ReducedNoise) -> ReducedNoise:
        return jax.tree.map(lambda goal, now: goal + _SLACK * (now - goal), target, present)

    start, iterations = lift(target, n, [cols]), affordable_iterations(n * cols, 3000)
    if near is not None:
        known = NoiseParameters(target.variances, (near / units[:, None] / units,))
        rest = lift(jax.tree.map(jnp.subtract, target, coordinates(known, n)), n, [cols])
        start, iterations = jax.tree.map(jnp.add, known, rest), 12
    (valid,) = descend(start, n, prox, iterations)[1].covariances
    return (valid + valid.T) / 2 * units[:, None] * units


# Without slack the iterates drift for ever when no valid covariance has the reduced matrix.
_SLACK = 0.02
