"""From the entries of an estimate to a valid model."""

from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import clip_to_psd, nonzero, outer
from jaxmals.estimation.core.entries import Entries
from jaxmals.estimation.core.unknowns import full_sides, split_variances
from jaxmals.estimation.core.valid_noise import NoiseParameters, nearest_covariance
from jaxmals.model.directions import directions_by_side
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise
from jaxmals.model.sides import Side, from_blocks
from jaxmals.model.system import System, noise_fields


def with_noise(entries: Entries, valid: NoiseParameters | None) -> System:
    """The nominal part of `entries` with valid noise: the variances or each side's covariance, then any W.

    Without any, the additive noise of the entries is all.
    """
    noises: dict[Side, Noise] = {}
    n, m = entries.B.shape
    if valid is not None and entries.directions is None:
        for side, covariance in zip(full_sides(entries._correlated), valid.covariances, strict=False):
            noises[side] = CovarianceNoise._unchecked(covariance=covariance, shape=(n, side.width(n, m)))
    elif valid is not None:
        variances = split_variances(valid.variances, entries.directions)
        for side, matrices in directions_by_side(entries.directions).items():
            noises[side] = DirectionalNoise._unchecked(directions=matrices, variances=variances[side])
    additive = entries.additive_covariance if valid is None or entries.offset is None else valid.covariances[-1]
    return System._unchecked(
        A=entries.A, B=entries.B, **noise_fields(noises), offset=entries.offset, additive_covariance=additive
    )


def nearest_system(entries: Entries, scale: Float[Array, " n+m"], roughly: bool = False) -> System:
    """Distance is measured with each channel in the unit of its `scale`. In a loop, finding it `roughly` must do."""
    (n, m), scale = entries.B.shape, nonzero(scale)
    variances, covariances = xp.maximum(xp.concatenate([scale[:0], *entries._variances.values()]), 0), []
    if entries._reduced is not None:
        for side in full_sides(entries._correlated):
            covariances.append(
                nearest_covariance(
                    from_blocks(entries._reduced, side, n, m), scale[:n], scale[side.of(n)], roughly=roughly
                )
            )
    if entries.additive_covariance is not None:
        units = outer(scale[:n], scale[:n])
        covariances.append(clip_to_psd(entries.additive_covariance / units) * units)
    return with_noise(entries, NoiseParameters(variances, tuple(covariances)))
