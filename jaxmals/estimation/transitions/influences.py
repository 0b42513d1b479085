"""Step 5 of `fit`: from a solution in whitened coordinates, and its scores, to the entries and their spread."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.backend import xp
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.linalg import deviations_and_correlation, diagonal, matmul, outer, safe_sqrt
from jaxmals.estimation.inference.sandwich import Spread, affordable_parts, dealt, products_in_parts
from jaxmals.estimation.inference.valid_noise import NoiseParameters, ReducedNoise, transformed_covariance
from jaxmals.estimation.results.entries import Parts
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData

# An entry is undetermined if, through it, a null vector changes V by this share of the residuals' variance.
_NOTICEABLE = 1e-3


class WeightedFit(NamedTuple):
    """What any weights arrive at. All but the `coefficients` is in the units of the scaled data.

    `noise` is unconstrained, and `valid_noise` the best that is positive semidefinite. `undetermined` has a mask for
    each part of `noise`.
    """

    coefficients: Float[Array, "n d"]
    noise: tuple[Float[Array, " r"], Float[Array, "half_n p"]]
    valid_noise: NoiseParameters
    spread: Spread
    conditioning: Conditioning
    undetermined: tuple[Bool[Array, " r"], Bool[Array, "half_n p"]]
    refinements: Int[Array, ""]
    last_step: Float[Array, ""]


class Variances(NamedTuple):
    """Of each entry of [A B offset], of the reduced matrices and of W; for the directions, a covariance."""

    nominal: Float[Array, "n d"]
    directions: Float[Array, "r r"]
    reduced: Float[Array, "half_n p"]

    def spread(self, influences: Parts | None) -> Spread:
        along_directions, correlation = deviations_and_correlation(self.directions)
        return Spread((safe_sqrt(self.nominal), along_directions, safe_sqrt(self.reduced)), correlation, influences)


class Surprises(NamedTuple):
    """Each transition's weighted e, and its weighted e eᵀ − V."""

    mean: Float[Array, "n batch"]
    covariance: Float[Array, "n n batch"]


def scores_in_parts(
    data: WhitenedData, block: WhitenedBlock, surprises: Surprises
) -> tuple[Float[Array, "part n d"], ReducedNoise] | None:
    """Those of the mean and of the noise, unless the model is too large to keep their influences."""
    if not (n_parts := affordable_parts(data.n_entries)):
        return None
    packed = batched.pack(surprises.covariance)
    on_directions = dealt(block.images.quadratic(packed), n_parts).sum(0)
    noise = ReducedNoise(on_directions, products_in_parts(packed, block.features, n_parts))
    return products_in_parts(surprises.mean, block.regressors, n_parts), noise


def noise_variances(
    data: WhitenedData, solve: Callable[[ReducedNoise], ReducedNoise], block: WhitenedBlock, surprises: Surprises
) -> tuple[Float[Array, "r r"], Float[Array, "half_n p"]]:
    """The squared influences of a block's transitions on the noise parameters, summed."""
    packed = batched.pack(surprises.covariance)
    scores = ReducedNoise(block.images.quadratic(packed).T, outer(packed.T, block.features.T))
    variances, reduced = data.noise_in_data_units(solve(scores))
    return matmul(variances.T, variances), batched.total(xp.moveaxis(reduced, 0, -1) ** 2)


def valid_in_data_units(data: WhitenedData, valid: NoiseParameters) -> NoiseParameters:
    rights = [*data.features.whiteners, xp.ones((1, 1), data.colour.dtype)]
    pairs = zip(valid.covariances, rights, strict=False)
    covariances = tuple(transformed_covariance(covariance, data.colour, right) for covariance, right in pairs)
    return NoiseParameters(valid.variances / data.direction_sizes**2, covariances)


def undetermined_entries(
    data: WhitenedData, null_vector: ReducedNoise, conditioning: Conditioning
) -> tuple[Array, Array]:
    """Masks of the entries of which nothing is known, although they may not vary between samples."""
    n, dependent, scale = len(data.colour), data.first.conditioning.dependent, data.basis.sizes.scale
    additive_column = xp.zeros(int(data.unknowns.additive), bool)
    sides = [side.of(n) for side in data.unknowns.sides]
    of_dependent = [algebra.half_vec(dependent[side] | dependent[side, None]) for side in sides]

    typical = [algebra.half_vec(outer(scale[side], scale[side])) for side in sides]
    change = data.noise_in_data_units(null_vector)[1] * xp.concatenate([*typical, ~additive_column])
    noise = safe_sqrt(diagonal(data.residuals.covariance))
    touched = xp.abs(change) > _NOTICEABLE * algebra.half_vec(outer(noise, noise))[:, None]
    lost_rank = conditioning.dependent.any()
    reduced = xp.concatenate([*of_dependent, additive_column]) | (lost_rank & touched)
    return lost_rank & (null_vector.variances != 0), reduced
