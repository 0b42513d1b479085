"""The two regressions of the fit, set up in whitened coordinates, and the way back to the data's units."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, nonzero, psd_power, safe_sqrt
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_size, pack_weights
from jaxmals.estimation import valid_noise
from jaxmals.estimation.transitions.directional import Images, images_of, whitened_directions
from jaxmals.estimation.transitions.first_regression import FirstRegression, RegressorBasis, whiten_about_origin
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.model.directions import Dense, RankOne
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.transitions import Transitions, sum_transitions

Tree = TypeVar("Tree")


class WhitenedBlock(NamedTuple):
    """Transitions divided by their size. The model: targets ~ N(Θ regressors, Σ σₖ² gₖ gₖᵀ + unpack(Φ features))."""

    regressors: Float[Array, "d batch"]
    targets: Float[Array, "n batch"]
    features: Float[Array, "p batch"]
    images: Images
    root: Float[Array, " batch"]
    source: Transitions

    def residuals(self, coefficients: Float[Array, "n d"]) -> Float[Array, "n batch"]:
        return self.targets - matmul(coefficients, self.regressors)

    def covariance(self, noise: valid_noise.ReducedNoise) -> Float[Array, "n n batch"]:
        free = einsum("ijp,pb->ijb", batched.unpack(noise.reduced), self.features)
        return free + self.images.covariance(noise.variances)


class Features(Record):
    """pack(x xᵀ) and pack(u uᵀ) of whitened x and u, if their noise is free, and 1 for additive noise.

    With additive noise they are centred on their `mean`, which keeps them apart from that 1.
    """

    whiteners: tuple[Float[Array, "cols cols"], ...]
    shifts: tuple[Float[Array, " cols"], ...]
    mean: Float[Array, " p"]

    def __call__(
        self, basis: RegressorBasis, block: Transitions, root: Float[Array, " batch"]
    ) -> Float[Array, "p batch"]:
        parts = jnp.split((block.z - basis.centre[:, None]) * root, [len(block.x)])
        squares = [
            batched.packed_square(matmul(whitener, part) + shift[:, None] * root)
            for whitener, shift, part in zip(self.whiteners, self.shifts, parts, strict=False)
        ]
        constant = jnp.tile(root**2, (int(basis.sizes.additive), 1))
        return jnp.vstack([*squares, constant]) - self.mean[:, None] * root**2

    def centring(self, sign: int = 1) -> Float[Array, "p p"]:
        """The matrix that takes plain features to centred ones, or with sign −1 its inverse."""
        unit = jnp.eye(len(self.mean), dtype=self.mean.dtype)
        return unit - sign * self.mean[:, None] * unit[-1:]

    @property
    def to_data_units(self) -> Float[Array, "p p"]:
        """The matrix that takes (half_vec(x xᵀ), half_vec(u uᵀ), 1) to the features."""
        dtype = self.mean.dtype
        blocks = [pack_weights(len(w), dtype)[:, None] * algebra.reduced_kron(w) for w in self.whiteners]
        constant = jnp.eye(len(self.mean) - sum(map(len, blocks)), dtype=dtype)
        return matmul(self.centring(), block_diag(*blocks, constant))


class WhitenedData(Record):
    """The data with all transformations. `colour` takes whitened residuals back to the states' units."""

    rollouts: Rollouts
    unknowns: Unknowns
    basis: RegressorBasis
    features: Features
    whitener: Float[Array, "n n"]
    colour: Float[Array, "n n"]
    directions: Dense | RankOne
    direction_sizes: Float[Array, " r"]

    @property
    def columns(self) -> list[int]:
        return self.unknowns.columns(len(self.colour), self.rollouts.inputs.shape[2])

    @property
    def dense_directions(self) -> bool:
        return isinstance(self.directions, Dense)

    def sum(self, term: Callable[[WhitenedBlock], Tree], width: int) -> Tree:
        """Σ term(block) over all blocks, where `term` holds about `width` numbers for each transition."""

        def on_block(block: Transitions) -> Tree:
            root = self.basis.root_weight(block)
            targets = matmul(self.whitener, self.basis.targets(block, root))
            features, images = (self.features(self.basis, block, root), images_of(self.directions, block.z * root))
            return term(WhitenedBlock(self.basis.regressors(block, root), targets, features, images, root, block))

        return sum_transitions(self.rollouts, on_block, width)

    def nominal_in_data_units(self, coefficients: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """[A B offset], but for the targets' centre. Linear, like the next."""
        return matmul(self.colour, coefficients, self.basis.to_data_units)

    def noise_in_data_units(
        self, noise: valid_noise.ReducedNoise
    ) -> tuple[Float[Array, " r"], Float[Array, "half_n p"]]:
        """The variances, and [reduced_A reduced_B half_vec(W)], from the coefficients of centred features."""
        reduced = self.coloured(batched.unpack(matmul(noise.reduced, self.features.to_data_units)))
        return noise.variances / self.direction_sizes**2, reduced

    def coloured(self, matrices: Float[Array, "n n k"]) -> Float[Array, "half_n k"]:
        """Whitened covariances as half-vectorisations in the states' units."""
        return batched.half(einsum("ia,abk,jb->ijk", self.colour, matrices, self.colour))


def whiten_data(
    rollouts: Rollouts, unknowns: Unknowns, first: FirstRegression
) -> tuple[WhitenedData, Float[Array, "n d"]]:
    """The whitened data, and the coefficients of step 1 in its coordinates."""
    basis, n, dtype = first.basis, rollouts.states.shape[2], rollouts.states.dtype
    sides = (slice(None, n), slice(n, None)) if unknowns.directions is None else ()
    pairs = [whiten_about_origin(first.covariance[side, side], basis.centre[side]) for side in sides]
    size = sum(half_size(len(w)) for w, _ in pairs) + unknowns.additive
    features = Features(tuple(w for w, _ in pairs), tuple(s for _, s in pairs), jnp.zeros(size, dtype))

    def term(block: Transitions) -> tuple[Array, ...]:
        root = basis.root_weight(block)
        regressors = basis.regressors(block, root)
        residuals = basis.targets(block, root) - matmul(first.coefficients, regressors)
        sums = jnp.sum((block.following * root) ** 2, axis=1), features(basis, block, root).sum(1)
        return matmul(residuals, residuals.T), matmul(residuals, regressors.T), *sums

    count = jnp.maximum(basis.sizes.count, 1)
    spread, correction, magnitude, mean = (total / count for total in sum_transitions(rollouts, term, 4 * size))
    # The floors let a state that has no noise, or repeats another, pass through.
    scale = nonzero(safe_sqrt(diagonal(spread) + (16 * eps(spread)) ** 2 * magnitude))
    correlation = spread / scale[:, None] / scale + 64 * n * eps(spread) * jnp.eye(n, dtype=dtype)
    whitener, colour = psd_power(correlation, -0.5) / scale, scale[:, None] * psd_power(correlation, 0.5)

    features = features.replace(mean=mean.at[-1].set(0)) if unknowns.additive else features
    directions = whitened_directions(unknowns, whitener, basis.sizes.scale * jnp.sqrt(basis.sizes.typical))
    data = WhitenedData(rollouts, unknowns, basis, features, whitener, colour, *directions)
    # One step of iterative refinement repairs the rounding error of the normal equations.
    return data, matmul(whitener, first.coefficients + correction)
