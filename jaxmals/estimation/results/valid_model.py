"""From the entries of an estimate to a valid model."""

from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import clip_to_psd, nonzero, outer
from jaxmals.estimation.inference import valid_noise
from jaxmals.estimation.inference.valid_noise import NoiseParameters
from jaxmals.estimation.results.entries import Entries
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise
from jaxmals.model.system import System


def with_noise(entries: Entries, valid: NoiseParameters | None) -> System:
    """The nominal part of `entries` with valid noise: [Σ_A, Σ_B] unless there are directions, then any W.

    Without any, the additive noise of the entries is all.
    """
    noises: list[Noise | None] = [None, None]
    if valid is not None and entries.directions is None:
        pairs = zip(valid.covariances, (entries.A, entries.B), strict=False)
        noises = [CovarianceNoise._unchecked(covariance=c, shape=matrix.shape) for c, matrix in pairs]
    elif valid is not None and entries.directions is not None:
        sides = entries.directions.A, entries.directions.B
        pairs = zip(sides, xp.split(valid.variances, [len(sides[0])]), strict=True)
        noises = [DirectionalNoise._unchecked(directions=d, variances=v) for d, v in pairs]
    additive = entries.additive_covariance if valid is None or entries.offset is None else valid.covariances[-1]
    return System._unchecked(
        A=entries.A,
        B=entries.B,
        noise_A=noises[0],
        noise_B=noises[1],
        offset=entries.offset,
        additive_covariance=additive,
    )


def nearest_system(entries: Entries, scale: Float[Array, " n+m"]) -> System:
    """Distance is measured with each channel in the unit of its `scale`."""
    n, scale = len(entries.A), nonzero(scale)
    state_scale, input_scale = scale[:n], scale[n:]
    if entries.variances_A is None or entries.variances_B is None:
        variances = xp.zeros(0, scale.dtype)
        covariances = [
            valid_noise.nearest_covariance(entries.reduced_A, state_scale, state_scale),
            valid_noise.nearest_covariance(entries.reduced_B, state_scale, input_scale),
        ]
    else:
        variances = xp.maximum(xp.append(entries.variances_A, entries.variances_B), 0)
        covariances = []
    if entries.additive_covariance is not None:
        units = outer(state_scale, state_scale)
        covariances.append(clip_to_psd(entries.additive_covariance / units) * units)
    return with_noise(entries, NoiseParameters(variances, tuple(covariances)))
