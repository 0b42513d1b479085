"""Whether a float type has digits enough for a model's noise.

Far from zero, the terms of the variance E[(M̄z)(M̄z)ᵀ] can be far larger than their sum, which rounding then distorts.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import always, at_once, xp
from jaxmals._core.linalg import deviations_and_correlation, diagonal, eps, matmul, outer, safe_divide, safe_sqrt
from jaxmals._core.precision import as_stored, is_widened
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise, entry_deviations
from jaxmals.model.rounded_covariances import valid_in_float64
from jaxmals.model.system import System, has_full_covariance, noise_fields, noises_of, step_covariance

# Rounding of less than this share of a channel's variation hides no noise that matters. Even a state without any noise
# has some rounding for its residuals.
VISIBLE_SHARE = 1e-4
# However many the data, an error of this share of a variance matters to nobody.
HARMLESS_SHARE = 0.02
# A bound on rounding error is several times the error itself. At this share of a variance, bands are a little off.
_MOST_BOUND = 0.1


class Region(NamedTuple):
    """The mean and the covariance of z = (x, u) in some data."""

    level: Float[Array, " n+m"]
    covariance: Float[Array, "n+m n+m"]

    @classmethod
    def of(cls, values: Float[Array, "n+m samples"]) -> "Region":
        """The samples that hold a NaN are left out."""
        whole = ~xp.isnan(values).any(0)
        count = whole.sum(dtype=values.dtype)
        level = safe_divide(xp.where(whole, values, 0).sum(1), count)
        deviations = xp.where(whole, values - level[:, None], 0)
        return cls(level, safe_divide(matmul(deviations, deviations.T), count))

    def variances(self, system: System) -> Float[Array, " n"]:
        """The mean variance that the noise adds to each state in a step."""
        return diagonal(step_covariance(system, outer(self.level, self.level) + self.covariance))

    def matters(self, error: Float[Array, " n"], system: System, share: float) -> Bool[Array, " n"]:
        """Whether an error in those variances is above this share of them, and can be seen beside the variation."""
        return error > share * self.variances(system) + VISIBLE_SHARE**2 * diagonal(self.covariance)[: len(error)]


def lost_in_arithmetic(system: System, region: Region, roundings: float) -> Bool[Array, " n"]:
    """Mark the states whose variance is distorted by so many roundings of its terms, in the type of the arrays."""
    system, region = stop_gradient((system, region))
    n, sizes = system.n_states, safe_sqrt(region.level**2 + diagonal(region.covariance))
    terms = (matmul(entry_deviations(noise), sizes[side.of(n)]) ** 2 for side, noise in noises_of(system).items())
    return region.matters(roundings * eps(sizes) * sum(terms, xp.zeros_like(sizes[:n])), system, _MOST_BOUND)


def lost_in_covariances(system: System, region: Region) -> Bool[Array, " n"]:
    """Mark the states whose variance a full covariance cannot hold in its own type. Directions keep their digits."""
    if not has_full_covariance(system):
        return xp.zeros(system.n_states, bool)
    return lost_in_arithmetic(system, region, roundings=0.5)


def safe_to_round(system: System, region: Region) -> System:
    """A system that was found in float64 for float32 data, in a form whose noise survives the rounding of the result.

    Where full covariances would not, they become their principal directions, whose terms add up without cancelling.
    """
    if is_widened() and has_full_covariance(system) and _moved_by_rounding(system, region):
        return _by_directions(system)
    return system


@at_once(always)
def _moved_by_rounding(system: System, region: Region) -> Bool[Array, ""]:
    error = abs(region.variances(valid_in_float64(jax.tree.map(as_stored, system))) - region.variances(system))
    return region.matters(error, system, HARMLESS_SHARE).any()


@at_once(always)
def _by_directions(system: System) -> System:
    def principal(noise: Noise) -> Noise:
        if not isinstance(noise, CovarianceNoise):
            return noise
        deviations, correlation = deviations_and_correlation(noise.covariance)
        variances, axes = xp.linalg.eigh(correlation)
        directions = algebra.unvec(axes.T * deviations, noise.shape)
        return DirectionalNoise._unchecked(directions=directions, variances=xp.maximum(variances, 0))

    return system._with(**noise_fields({side: principal(noise) for side, noise in noises_of(system).items()}))
