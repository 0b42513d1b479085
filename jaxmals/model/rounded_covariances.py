"""Covariances that were rounded to float32, made valid for work in float64.

Rounding gives a singular covariance eigenvalues of either sign. Float32 arithmetic allows for that, but float64 does
not. Outside such `widened` work, these functions change nothing.
"""

from typing import Any, TypeVar

from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import deviations_and_correlation, diagonal, outer, spectral_map
from jaxmals._core.precision import is_widened, stored_eps
from jaxmals.model.noise import CovarianceNoise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.system import System, noise_fields, noises_of

Model = TypeVar("Model", System, ObservedSystem)


def semidefinite_in_float64(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Mend a covariance that comes from a widened model. Rounding leaves a singular one indefinite."""
    if not is_widened():
        return covariance
    deviations, correlation = deviations_and_correlation(covariance)
    # A negative eigenvalue shows the size of the error. Zero in its place would claim that there is no noise at all.
    return spectral_map(xp.abs, correlation) * outer(deviations, deviations)


def valid_in_float64(model: Model) -> Model:
    """Mend all the covariances of a widened model, since float64 would show what their rounding has done."""
    if not is_widened():
        return model

    def with_margin(covariance: Any) -> Any:
        # Rounding moves an eigenvalue of the correlation matrix by less than this margin.
        if covariance is None:
            return None
        return covariance + 2 * len(covariance) * stored_eps(covariance) * xp.diag(diagonal(covariance))

    def mended(noise: Any) -> Any:
        # Far from zero the same margin would swamp this noise, so it gets no more than it needs.
        if not isinstance(noise, CovarianceNoise):
            return noise
        return noise._with(covariance=semidefinite_in_float64(noise.covariance))

    if isinstance(model, System):
        noises = noise_fields({side: mended(noise) for side, noise in noises_of(model).items()})
        return model._with(**noises, additive_covariance=with_margin(model.additive_covariance))
    return model._with(
        system=valid_in_float64(model.system),
        noise_C=mended(model.noise_C),
        sensor_covariance=with_margin(model.sensor_covariance),
        initial_covariance=with_margin(model.initial_covariance),
    )
