"""The second-moment dynamics under a gain: X ↦ (A − BK) X (A − BK)ᵀ + E[Ā X Āᵀ] + E[B̄ K X Kᵀ B̄ᵀ].

That map squares the condition of A − BK, so it is only ever formed in a basis where A − BK is well conditioned.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import as_floats, check_finite, check_shape
from jaxmals._core.linalg import eps, matmul
from jaxmals._core.records import Record
from jaxmals._core.similarity import Basis, contracting_basis, spectral_radius
from jaxmals._core.symmetric import multiplicity
from jaxmals.model.noise import entry_deviations, transformed_reduced
from jaxmals.model.system import System

Gain = Float[Array, "m n"]
Square = Float[Array, "n n"]
Operator = Float[Array, "half_n half_n"]


class ClosedLoop(Record):
    """A system under u = −Kx, in the coordinates x̃ of x = basis x̃. `nominal` is A − BK."""

    basis: Basis
    inverse_basis: Square
    nominal: Square
    B: Float[Array, "n m"]
    K: Gain
    reduced_B: Float[Array, "half_n half_m"]
    operator: Operator

    @classmethod
    def of(cls, system: System, K: Gain, basis: Basis | None = None) -> "ClosedLoop":
        """The loop of a gain in the system's coordinates. `basis` may be that of a loop with nearly this gain."""
        n, m = system.B.shape
        closed = system.A - matmul(system.B, K)
        if basis is None:
            noise = entry_deviations(system.noise_A, (n, n)) + matmul(entry_deviations(system.noise_B, (n, m)), abs(K))
            basis = contracting_basis(closed, abs(closed) + noise)
        inverse = basis.solve(jnp.eye(n, dtype=K.dtype))
        nominal, gain = basis.similar(closed), matmul(K, basis.matrix)
        reduced_A = transformed_reduced(system.noise_A, inverse, basis.matrix)
        reduced_B = transformed_reduced(system.noise_B, inverse, jnp.eye(m, dtype=K.dtype))
        operator = algebra.reduced_kron(nominal) + reduced_A + matmul(reduced_B, algebra.reduced_kron(gain))
        return cls(basis, inverse, nominal, basis.solve(system.B), gain, reduced_B, operator)

    @property
    def radius(self) -> Float[Array, ""]:
        """The mean-square radius, with no derivative."""
        return spectral_radius(self.operator)

    def cost_matrix(self, Q: Square, R: Float[Array, "m m"], discount: Array | float = 1.0) -> Square:
        """P of a loop that is stable once the future is discounted. Both Q and P are in the loop's coordinates."""
        return from_dual(geometric_sum(discount * self.operator.T, to_dual(Q + matmul(self.K.T, R, self.K))))

    def weight_in_loop(self, weight: Square) -> Square:
        """A quadratic form in x as one in x̃."""
        return matmul(self.basis.matrix.T, weight, self.basis.matrix)

    def weight_in_system(self, weight: Square) -> Square:
        """A quadratic form in x̃ as one in x."""
        form = matmul(self.inverse_basis.T, weight, self.inverse_basis)
        return (form + form.T) / 2


def to_dual(matrix: Square) -> Float[Array, " half_n"]:
    """The vector whose product with half_vec(X) is trace(matrix X). Transposed operators act on these."""
    return algebra.half_vec(matrix) * multiplicity(len(matrix), matrix.dtype)


def from_dual(vector: Float[Array, " half_n"]) -> Square:
    matrix = algebra.unhalf_vec(vector)
    return (matrix + jnp.diag(jnp.diagonal(matrix))) / 2


def geometric_sum(operator: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """Σ operatorᵏ vector, for a spectral radius below one."""
    return jnp.linalg.solve(jnp.eye(len(vector), dtype=vector.dtype) - operator, vector)


def is_stable(radius: Float[Array, ""]) -> Array:
    """Whether a radius is below one by more than rounding."""
    return radius < 1 - 16 * eps(radius)


def where_stable(value: Array, radius: Float[Array, ""]) -> Array:
    """`value` for a stable radius, and otherwise infinity with a zero gradient. A NaN radius gives NaN."""
    return jnp.where(is_stable(radius), value, radius + jnp.inf)


def checked_gain(system: System, K: Float[ArrayLike, "m n"] | None) -> Gain:
    if K is None:
        return jnp.zeros_like(system.B.T)
    _, gain = as_floats(A=system.A, K=K)
    check_shape("K", gain, m=system.n_inputs, n=system.n_states)
    check_finite(K=gain)
    return gain
