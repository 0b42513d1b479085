"""What the library needs to know of a general matrix's eigenvalues. None of it has a derivative.

NumPy asks LAPACK. A trace must not: a GPU would take a batch one matrix at a time, a TPU has no such routine, and
`jax.export` refuses it. So there they are found from products and from factorisations that every platform batches.
"""

import cmath
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Complex, Float, Int

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.balancing import balancing_scale, reachability
from jaxmals._core.linalg import diagonal, eps, lower_factor, matmul, nonzero, power_of_two, solve_lower
from jaxmals._core.loops import repeat, repeat_while
from jaxmals._core.records import select

Square = Float[Array, "n n"]
Tolerance = Callable[[Float[Array, ""]], Float[Array, ""] | float]

# The growth of a power's norm overstates its radius while the basis is poor. With this share of it, companion forms
# and Jordan blocks come out as accurately as from LAPACK.
_SHARE_OF_GROWTH = 0.25
# Once Newton's iteration has brought an eigenvalue near ±1, these steps take it the rest of the way.
_STEPS_TO_FINISH = 5
# An eigenvalue near this point of the unit circle, or opposite, swamps the others. Integrators would lie at 1.
_GENERIC_POINT = cmath.exp(1j)


def spectral_radius(matrix: Float[Array, "... n n"]) -> Float[Array, "..."]:
    """Give the largest modulus of an eigenvalue, or NaN for a matrix that is not finite. NumPy takes a stack too."""
    if on_numpy():
        return _by_lapack(matrix)
    scale = balancing_scale(abs(stop_gradient(matrix)))
    return rough_radius(matrix * scale / scale[:, None], lambda _: 0.0)


def rough_radius(matrix: Float[Array, "... n n"], tolerance: Tolerance) -> Float[Array, "..."]:
    """Give the radius of a balanced matrix, to the relative error that `tolerance` allows for such a radius."""
    return _by_lapack(matrix) if on_numpy() else _by_squaring(stop_gradient(matrix), tolerance)


def _by_lapack(matrix: Float[Array, "... n n"]) -> Float[Array, "..."]:
    # Eigenvalues that crowd together are found more precisely as differences from their mean.
    centre = diagonal(matrix).mean(-1, keepdims=True)
    shifted = matrix - centre[..., None] * xp.eye(matrix.shape[-1], dtype=matrix.dtype)
    peak = xp.abs(shifted).max((-2, -1), keepdims=True)
    # Some LAPACK builds return rescaled eigenvalues for huge or tiny entries.
    scale, finite = power_of_two(peak), xp.isfinite(peak)
    eigenvalues = centre + scale[..., 0] * xp.linalg.eigvals(xp.where(finite, shifted / scale, 0))
    return xp.where(finite[..., 0, 0], xp.abs(eigenvalues).max(-1), xp.nan)


class _Power(NamedTuple):
    """The matrix's k-th power is similar to `unit` times `scale`ᵏ, and `root` is 1 / k.

    `radius` is the estimate so far, and `error` about its relative error.
    """

    unit: Square
    scale: Float[Array, ""]
    root: Float[Array, ""]
    radius: Float[Array, ""]
    error: Float[Array, ""]


def _by_squaring(matrix: Square, tolerance: Tolerance) -> Float[Array, ""]:
    """The radius is the limit of (‖A²ᵏ‖ / ‖Aᵏ‖)^(1/k), and each step doubles k."""
    least_norm = float(xp.finfo(matrix.dtype).tiny) ** 0.4

    def square(last: _Power) -> _Power:
        power = _better_conditioned(last.unit)
        squared = matmul(power, power)
        before, after = xp.linalg.norm(power), xp.linalg.norm(squared)
        underflows, after = after < least_norm, xp.maximum(after, least_norm)
        roots = xp.exp(xp.log(xp.stack([after / nonzero(before), xp.sqrt(after)])) * last.root)
        radius, bound = last.scale * roots
        # A power that is a multiple of its square has that multiple for its radius.
        error = last.root * xp.linalg.norm(squared / after - power / nonzero(before))
        # A square that is lost still bounds the radius from above, which is the safe side.
        radius, error = select(underflows, (bound, xp.zeros_like(error)), (radius, error))
        return _Power(squared / after, bound, last.root / 2, radius, error)

    def too_rough(last: _Power) -> Array:
        return last.error > xp.maximum(tolerance(last.radius), 4 * eps(matrix))

    # Only entries on a cycle have a say. In the powers of a chain of integrators, the others swamp the diagonal.
    reach = reachability(matrix)
    on_cycles = matrix * (reach & reach.T)
    peak = xp.abs(on_cycles).max()
    scale, one = power_of_two(peak), xp.ones_like(peak)
    radius = repeat_while(too_rough, square, _Power(on_cycles / scale, scale, one, scale, one)).radius
    return xp.where(xp.isfinite(matrix).all(), radius * (peak > 0), xp.nan)


def _better_conditioned(power: Square) -> Square:
    """Give a similar matrix whose norm is nearer to its radius. Plain squaring would lose most of the digits.

    The new basis is the Cholesky factor of r² I + A Aᵀ, for an r near the radius. That sum is never formed.
    """
    growth = xp.linalg.norm(matmul(power, power)) / nonzero(xp.linalg.norm(power))
    floor = nonzero(_SHARE_OF_GROWTH * growth) * xp.eye(len(power), dtype=power.dtype)
    basis = lower_factor(xp.vstack([floor, power.T]))
    return solve_lower(basis, matmul(power, basis))


def count_inside(matrix: Square, radii: Float[Array, " k"], clearance: Float[Array, ""]) -> Int[Array, " k"]:
    """Count the eigenvalues inside each circle. One that is nearer to it than this share may count on either side.

    A Cayley transform takes the inside to the right half plane. Newton's iteration for the matrix sign function then
    takes every eigenvalue to ±1, and doubles the distance of the nearest at each step.
    """
    matrix, radii = stop_gradient((matrix, radii))
    if on_numpy():
        return xp.sum(xp.abs(xp.linalg.eigvals(matrix)) < radii[:, None], axis=1)
    circles = _GENERIC_POINT * radii[:, None, None] * xp.eye(len(matrix), dtype=matrix.dtype)

    def step(number: Array, sign: Complex[Array, "k n n"]) -> Complex[Array, "k n n"]:
        # The first inverse makes the transform (r + A) / (r − A) of r − A.
        inverse = xp.linalg.inv(sign)
        return xp.where(number == 0, matmul(inverse, circles + matrix), (sign + inverse) / 2)

    steps = xp.nan_to_num(-xp.log2(xp.maximum(clearance, eps(matrix)))).astype(xp.int32) + _STEPS_TO_FINISH
    sign = repeat(steps, step, circles - matrix)
    return xp.round((len(matrix) + diagonal(sign).real.sum(1)) / 2).astype(xp.int32)
