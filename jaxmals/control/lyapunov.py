"""The second-moment dynamics under a gain: X ↦ (A − BK) X (A − BK)ᵀ + E[Ā X Āᵀ] + E[B̄ K X Kᵀ B̄ᵀ]."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import as_floats, check_finite, check_shape, promote
from jaxmals._core.linalg import eps, matmul, nonzero, outer, safe_divide
from jaxmals._core.records import Record
from jaxmals._core.symmetric import full_size, multiplicity
from jaxmals.model.system import System, checked_system

Operator = Float[Array, "half_n half_n"]


class Plant(Record):
    """All that control depends on, whichever form the noise has."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    reduced_A: Float[Array, "half_n half_n"]
    reduced_B: Float[Array, "half_n half_m"]

    @classmethod
    def of(cls, system: System) -> "Plant":
        return cls(system.A, system.B, system.reduced_A, system.reduced_B)

    def operator(self, K: Float[Array, "m n"]) -> Operator:
        """The map on half-vectorised second moments."""
        nominal = algebra.reduced_kron(self.A - matmul(self.B, K))
        return nominal + self.reduced_A + matmul(self.reduced_B, algebra.reduced_kron(K))


def to_dual(matrix: Float[Array, "n n"]) -> Float[Array, " half_n"]:
    """The vector whose product with half_vec(X) is trace(matrix X). Transposed operators act on these."""
    return algebra.half_vec(matrix) * multiplicity(len(matrix), matrix.dtype)


def from_dual(vector: Float[Array, " half_n"]) -> Float[Array, "n n"]:
    matrix = algebra.unhalf_vec(vector)
    return (matrix + jnp.diag(jnp.diagonal(matrix))) / 2


def geometric_sum(operator: Operator, vector: Float[Array, " half_n"]) -> Float[Array, " half_n"]:
    """Σ operatorᵏ vector, for a spectral radius below one."""
    return jnp.linalg.solve(jnp.eye(len(vector), dtype=vector.dtype) - operator, vector)


def fixed_radius(operator: Operator) -> Float[Array, ""]:
    """The spectral radius, with no derivative."""
    fixed = lax.stop_gradient(operator)
    peak = jnp.abs(fixed).max()
    # States in very different units give huge entries. Some LAPACK builds then return rescaled eigenvalues.
    scale = nonzero(peak / jnp.clip(peak, 1e-9, 1e9))
    radius = scale * jnp.abs(jnp.linalg.eigvals(jnp.where(jnp.isfinite(peak), fixed / scale, 0))).max()
    return jnp.where(jnp.isfinite(peak), radius, jnp.nan)


def where_stable(value: Array, radius: Float[Array, ""]) -> Array:
    """`value` for a radius below one, and otherwise infinity with a zero gradient. A NaN radius gives NaN."""
    return jnp.where(radius < 1, value, radius + jnp.inf)


@jax.custom_jvp
def spectral_radius(operator: Operator) -> Float[Array, ""]:
    return fixed_radius(operator)


@spectral_radius.defjvp
def _spectral_radius_jvp(primals: tuple[Operator], tangents: tuple[Operator]) -> tuple[Array, Array]:
    """The operator preserves the positive semidefinite cone, so its radius is an eigenvalue (Perron).

    Inverse iteration from the identity finds its left and right eigenvectors inside the cone. Their product is
    then positive even at a repeated eigenvalue, where general eigenvectors would give NaN.
    """
    (operator,), (change,) = primals, tangents
    radius = spectral_radius(operator)
    scaled = safe_divide(operator, radius * (1 + eps(operator) ** 0.5))
    left = right = algebra.half_vec(jnp.eye(full_size(len(operator), "operator"), dtype=operator.dtype))
    for _ in range(3):
        left, right = geometric_sum(scaled.T, left), geometric_sum(scaled, right)
        left, right = left / jnp.abs(left).max(), right / jnp.abs(right).max()
    return radius, jnp.sum(change * safe_divide(outer(left, right), matmul(left, right)))


def checked_gain(system: System, K: Float[ArrayLike, "m n"] | None) -> Float[Array, "m n"]:
    if K is None:
        return jnp.zeros_like(system.B.T)
    _, gain = as_floats(A=system.A, K=K)
    check_shape("K", gain, m=system.n_inputs, n=system.n_states)
    check_finite(K=gain)
    return gain


def mean_square_radius(system: System, K: Float[ArrayLike, "m n"] | None = None) -> Float[Array, ""]:
    """The factor by which the second moment grows in a step under u = −Kx, in the long run. Below 1 is stable."""
    system = checked_system(system)
    return _mean_square_radius(system, checked_gain(system, K))


@jax.jit
def _mean_square_radius(system: System, K: Array) -> Array:
    system, K = promote((system, K))
    return spectral_radius(Plant.of(system).operator(K))


def stationary_second_moment(system: System, K: Float[ArrayLike, "m n"] | None = None) -> Float[Array, "n n"]:
    """The limit of E[x xᵀ] under u = −Kx: zero without an offset or additive noise, and infinite if unstable."""
    system = checked_system(system)
    return _stationary_second_moment(system, checked_gain(system, K))


@jax.jit
def _stationary_second_moment(system: System, K: Array) -> Array:
    system, K = promote((system, K))
    operator = Plant.of(system).operator(K)
    radius = fixed_radius(operator)
    source = jnp.zeros_like(system.A) if system.additive_covariance is None else system.additive_covariance
    if system.offset is not None:
        closed = jnp.where(radius < 1, system.A - matmul(system.B, K), 0)
        mean = geometric_sum(closed, system.offset)
        source += outer(mean, system.offset) + outer(system.offset, mean - system.offset)
    moment = geometric_sum(jnp.where(radius < 1, operator, 0), algebra.half_vec(source))
    return where_stable(algebra.unhalf_vec(moment), radius)
