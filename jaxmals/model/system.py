"""The model."""

import functools
from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import add_at
from jaxmals._core.backend import at_once, xp
from jaxmals._core.checks import (
    as_floats,
    check_finite,
    check_shape,
    check_type,
    checked_square,
    or_swapped,
)
from jaxmals._core.linalg import matmul, or_zeros, sandwiched
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_size
from jaxmals.model.directions import Directions, no_directions
from jaxmals.model.noise import CovarianceNoise, Noise, check_noise, noise_spread, noise_weight, transformed_noise
from jaxmals.model.sides import Side, block_width, by_side, in_blocks


class System(Record):
    """x⁺ = (A + Ā)x + (B + B̄)u + offset + w, with zero-mean Ā, B̄ and w drawn anew at each step.

    `noise_A` and `noise_B` describe independent noise on A and on B. `noise_AB`, of shape (n, n + m), is further noise
    on [A B] at once, as from a lost packet. `additive_covariance` is Cov(w), or a number for that multiple of I.
    Whatever is None is absent; B = None makes a system without inputs.

    Examples:
        >>> flicker = jm.DirectionalNoise([[[1.0]]], [0.1])
        >>> lag = jm.System(A=[[0.9]], B=[[1.0]], noise_B=flicker)
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    noise_A: Noise | None
    noise_B: Noise | None
    offset: Float[Array, " n"] | None
    additive_covariance: Float[Array, "n n"] | None
    noise_AB: Noise | None = None

    def __init__(
        self,
        A: Float[ArrayLike, "n n"],
        B: Float[ArrayLike, "n m"] | None,
        noise_A: Noise | None = None,
        noise_B: Noise | None = None,
        *,
        offset: Float[ArrayLike, " n"] | None = None,
        additive_covariance: Float[ArrayLike, "n n"] | None = None,
        noise_AB: Noise | None = None,
    ) -> None:
        a, b, c, w = as_floats(A=A, B=B, offset=offset, additive_covariance=additive_covariance)
        if a is None or a.ndim != 2 or not 0 < a.shape[0] == a.shape[1]:
            raise ValueError(f"A has shape {getattr(a, 'shape', None)}, expected a square matrix (n, n)")
        n = len(a)
        b = a[:, :0] if b is None else b
        check_shape("B", b, n=n, m=None)
        check_noise("noise_A", noise_A, a.shape, "A")
        check_noise("noise_B", noise_B, b.shape, "B")
        check_noise("noise_AB", noise_AB, (n, n + b.shape[1]), "[A B]")
        if c is not None:
            check_shape("offset", c, n=n)
        if w is not None:
            w = checked_square("additive_covariance", w, n)
        check_finite(A=a, B=b, offset=c)
        self._set(A=a, B=b, noise_A=noise_A, noise_B=noise_B, noise_AB=noise_AB, offset=c, additive_covariance=w)

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return self.B.shape[-2]

    @property
    def n_inputs(self) -> int:
        """The number of inputs, m."""
        return self.B.shape[-1]

    @property
    def directions(self) -> Directions | None:
        """The directions of the noise, or None if any of it is given as a covariance."""
        if has_full_covariance(self):
            return None
        found = {side: noise.directions for side, noise in noises_of(self).items()}
        return Directions._unchecked(
            A=found.get(Side.A, no_directions(self.A, *self.A.shape[-2:])),
            B=found.get(Side.B, no_directions(self.B, *self.B.shape[-2:])),
            AB=found.get(Side.AB),
        )

    @property
    def reduced_A(self) -> Float[Array, "half_n half_n"]:
        """It takes half_vec(x xᵀ) to its part of the next state's half-vectorised covariance, `noise_AB` included."""
        return reduced_block(noises_of(self), Side.A, self.B)

    @property
    def reduced_B(self) -> Float[Array, "half_n half_m"]:
        """The same for half_vec(u uᵀ)."""
        return reduced_block(noises_of(self), Side.B, self.B)

    @property
    def reduced_AB(self) -> Float[Array, "half_n n*m"]:
        """The same for vec(x uᵀ). It is zero without `noise_AB`."""
        return reduced_block(noises_of(self), Side.AB, self.B)


def noises_of(system: System) -> dict[Side, Any]:
    return by_side(system.noise_A, system.noise_B, system.noise_AB)


def noise_fields(noises: Mapping[Side, Any]) -> dict[str, Any]:
    """The fields of a `System` that has these noises."""
    return {f"noise_{side.name}": noises.get(side) for side in Side}


def without_noise(system: System) -> System:
    """Without multiplicative noise, that is."""
    return system._with(**noise_fields({}))


def embedded(system: System, into: Float[Array, "size n"]) -> Any:
    """The system as part of a larger one, whose state is `into` x, with zeros for absent terms. It may be a stack."""
    (size, n), m, dtype = into.shape, system.n_inputs, into.dtype
    to_own = xp.block([[into.T, xp.zeros((n, m), dtype)], [xp.zeros((m, size), dtype), xp.eye(m, dtype=dtype)]])
    noises = noises_of(system).items()
    return System._unchecked(
        A=sandwiched(into, system.A),
        B=matmul(into, system.B),
        **noise_fields(
            {side: transformed_noise(noise, into, to_own[side.of(n), side.of(size)]) for side, noise in noises}
        ),
        offset=matmul(or_zeros(system.offset, n, dtype), into.T),
        additive_covariance=sandwiched(into, or_zeros(system.additive_covariance, (n, n), dtype)),
    )


def has_full_covariance(system: System) -> bool:
    return any(isinstance(noise, CovarianceNoise) for noise in noises_of(system).values())


@at_once(static="block")
def reduced_block(noises: dict[Side, Noise], block: Side, B: Float[Array, "... n m"]) -> Float[Array, "... half_n _"]:
    """What all the noises add to `reduced_A`, `reduced_B` or `reduced_AB`."""
    *stack, n, m = B.shape
    shares = [in_blocks(noise.reduced, side, n, m)[block] for side, noise in noises.items() if side in (block, Side.AB)]
    return functools.reduce(xp.add, shares or [xp.zeros((*stack, half_size(n), block_width(block, n, m)), B.dtype)])


def how_to_get_a_system(value: Any) -> str:
    """The remedy for what was passed in place of a system. Estimates and sensors are known only by their fields."""
    if hasattr(value, "ok") and hasattr(value, "system"):
        return "pass its .system"
    if hasattr(value, "sensor_covariance"):
        return "for a loop through sensors, use lqg and lqg_cost. For the plant alone, pass its .system"
    if hasattr(value, "states"):
        return or_swapped("estimate one first, as with fit(rollouts).system")
    return or_swapped("make one with System(A, B), or with from_control for a model of python-control")


def checked_system(system: System) -> System:
    """The system validated anew, since `jax.tree.map` or an optimiser can build one that is not valid."""
    check_type("system", system, System, remedy=how_to_get_a_system(system))
    if system.A.ndim != 2:
        raise ValueError(f"system.A has shape {system.A.shape}, expected (n, n): use jax.vmap for a batch")
    try:
        return system.replace(**noise_fields({side: noise.replace() for side, noise in noises_of(system).items()}))
    except ValueError as error:
        raise ValueError(f"system is not valid: {error}. If it is an estimate's, its summary() says why") from None


def step_covariance(system: System, second: Float[Array, "n+m n+m"]) -> Float[Array, "n n"]:
    """V = E[M̄ Z M̄ᵀ] + Cov(w), where Z = E[z zᵀ]: what the noise adds to the second moment in one step."""
    n, total = system.n_states, or_zeros(system.additive_covariance, system.A.shape, system.A.dtype)
    for side, noise in noises_of(system).items():
        total = total + noise_spread(noise, second[side.of(n), side.of(n)])
    return total


def noise_cost(system: System, P: Float[Array, "n n"]) -> Float[Array, "n+m n+m"]:
    """E[M̄ᵀ P M̄]: what the noise adds to the cost of z, if a unit of noise in the next state costs P."""
    n, m = system.B.shape
    total = xp.zeros((n + m, n + m), P.dtype)
    for side, noise in noises_of(system).items():
        total = add_at(total, (side.of(n), side.of(n)), noise_weight(noise, P))
    return total
