"""Stability in mean square, and the second moment that a stable loop settles at."""

import jax
from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import at_once, on_numpy, usual_promotion, xp
from jaxmals._core.checks import promote
from jaxmals._core.linalg import outer, safe_divide
from jaxmals._core.loops import scan
from jaxmals.control.closed_loop import (
    ClosedLoop,
    MomentMap,
    Square,
    checked_gain,
    compact,
    is_stable,
    of_few_states,
    where_stable,
)
from jaxmals.model.system import System, checked_system


@jax.custom_jvp
def _perron_root(moments: MomentMap, identity: Square) -> Float[Array, ""]:
    return moments.radius()


@_perron_root.defjvp
@usual_promotion()
def _perron_root_jvp(primals: tuple[MomentMap, Square], tangents: tuple[MomentMap, Square]) -> tuple[Array, Array]:
    """The map preserves the positive semidefinite cone, so its radius is an eigenvalue (Perron).

    Inverse iteration from the identity finds its left and right eigenvectors inside the cone. Their product is
    then positive even at a repeated eigenvalue, where general eigenvectors would give NaN.
    """
    moments, identity = primals
    radius = _perron_root(moments, identity)
    discount = safe_divide(1.0, radius * (1 + moments.nearest_shift))

    def iterate(vectors: tuple[Square, Square], _: None) -> tuple[tuple[Square, Square], None]:
        left, right = moments.adjoint_total(vectors[0], discount), moments.total(vectors[1], discount)
        return (left / xp.abs(left).max(), right / xp.abs(right).max()), None

    (left, right), _ = scan(iterate, (identity, identity), length=3)
    _, change = jax.jvp(lambda moments: moments(right), (moments,), (tangents[0],))
    # At a radius of zero the iteration finds no eigenvectors. No radius is lower, so its gradient is taken as zero.
    return radius, xp.sum(change * safe_divide(left * (radius != 0), xp.sum(left * right)))


def mean_square_radius(system: System, K: Float[ArrayLike, "m n"] | None = None) -> Float[Array, ""]:
    """The factor by which the second moment grows in a step under u = −Kx, in the long run. Below 1 is stable."""
    system = compact(checked_system(system))
    return _mean_square_radius(system, checked_gain(system, K))


@at_once(of_few_states)
def _mean_square_radius(system: System, K: Array) -> Array:
    system, K = promote((system, K))
    moments = ClosedLoop.of(system, K).moments
    return moments.radius() if on_numpy() else _perron_root(moments, xp.eye(system.n_states, dtype=K.dtype))


def stationary_second_moment(system: System, K: Float[ArrayLike, "m n"] | None = None) -> Float[Array, "n n"]:
    """The limit of E[x xᵀ] under u = −Kx: zero without an offset or additive noise, and infinite if unstable."""
    system = compact(checked_system(system))
    return _stationary_second_moment(system, checked_gain(system, K))


@at_once(of_few_states)
def _stationary_second_moment(system: System, K: Array) -> Array:
    system, K = promote((system, K))
    loop = ClosedLoop.of(system, K)
    radius = loop.moments.rough_radius()
    source = xp.zeros_like(system.A) if system.additive_covariance is None else system.additive_covariance
    if system.offset is not None:
        mean = loop.mean(system.offset, is_stable(radius))
        source = source + outer(mean, system.offset) + outer(system.offset, mean - system.offset)
    return where_stable(loop.second_moment(source, is_stable(radius)), radius)
