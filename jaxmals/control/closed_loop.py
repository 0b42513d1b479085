"""The second-moment dynamics under a gain: X ↦ (A − BK) X (A − BK)ᵀ + E[(Ā − B̄K) X (Ā − B̄K)ᵀ].

That map squares the condition of A − BK, so it is only ever formed in a basis where A − BK is well conditioned.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.checks import as_floats, check_finite, check_shape, checked_square
from jaxmals._core.linalg import matmul, sandwiched
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import Record
from jaxmals._core.similarity import Basis, contracting_basis
from jaxmals.control.dense_map import DenseMap, geometric_sum
from jaxmals.control.implicit_map import ImplicitMap
from jaxmals.model.delay import copying_rows
from jaxmals.model.directions import rank_one_form
from jaxmals.model.noise import DirectionalNoise, Noise, RankOneNoise, entry_deviations
from jaxmals.model.observed import ObservedSystem, plant_of
from jaxmals.model.system import System, has_full_covariance, noise_fields, noises_of

Gain = Float[Array, "m n"]
Square = Float[Array, "n n"]
MomentMap = DenseMap | ImplicitMap

# The dense map has n⁴/4 entries, and solving with it takes their power 1.5. From here on iterating is faster.
_MOST_DENSE_STATES = 20
# A draw only needs a bound on its radius, which iterating gives much sooner than the dense map.
_MOST_DENSE_DRAWS = 12
# Beyond this, NumPy takes a good part of a second for a gain, and the compiled solver a quarter less each time.
_MOST_STATES_AT_ONCE = 48


class ClosedLoop(Record):
    """A system under u = −Kx, in the coordinates x̃ of x = basis x̃. `nominal` is A − BK."""

    basis: Basis
    inverse_basis: Square
    nominal: Square
    B: Float[Array, "n m"]
    K: Gain
    moments: MomentMap

    @classmethod
    def of(cls, system: System, K: Gain, basis: Basis | None = None) -> "ClosedLoop":
        """The loop of a gain in the system's coordinates. `basis` may be that of a loop with nearly this gain."""
        n, closed = system.n_states, system.A - matmul(system.B, K)
        if basis is None:
            to_z = xp.vstack([xp.eye(n, dtype=K.dtype), abs(K)])
            noise = sum(matmul(entry_deviations(part), to_z[side.of(n)]) for side, part in noises_of(system).items())
            basis = contracting_basis(closed, abs(closed) + noise)
        inverse = basis.solve(xp.eye(n, dtype=K.dtype))
        nominal, gain = basis.similar(closed), matmul(K, basis.matrix)
        kind = ImplicitMap if _is_large(system) else DenseMap
        moments = kind.of(system, nominal, gain, basis.matrix, inverse)
        return cls(basis, inverse, nominal, basis.solve(system.B), gain, moments)

    def cost_matrix(self, Q: Square, R: Float[Array, "m m"], discount: Array | float = 1.0) -> Square:
        """P of a loop that is stable once the future is discounted. Both Q and P are in the loop's coordinates."""
        return self.moments.adjoint_total(Q + matmul(self.K.T, R, self.K), discount)

    def system_cost_matrix(self, Q: Square, R: Float[Array, "m m"], stable: Array | bool = True) -> Square:
        """The same with Q and P in the system's coordinates. Unless `stable`, it is a finite stand-in."""
        return self.weight_in_system(self.cost_matrix(self.weight_in_loop(Q), R, xp.asarray(stable, Q.dtype)))

    def second_moment(self, source: Square, stable: Array | bool = True) -> Square:
        """What a second moment settles at if each step adds `source`. Both are in the system's coordinates."""
        moment = self.moments.total(sandwiched(self.inverse_basis, source), xp.asarray(stable, source.dtype))
        moment = sandwiched(self.basis.matrix, moment)
        return (moment + moment.T) / 2

    def mean(self, forcing: Float[Array, "n *k"], stable: Array | bool = True) -> Float[Array, "n *k"]:
        """What the state's mean settles at if each step adds `forcing`. Both are in the system's coordinates."""
        settled = geometric_sum(xp.where(stable, self.nominal, 0), matmul(self.inverse_basis, forcing))
        return matmul(self.basis.matrix, settled)

    def weight_in_loop(self, weight: Square) -> Square:
        """A quadratic form in x as one in x̃."""
        return matmul(self.basis.matrix.T, weight, self.basis.matrix)

    def weight_in_system(self, weight: Square) -> Square:
        """A quadratic form in x̃ as one in x."""
        form = matmul(self.inverse_basis.T, weight, self.inverse_basis)
        return (form + form.T) / 2


def moment_map(system: System, K: Gain, basis: Basis) -> MomentMap:
    """The map alone, for a system or a stack of small ones. They are draws, whose last digits do not matter."""
    inverse = basis.solve(xp.eye(len(basis.order), dtype=K.dtype))
    nominal = matmul(inverse, system.A - matmul(system.B, K), basis.matrix)
    large = system.n_states > _MOST_DENSE_DRAWS and not (has_full_covariance(system) or on_numpy())
    kind = ImplicitMap if large else DenseMap
    return kind.of(system, nominal, matmul(K, basis.matrix), basis.matrix, inverse)


def _is_large(system: System) -> bool:
    return system.n_states > _MOST_DENSE_STATES and not has_full_covariance(system)


def of_few_states(system: System | ObservedSystem, *_: Any) -> bool:
    """Tell whether NumPy should solve this concrete system. A state that only holds an earlier value does not count."""
    if system.n_states <= _MOST_STATES_AT_ONCE:
        return True
    A = np.asarray(plant_of(system).A)
    copies = copying_rows(A) & (np.diagonal(A) == 0)
    return system.n_states - copies.sum() <= _MOST_STATES_AT_ONCE


def compact(system: System) -> System:
    """A large system with its directions as pairs of vectors, where they are at hand and have rank one."""

    def factored(noise: Noise) -> Noise | RankOneNoise:
        if isinstance(noise, DirectionalNoise) and (form := rank_one_form(noise.directions)) is not None:
            return RankOneNoise(form.left, form.right, noise.variances)
        return noise

    if not _is_large(system):
        return system
    noises = noise_fields({side: factored(noise) for side, noise in noises_of(system).items()})
    return system._with(**noises)


def is_stable(radius: Float[Array, ""]) -> Array:
    """Whether a radius is below one by more than rounding."""
    return radius < _stable_below(radius)


def _stable_below(like: Array) -> float:
    return 1 - 16 * stored_eps(like)


def stability(moments: MomentMap) -> Float[Array, ""]:
    """One for a stable map and zero for another, or NaN if it has overflowed. On NumPy it takes a stack too."""
    if isinstance(moments, DenseMap) and not on_numpy():
        stable, size = moments.is_below(_stable_below(moments.matrix)), xp.abs(moments.matrix).max()
        return xp.where(xp.isfinite(size), stable.astype(size.dtype), xp.nan)
    radius = moments.rough_radius()
    return xp.where(xp.isnan(radius), xp.nan, is_stable(radius).astype(radius.dtype))


def where_stable(value: Array, radius: Float[Array, ""]) -> Array:
    """`value` for a stable radius, and otherwise infinity with a zero gradient. A NaN radius gives NaN."""
    return xp.where(is_stable(radius), value, radius + xp.inf)


def checked_gain(system: System, K: Float[ArrayLike, "m n"] | None) -> Gain:
    if K is None:
        K = np.zeros(system.B.shape[::-1], system.B.dtype)
    _, gain = as_floats(A=system.A, K=K)
    check_shape("K", gain, m=system.n_inputs, n=system.n_states)
    check_finite(K=gain)
    return gain


def checked_weights(system: System, Q: ArrayLike, R: ArrayLike) -> tuple[Square, Float[Array, "m m"]]:
    _, on_state, on_input = as_floats(A=system.A, Q=Q, R=R)
    return checked_square("Q", on_state, system.n_states), checked_square("R", on_input, system.n_inputs)


def check_has_inputs(system: System) -> None:
    if system.n_inputs == 0:
        raise ValueError(f"system.B has shape {system.B.shape}, expected at least one input to control with")
