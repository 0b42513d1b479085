"""One step of a batch of rollouts. The batch is the last axis, which is the one that vectorises."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.linalg import eps, psd_factor, safe_divide, safe_sqrt, small_matmul
from jaxmals._core.records import Record
from jaxmals.model.directions import Dense, RankOne
from jaxmals.model.noise import CovarianceNoise, Noise
from jaxmals.model.system import System

Source = Dense | RankOne


class Dynamics(Record):
    """A system with its noise written as directions that each take a draw of unit variance."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    offset: Float[Array, " n"] | None
    gain: Float[Array, "m n"] | None
    on_state: Source | None
    on_input: Source | None
    on_one: Source | None

    @classmethod
    def of(
        cls, system: System, forms: tuple[RankOne | None, RankOne | None], gain: Array | None
    ) -> "Dynamics":
        additive = system.additive_covariance
        on_one = None if additive is None else Dense(psd_factor(additive).T[:, :, None])
        on_state, on_input = _source(system.noise_A, forms[0]), _source(system.noise_B, forms[1])
        return cls(system.A, system.B, system.offset, gain, on_state, on_input, on_one)

    def step(
        self,
        x: Float[Array, "n batch"],
        mean: Float[Array, " m"],
        factor: Float[Array, "m k"],
        values: Float[Array, "width batch"],
        collapse: bool,
    ) -> tuple[Float[Array, "n batch"], Float[Array, "m batch"]]:
        """The next state and the input that led to it. Affine in x unless `collapse` is set."""
        used = factor.shape[1]
        u = mean[:, None] + small_matmul(factor, values[:used])
        if self.gain is not None:
            u -= small_matmul(self.gain, x)
        following = small_matmul(self.A, x) + small_matmul(self.B, u)
        if self.offset is not None:
            following += self.offset[:, None]
        pairs = ((self.on_state, x), (self.on_input, u), (self.on_one, jnp.ones_like(x[:1])))
        sources = [(source, vector) for source, vector in pairs if source is not None]
        if collapse:
            images = [image for source, vector in sources for image in source.images(vector)]
            return following + _collapsed_noise(images, values[used:]), u
        for source, vector in sources:
            following += source.mix(values[used : used + len(source)], vector)
            used += len(source)
        return following, u


def _source(noise: Noise | None, form: RankOne | None) -> Source | None:
    if noise is None or noise_width(noise) == 0:
        return None
    if isinstance(noise, CovarianceNoise):
        return Dense(algebra.unvec(psd_factor(noise.covariance).T, noise.shape))
    deviations = jnp.where(noise.variances < 0, jnp.nan, safe_sqrt(noise.variances))
    if form is None:
        return Dense(deviations[:, None, None] * noise.directions)
    return RankOne(deviations[:, None] * form.left, form.right)


def noise_width(noise: Noise | None) -> int:
    """How many scalar draws make up the random matrix."""
    if noise is None:
        return 0
    return len(noise.covariance) if isinstance(noise, CovarianceNoise) else len(noise.variances)


def _collapsed_noise(
    images: list[Float[Array, "n batch"]], normals: Float[Array, "n batch"]
) -> Float[Array, "n batch"]:
    """Σ pᵢ imagesᵢ for standard normal pᵢ, in distribution, from only n normals.

    Gram-Schmidt on the rows of the images gives the Cholesky factor of their covariance without forming it,
    so a singular covariance stays singular.
    """

    def dot(a: list[Array], b: list[Array]) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, a, b))

    rows = [[image[i] for image in images] for i in range(len(normals))]
    rounding = [(16 * eps(normals)) ** 2 * dot(row, row) for row in rows]
    noise = [jnp.zeros_like(normal) for normal in normals]
    for i, normal in enumerate(normals):
        square = dot(rows[i], rows[i])
        square = jnp.where(square < rounding[i], 0, square)
        own = safe_sqrt(square) * normal
        noise[i] += own
        for j in range(i + 1, len(rows)):
            share = safe_divide(dot(rows[j], rows[i]), square)
            noise[j] += share * own
            rows[j] = [later - share * earlier for later, earlier in zip(rows[j], rows[i], strict=True)]
    return jnp.stack(noise)
