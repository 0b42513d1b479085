"""One step of a batch of rollouts. The batch is the last axis, which is the one that vectorises."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.linalg import eps, psd_factor, safe_divide, safe_sqrt, small_matmul
from jaxmals._core.records import Record, static
from jaxmals._core.symmetric import half_indices, half_positions
from jaxmals.model.directions import Dense, RankOne
from jaxmals.model.noise import CovarianceNoise, Noise, noise_width
from jaxmals.model.sides import Side
from jaxmals.model.system import System, noises_of

Source = Dense | RankOne


class AffineStep(Record):
    """The step with its noise as directions that each take one draw, which makes it affine in the state."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    offset: Float[Array, " n"] | None
    sources: dict[Side, Source]
    additive_factor: Float[Array, "n n"] | None

    @classmethod
    def of(cls, system: System, forms: dict[Side, RankOne | None]) -> "AffineStep":
        additive = system.additive_covariance
        noises = noises_of(system).items()
        sources = {side: noise_source(noise, forms.get(side)) for side, noise in noises if noise_width(noise)}
        return cls(system.A, system.B, system.offset, sources, None if additive is None else psd_factor(additive))

    def _noise(
        self, side: Side, z: Float[Array, "... cols batch"], draws: Float[Array, "... width batch"]
    ) -> Float[Array, "... n batch"]:
        """The sides take their draws in order, and the additive noise takes the last."""
        used = sum(len(source) for earlier, source in self.sources.items() if earlier < side)
        return self.sources[side].mix(draws[..., used : used + len(self.sources[side]), :], z)

    def forcing(
        self, u: Float[Array, "... m batch"], draws: Float[Array, "... width batch"]
    ) -> Float[Array, "... n batch"]:
        """The part of the next state that does not depend on the present one."""
        total = self._driven(u, draws)
        if self.offset is not None:
            total += self.offset[:, None]
        if Side.AB in self.sources:
            total += self._noise(Side.AB, _on_side(Side.AB, jnp.zeros_like(total), u), draws)
        if self.additive_factor is not None:
            total += small_matmul(self.additive_factor, draws[..., -len(self.A) :, :])
        return total

    def response(
        self, x: Float[Array, "... n batch"], draws: Float[Array, "... width batch"], gain: Float[Array, "m n"] | None
    ) -> Float[Array, "... n batch"]:
        """The rest of the next state, which is linear in x. It includes what the input −gain x does."""
        rest = (*x.shape[:-2], self.B.shape[1], x.shape[-1])
        u = jnp.zeros(rest, x.dtype) if gain is None else -small_matmul(gain, x)
        noises = [self._noise(side, _on_side(side, x, u), draws) for side in self.sources if side is not Side.B]
        return _total([small_matmul(self.A, x), *noises, *([] if gain is None else [self._driven(u, draws)])])

    def following(
        self, x: Float[Array, "n batch"], u: Float[Array, "m batch"], draws: Float[Array, "width batch"]
    ) -> Float[Array, "n batch"]:
        return self.response(x, draws, None) + self.forcing(u, draws)

    def _driven(self, u: Float[Array, "... m batch"], draws: Array) -> Float[Array, "... n batch"]:
        total = small_matmul(self.B, u)
        return total + self._noise(Side.B, u, draws) if Side.B in self.sources else total


class GaussianStep(Record):
    """The step as a draw from N(Ax + Bu + offset, V(x, u)), which takes n normals instead of n² + nm + n."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    offset: Float[Array, " n"] | None
    reduced: Float[Array, "half_n products"]
    additive: Float[Array, " half_n"] | None
    sides: tuple[Side, ...] = static()

    @classmethod
    def of(cls, system: System) -> "GaussianStep":
        additive = None if system.additive_covariance is None else algebra.half_vec(system.additive_covariance)
        noises = noises_of(system)
        reduced = jnp.hstack([noise.reduced for noise in noises.values()])
        return cls(system.A, system.B, system.offset, reduced, additive, tuple(noises))

    def following(
        self, x: Float[Array, "n batch"], u: Float[Array, "m batch"], draws: Float[Array, "n batch"]
    ) -> Float[Array, "n batch"]:
        # Entry by entry: each line is then arithmetic on whole rows, which vectorises.
        sides = [_on_side(side, x, u) for side in self.sides]
        products = [z[i] * z[j] for z in sides for i, j in zip(*half_indices(len(z)), strict=True)]
        V = [_total(self.reduced[h, k] * term for k, term in enumerate(products)) for h in range(len(self.reduced))]
        if self.additive is not None:
            V = [entry + self.additive[h] for h, entry in enumerate(V)]
        driven = small_matmul(self.B, u) if self.offset is None else small_matmul(self.B, u) + self.offset[:, None]
        return small_matmul(self.A, x) + coloured(V, draws) + driven


def _on_side(side: Side, x: Float[Array, "... n batch"], u: Float[Array, "... m batch"]) -> Array:
    return jnp.concatenate([x, u], axis=-2) if side is Side.AB else (x, u)[side]


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def coloured(V: list[Float[Array, " batch"]], normals: Float[Array, "n batch"]) -> Float[Array, "n batch"]:
    """The Cholesky factor of each half-vectorised V times the normals. V may be singular."""
    n, at = len(normals), half_positions(len(normals))
    factor: dict[tuple[int, int], Array] = {}
    for i, j in zip(*half_indices(n), strict=True):
        rest = functools.reduce(jnp.subtract, (factor[i, k] * factor[j, k] for k in range(j)), V[at[i, j]])
        if i > j:
            factor[i, j] = safe_divide(rest, factor[j, j])
        else:
            factor[i, j] = safe_sqrt(jnp.where(rest < 16 * eps(rest) * V[at[i, i]], 0, rest) if j else rest)
    return jnp.stack([_total(factor[i, k] * normals[k] for k in range(i + 1)) for i in range(n)])


def noise_source(noise: Noise, form: RankOne | None = None) -> Source:
    if isinstance(noise, CovarianceNoise):
        return Dense(algebra.unvec(psd_factor(noise.covariance).T, noise.shape))
    if form is None:
        return Dense(safe_sqrt(noise.variances)[:, None, None] * noise.directions)
    return RankOne(safe_sqrt(noise.variances)[:, None] * form.left, form.right)
