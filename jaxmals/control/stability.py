"""Stability in mean square, and the second moment that a stable loop settles at."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import promote
from jaxmals._core.linalg import eps, matmul, outer, safe_divide
from jaxmals._core.similarity import spectral_radius
from jaxmals._core.symmetric import full_size
from jaxmals.control.closed_loop import ClosedLoop, Operator, checked_gain, geometric_sum, is_stable, where_stable
from jaxmals.model.system import System, checked_system


@jax.custom_jvp
def _perron_root(operator: Operator) -> Float[Array, ""]:
    return spectral_radius(operator)


@_perron_root.defjvp
def _perron_root_jvp(primals: tuple[Operator], tangents: tuple[Operator]) -> tuple[Array, Array]:
    """The operator preserves the positive semidefinite cone, so its radius is an eigenvalue (Perron).

    Inverse iteration from the identity finds its left and right eigenvectors inside the cone. Their product is
    then positive even at a repeated eigenvalue, where general eigenvectors would give NaN.
    """
    (operator,), (change,) = primals, tangents
    radius = _perron_root(operator)
    scaled = safe_divide(operator, radius * (1 + eps(operator) ** 0.5))
    left = right = algebra.half_vec(jnp.eye(full_size(len(operator), "operator"), dtype=operator.dtype))
    for _ in range(3):
        left, right = geometric_sum(scaled.T, left), geometric_sum(scaled, right)
        left, right = left / jnp.abs(left).max(), right / jnp.abs(right).max()
    return radius, jnp.sum(change * safe_divide(outer(left, right), matmul(left, right)))


def mean_square_radius(system: System, K: Float[ArrayLike, "m n"] | None = None) -> Float[Array, ""]:
    """The factor by which the second moment grows in a step under u = −Kx, in the long run. Below 1 is stable."""
    system = checked_system(system)
    return _mean_square_radius(system, checked_gain(system, K))


@jax.jit
def _mean_square_radius(system: System, K: Array) -> Array:
    system, K = promote((system, K))
    return _perron_root(ClosedLoop.of(system, K).operator)


def stationary_second_moment(system: System, K: Float[ArrayLike, "m n"] | None = None) -> Float[Array, "n n"]:
    """The limit of E[x xᵀ] under u = −Kx: zero without an offset or additive noise, and infinite if unstable."""
    system = checked_system(system)
    return _stationary_second_moment(system, checked_gain(system, K))


@jax.jit
def _stationary_second_moment(system: System, K: Array) -> Array:
    system, K = promote((system, K))
    loop = ClosedLoop.of(system, K)
    radius, source = loop.radius, jnp.zeros_like(system.A)
    if system.additive_covariance is not None:
        source += matmul(loop.inverse_basis, system.additive_covariance, loop.inverse_basis.T)
    if system.offset is not None:
        offset = matmul(loop.inverse_basis, system.offset)
        mean = geometric_sum(jnp.where(is_stable(radius), loop.nominal, 0), offset)
        source += outer(mean, offset) + outer(offset, mean - offset)
    moment = geometric_sum(jnp.where(is_stable(radius), loop.operator, 0), algebra.half_vec(source))
    moment = matmul(loop.basis.matrix, algebra.unhalf_vec(moment), loop.basis.matrix.T)
    return where_stable((moment + moment.T) / 2, radius)
