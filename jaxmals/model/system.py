"""The model."""

from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import xp
from jaxmals._core.checks import as_floats, check_finite, check_shape, check_type, checked_covariance
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_size
from jaxmals.model.directions import Directions, no_directions
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise, noise_spread


class System(Record):
    """x⁺ = (A + Ā)x + (B + B̄)u + offset + w, with independent zero-mean Ā, B̄ and w drawn anew at each step.

    `noise_A` and `noise_B` describe Ā and B̄, and `additive_covariance` is Cov(w). Whatever is None is absent;
    B = None makes a system without inputs.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    noise_A: Noise | None
    noise_B: Noise | None
    offset: Float[Array, " n"] | None
    additive_covariance: Float[Array, "n n"] | None

    def __init__(
        self,
        A: Float[ArrayLike, "n n"],
        B: Float[ArrayLike, "n m"] | None,
        noise_A: Noise | None = None,
        noise_B: Noise | None = None,
        *,
        offset: Float[ArrayLike, " n"] | None = None,
        additive_covariance: Float[ArrayLike, "n n"] | None = None,
    ) -> None:
        a, b, c, w = as_floats(A=A, B=B, offset=offset, additive_covariance=additive_covariance)
        if a is None or a.ndim != 2 or not 0 < a.shape[0] == a.shape[1]:
            raise ValueError(f"A has shape {getattr(a, 'shape', None)}, expected a square matrix (n, n)")
        n = len(a)
        b = a[:, :0] if b is None else b
        check_shape("B", b, n=n, m=None)
        for name, noise, matrix in (("A", noise_A, a), ("B", noise_B, b)):
            if noise is not None:
                check_type(f"noise_{name}", noise, CovarianceNoise, DirectionalNoise)
                if noise.shape != matrix.shape:
                    raise ValueError(f"noise_{name} has shape {noise.shape}, expected {name}'s {matrix.shape}")
        if c is not None:
            check_shape("offset", c, n=n)
        if w is not None:
            check_shape("additive_covariance", w, rows=n, columns=n)
            w = checked_covariance("additive_covariance", w)
        check_finite(A=a, B=b, offset=c)
        self._set(A=a, B=b, noise_A=noise_A, noise_B=noise_B, offset=c, additive_covariance=w)

    @property
    def n_states(self) -> int:
        """n."""
        return self.B.shape[-2]

    @property
    def n_inputs(self) -> int:
        """m."""
        return self.B.shape[-1]

    @property
    def directions(self) -> Directions | None:
        """The directions of the noise, or None if any of it is given as a covariance."""
        if isinstance(self.noise_A, CovarianceNoise) or isinstance(self.noise_B, CovarianceNoise):
            return None
        return Directions._unchecked(
            A=no_directions(self.A, *self.A.shape[-2:]) if self.noise_A is None else self.noise_A.directions,
            B=no_directions(self.B, *self.B.shape[-2:]) if self.noise_B is None else self.noise_B.directions,
        )

    @property
    def reduced_A(self) -> Float[Array, "half_n half_n"]:
        """`noise_A.reduced`, or zeros."""
        return _reduced(self.noise_A, self.A)

    @property
    def reduced_B(self) -> Float[Array, "half_n half_m"]:
        """`noise_B.reduced`, or zeros."""
        return _reduced(self.noise_B, self.B)


def _reduced(noise: Noise | None, nominal: Array) -> Array:
    *stack, rows, cols = nominal.shape
    return xp.zeros([*stack, half_size(rows), half_size(cols)], nominal.dtype) if noise is None else noise.reduced


def checked_system(system: System) -> System:
    """The system validated anew, since `jax.tree.map` or an optimiser can build one that is not valid."""
    check_type("system", system, System)
    if system.A.ndim != 2:
        raise ValueError(f"system.A has shape {system.A.shape}, expected (n, n): use jax.vmap for a batch")
    try:
        noise_A, noise_B = (None if noise is None else noise.replace() for noise in (system.noise_A, system.noise_B))
        return system.replace(noise_A=noise_A, noise_B=noise_B)
    except ValueError as error:
        raise ValueError(f"system is not valid: {error}. If it is an estimate's, its summary() says why") from None


def step_covariance(
    system: System, state_second: Float[Array, "n n"], input_second: Float[Array, "m m"]
) -> Float[Array, "n n"]:
    """V = E[Ā X Āᵀ] + E[B̄ U B̄ᵀ] + Cov(w): what the noise adds to the second moment in one step."""
    total = xp.zeros_like(system.A) if system.additive_covariance is None else system.additive_covariance
    for noise, second in ((system.noise_A, state_second), (system.noise_B, input_second)):
        if noise is not None:
            total = total + noise_spread(noise, second)
    return total
