"""The score test that says whether multiplicative noise is worth a search.

Under constant noise, let r be the log-likelihood's derivative by a push on the state. Its derivative by the covariance
of that push is (r rᵀ − E[r rᵀ]) / 2. Multiplicative noise makes this covariance a quadratic form in the state and the
input of the row before. So the score is the covariance of r rᵀ with their products, and it needs no further fit.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.blocks import padded_length
from jaxmals._core.linalg import diagonal, nonzero, psd_power
from jaxmals._core.symmetric import half_indices
from jaxmals.estimation.filter.blocks import count_samples, testable
from jaxmals.estimation.filter.likelihood import can_settle
from jaxmals.estimation.filter.settled.gain import adjoints, powers, settled_gain
from jaxmals.estimation.filter.stages import Stage

Series = Float[Any, "k lanes time"]

# Each score's variance allows for its terms being correlated over up to so many steps.
_MOST_LAGS = 64
# The test is local, so it may understate a large gain by this factor. A small one may be lost among many scores, by so
# many deviations.
_UNDERSTATEMENT, _DEVIATIONS = 4, 4


class Forecast(NamedTuple):
    """How far multiplicative noise would raise the log-likelihood of all the data, and its `deviation` by chance."""

    gain: float
    deviation: float

    def rules_out(self, price: Any) -> bool:
        """Tell whether a search could not gain this much."""
        return bool(max(_UNDERSTATEMENT * self.gain, self.gain + _DEVIATIONS * self.deviation) < price)


def forecast_gain(constant: Stage) -> Forecast | None:
    """Sum the squared scores, each by its own variance, beyond what chance gives.

    The result is None under a trace, on a mesh, or if no gain settles.
    """
    data = constant.likelihood.data
    block, model = data.searched, constant.model
    gain = settled_gain(model) if can_settle(model, block) else None
    # A step counts if the row that it leads to was measured, and its input was recorded.
    if gain is None or not (counted := testable(block).any(1)[1:]).any():
        return None
    (errors, variances), states = constant.filtered(block)
    # Gaps and first rows change the true r. This one also holds only later innovations, which is what matters.
    surprises = (errors / np.sqrt(variances)).mT
    pushes = _whitened(adjoints(gain, model.C, surprises)[1:-1].T, counted.T)
    channels = _whitened(np.concatenate([states.mean, block.inputs], axis=1)[:-1].transpose(1, 2, 0), counted.T)

    lags = len(powers(gain.F, min(len(counted), _MOST_LAGS)))
    # Bartlett's window keeps the sum over the lags, which run both ways, positive.
    window = np.r_[1, 2 * (1 - np.arange(1, lags) / lags)] / counted.sum() ** 2
    squares = collapse(np.concatenate(list(_products(pushes))), 1)
    of_squares = window * _square_autocovariances(pushes, lags)
    by_group = []
    for group in itertools.chain([channels], _products(channels)):
        regressors = _centred(group, counted.T)
        by_group.append((collapse(regressors, 1) @ squares.T, _autocovariances(regressors, lags) @ of_squares.T))
    scores, variances = np.concatenate(by_group, axis=1)
    informed = variances > np.finfo(float).eps ** 0.5 * variances.max()
    excess = np.sum(scores[informed] ** 2 / variances[informed] - 1) / 2
    share = float(count_samples([block])) / float(count_samples(data.everything))
    return Forecast(float(excess) / share, float(informed.sum() / 2) ** 0.5 / share)


def _centred(series: Series, counted: Bool[Any, "lanes time"]) -> Series:
    return counted * (series - np.tensordot(series, counted / counted.sum(), 2)[:, None, None])


def _whitened(series: Series, counted: Bool[Any, "lanes time"]) -> Series:
    centred = collapse(_centred(series, counted), 1)
    scaled = centred / nonzero(np.linalg.norm(centred, axis=1, keepdims=True))
    return (counted.sum() ** 0.5 * psd_power(scaled @ scaled.T, -0.5) @ scaled).reshape(series.shape)


def _products(series: Series) -> Iterator[Series]:
    """Multiply each channel by itself and the later ones, which is the order of a half-vectorisation."""
    return (channel * series[k:] for k, channel in enumerate(series))


def _autocovariances(series: Series, lags: int) -> Float[Any, "k lag"]:
    """Sum the products of each channel with itself so many steps later."""
    length = padded_length(series.shape[2] + lags)
    spectra = (np.fft.rfft(channel, length) for channel in series)
    return np.stack([np.fft.irfft(np.sum(each.real**2 + each.imag**2, axis=0), length)[:lags] for each in spectra])


def _square_autocovariances(pushes: Series, lags: int) -> Float[Any, "half_n lag"]:
    """Give those that the products of Gaussian pushes would have, by Isserlis's theorem, times their count squared."""
    steps = pushes.shape[2]
    sums = xp.stack([collapse(pushes[..., : steps - lag], 1) @ collapse(pushes[..., lag:], 1).T for lag in range(lags)])
    own, (i, j) = diagonal(sums), half_indices(len(pushes))
    return (own[:, i] * own[:, j] + sums[:, i, j] * sums[:, j, i]).T
