"""A closed loop's second-moment map M as a matrix, which has about n⁴/4 entries."""

from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.backend import xp
from jaxmals._core.linalg import eps, matmul
from jaxmals._core.records import Record
from jaxmals._core.similarity import spectral_radius
from jaxmals._core.symmetric import multiplicity
from jaxmals.model.noise import transformed_reduced
from jaxmals.model.system import System

Square = Float[Array, "n n"]


class DenseMap(Record):
    """It acts on half-vectorisations."""

    matrix: Float[Array, "half_n half_n"]
    reduced_B: Float[Array, "half_n half_m"]

    @classmethod
    def of(cls, system: System, nominal: Square, K: Float[Array, "m n"], basis: Square, inverse: Square) -> "DenseMap":
        """`nominal` and K are in the coordinates of `basis`, as the result is."""
        reduced_A = transformed_reduced(system.noise_A, inverse, basis)
        reduced_B = transformed_reduced(system.noise_B, inverse, xp.eye(len(K), dtype=K.dtype))
        return cls(algebra.reduced_kron(nominal) + reduced_A + matmul(reduced_B, algebra.reduced_kron(K)), reduced_B)

    @property
    def nearest_shift(self) -> float:
        """How far above the radius, as a share of it, 1 / discount must lie for a `total` to be found."""
        return eps(self.matrix) ** 0.5

    def __call__(self, X: Square) -> Square:
        return algebra.unhalf_vec(matmul(self.matrix, algebra.half_vec(X)))

    def input_cost(self, P: Square) -> Float[Array, "m m"]:
        """E[B̄ᵀ P B̄]."""
        return _from_dual(matmul(self.reduced_B.T, to_dual(P)))

    def total(self, X: Square, discount: Array | float = 1.0) -> Square:
        """Σ (discount M)ᵏ X, if that converges."""
        return algebra.unhalf_vec(geometric_sum(discount * self.matrix, algebra.half_vec(X)))

    def adjoint_total(self, Q: Square, discount: Array | float = 1.0) -> Square:
        """The same sum for the adjoint of M, which carries costs back in time."""
        return _from_dual(geometric_sum(discount * self.matrix.T, to_dual(Q)))

    def radius(self, enough: float = 0.0) -> Float[Array, ""]:
        """The spectral radius, with no derivative. A bound below `enough` would do, but is no cheaper."""
        return spectral_radius(self.matrix)


def to_dual(matrix: Square) -> Float[Array, " half_n"]:
    """The vector whose product with half_vec(X) is trace(matrix X). Transposed maps act on these."""
    return algebra.half_vec(matrix) * multiplicity(len(matrix), matrix.dtype)


def _from_dual(vector: Float[Array, " half_n"]) -> Square:
    matrix = algebra.unhalf_vec(vector)
    return (matrix + xp.diag(xp.diagonal(matrix))) / 2


def geometric_sum(matrix: Float[Array, "d d"], vector: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
    """Σ matrixᵏ vector, for a spectral radius below one."""
    return xp.linalg.solve(xp.eye(len(vector), dtype=vector.dtype) - matrix, vector)
