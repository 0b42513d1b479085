"""Step 6 of `fit`: from a solution in whitened coordinates, and its scores, to the entries and their spread."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.backend import traced_once, xp
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.linalg import deviations_and_correlation, diagonal, matmul, outer, safe_sqrt
from jaxmals._core.loops import when
from jaxmals.estimation.checks.differing_rollouts import BetweenRollouts, from_whole_rollouts
from jaxmals.estimation.core.entries import Parts
from jaxmals.estimation.core.sandwich import Partition, Spread
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise, transformed_covariance
from jaxmals.estimation.transitions.equations import NoiseEquations, NoiseInverse
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData

# An entry is undetermined if, through it, a null vector changes V by this share of the residuals' variance.
_NOTICEABLE = 1e-3


class WeightedFit(NamedTuple):
    """What any weights arrive at. All but the `coefficients` is in the units of the scaled data.

    `noise` is unconstrained, and `valid_noise` the best that is positive semidefinite. `undetermined` has a mask for
    each part of `noise`. `spread(0)` takes the transitions as independent, and `spread(k)` has the influences of k
    parts of whole rollouts.
    """

    coefficients: Float[Array, "n d"]
    noise: tuple[Float[Array, " r"], Float[Array, "half_n p"]]
    valid_noise: NoiseParameters
    spread: Callable[[int], Spread]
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
    parts: Partition, block: WhitenedBlock, surprises: Surprises
) -> tuple[Float[Array, "part n d"], ReducedNoise] | None:
    """Those of the mean and of the noise, unless the model is too large to keep their influences."""
    if not parts.n_parts:
        return None
    packed = batched.pack(surprises.covariance)
    noise = ReducedNoise(parts.sums(block.images.quadratic(packed)), parts.products(packed, block.features))
    return parts.products(surprises.mean, block.regressors), noise


def allowing_for(between: BetweenRollouts | None, fitted: WeightedFit) -> Spread:
    """The spread, from whole rollouts if they differ."""
    spread = fitted.spread(0)
    if between is None or spread.influences is None:
        return spread

    def of_rollouts() -> Spread:
        whole = fitted.spread(len(spread.influences[0])).influences
        return Spread.of(from_whole_rollouts(whole, spread.influences, between.count))

    return when(between.differ, of_rollouts, lambda: spread)


@traced_once
def noise_variances(
    data: WhitenedData, inverse: NoiseInverse, block: WhitenedBlock, surprises: Surprises
) -> tuple[Float[Array, "r r"], Float[Array, "half_n p"]]:
    """The squared influences of a block's transitions on the noise parameters, summed."""
    packed = batched.pack(surprises.covariance)
    scores = ReducedNoise(block.images.quadratic(packed).T, outer(packed.T, block.features.T))
    variances, reduced = data.noise_in_data_units(inverse(scores))
    return matmul(variances.T, variances), batched.total(xp.moveaxis(reduced, 0, -1) ** 2)


def valid_in_data_units(data: WhitenedData, valid: NoiseParameters) -> NoiseParameters:
    rights = [*data.features.whiteners, xp.ones((1, 1), data.colour.dtype)]
    pairs = zip(valid.covariances, rights, strict=False)
    covariances = tuple(transformed_covariance(covariance, data.colour, right) for covariance, right in pairs)
    return NoiseParameters(valid.variances / data.direction_sizes**2, covariances)


@traced_once
def undetermined_entries(data: WhitenedData, equations: NoiseEquations, inverse: NoiseInverse) -> tuple[Array, Array]:
    """Masks of the entries of which nothing is known, although they may not vary between samples."""
    n, dependent, scale = len(data.colour), data.first.conditioning.dependent, data.basis.sizes.scale
    null_vector = equations.null_vector(inverse)
    additive_column = xp.zeros(int(data.unknowns.additive), bool)
    sides = [side.of(n) for side in data.unknowns.sides]
    of_dependent = [algebra.half_vec(dependent[side] | dependent[side, None]) for side in sides]

    typical = [algebra.half_vec(outer(scale[side], scale[side])) for side in sides]
    change = data.noise_in_data_units(null_vector)[1] * xp.concatenate([*typical, ~additive_column])
    noise = safe_sqrt(diagonal(data.residuals.covariance))
    touched = xp.abs(change) > _NOTICEABLE * algebra.half_vec(outer(noise, noise))[:, None]
    lost_rank = inverse.conditioning.dependent.any()
    reduced = xp.concatenate([*of_dependent, additive_column]) | (lost_rank & touched)
    return lost_rank & (null_vector.variances != 0), reduced
