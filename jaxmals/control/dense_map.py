"""A closed loop's second-moment map M as a matrix, which has about n⁴/4 entries."""

from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.backend import xp
from jaxmals._core.linalg import block_diag, deviations_and_correlation, eps, matmul
from jaxmals._core.records import Record
from jaxmals._core.spectrum import rough_radius, spectral_radius
from jaxmals._core.symmetric import full_size, multiplicity
from jaxmals.model.noise import transformed_reduced
from jaxmals.model.sides import Side, state_to_z
from jaxmals.model.system import System, noises_of

Square = Float[Array, "n n"]

# A search takes discounts from a radius, and compares successive distances from one to a few per cent.
_SHARE_OF_MARGIN = 1 / 256


class DenseMap(Record):
    """It acts on half-vectorisations. `on_inputs` has the reduced matrices of the sides with inputs."""

    matrix: Float[Array, "half_n half_n"]
    on_inputs: dict[Side, Float[Array, "half_n half_cols"]]

    @classmethod
    def of(cls, system: System, nominal: Square, K: Float[Array, "m n"], basis: Square, inverse: Square) -> "DenseMap":
        """`nominal` and K are in the coordinates of `basis`, as the result is."""
        n, matrix = len(basis), algebra.reduced_kron(nominal)
        on_inputs: dict[Side, Array] = {}
        to_system = block_diag(basis, xp.eye(len(K), dtype=K.dtype))
        to_z = state_to_z(K)
        for side, noise in noises_of(system).items():
            reduced = transformed_reduced(noise, inverse, to_system[side.of(n), side.of(n)])
            if side is not Side.A:
                on_inputs[side], reduced = reduced, matmul(reduced, algebra.reduced_kron(to_z[side.of(n)]))
            matrix = matrix + reduced
        return cls(matrix, on_inputs)

    @property
    def nearest_shift(self) -> float:
        """How far above the radius, as a share of it, 1 / discount must lie for a `total` to be found."""
        return eps(self.matrix) ** 0.5

    def __call__(self, X: Square) -> Square:
        return algebra.unhalf_vec(matmul(self.matrix, algebra.half_vec(X)))

    def input_costs(self, P: Square) -> dict[Side, Float[Array, "cols cols"]]:
        """E[M̄ᵀ P M̄] of each side with inputs, as a form in the loop's state and the input."""
        return {side: _from_dual(matmul(reduced.T, to_dual(P))) for side, reduced in self.on_inputs.items()}

    def total(self, X: Square, discount: Array | float = 1.0) -> Square:
        """Σ (discount M)ᵏ X, if that converges."""
        return algebra.unhalf_vec(geometric_sum(discount * self.matrix, algebra.half_vec(X)))

    def adjoint_total(self, Q: Square, discount: Array | float = 1.0) -> Square:
        """The same sum for the adjoint of M, which carries costs back in time."""
        return _from_dual(geometric_sum(discount * self.matrix.T, to_dual(Q)))

    def radius(self) -> Float[Array, ""]:
        """The spectral radius, with no derivative."""
        return spectral_radius(self.matrix)

    def rough_radius(self, margin: Array | float = 1.0) -> Float[Array, ""]:
        """Give the radius to a small part of its distance from one, and of this relative `margin`."""
        return rough_radius(self.matrix, lambda radius: xp.minimum(xp.abs(1 - radius), margin) * _SHARE_OF_MARGIN)

    def is_below(self, bound: float) -> Bool[Array, ""]:
        """Whether the radius is. Just then Y = M(Y) / bound + I has a positive definite solution.

        A GPU solves and tests a batch of these at once. It would find their eigenvalues one matrix at a time.
        """
        identity = xp.eye(full_size(len(self.matrix), "matrix"), dtype=self.matrix.dtype)
        deviations, correlation = deviations_and_correlation(self.total(identity, 1 / bound))
        # Near the edge, one mode fills Y and leaves the others at the level of rounding.
        rounding = len(self.matrix) * eps(identity)
        return (deviations > 0).all() & (xp.linalg.eigvalsh(correlation)[0] > -rounding)


def to_dual(matrix: Square) -> Float[Array, " half_n"]:
    """The vector whose product with half_vec(X) is trace(matrix X). Transposed maps act on these."""
    return algebra.half_vec(matrix) * multiplicity(len(matrix), matrix.dtype)


def _from_dual(vector: Float[Array, " half_n"]) -> Square:
    matrix = algebra.unhalf_vec(vector)
    return xp.where(xp.eye(len(matrix), dtype=bool), matrix, matrix / 2)


def geometric_sum(matrix: Float[Array, "d d"], vector: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
    """Σ matrixᵏ vector, for a spectral radius below one."""
    return xp.linalg.solve(xp.eye(len(vector), dtype=vector.dtype) - matrix, vector)
