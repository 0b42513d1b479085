"""The score test that says whether multiplicative noise is worth a search.

Under constant noise, let r be the log-likelihood's derivative by a push on the state. Its derivative by the covariance
of that push is (r rᵀ − E[r rᵀ]) / 2. Multiplicative noise makes this covariance a quadratic form in the state and the
input of the row before. So the score is the covariance of r rᵀ with their products, and it needs no further fit.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxmals._core.linalg import diagonal, nonzero, psd_power
from jaxmals._core.symmetric import half_indices
from jaxmals.estimation.filter.blocks import count_samples, testable
from jaxmals.estimation.filter.settled.gain import times
from jaxmals.estimation.filter.stages import Stage

# Each score's variance allows for its terms being correlated over up to so many steps.
_MOST_LAGS = 128


def forecast_gain(constant: Stage) -> float | None:
    """Forecast how far multiplicative noise would raise the log-likelihood of all the data, beyond chance.

    Each score counts by its own variance. The result is None under a trace, on a mesh, or if no gain settles.
    """
    data = constant.likelihood.data
    run = constant.likelihood.settled_run(constant.model, data.searched)
    if run is None:
        return None
    smoothed = run.smoothed()
    rows = len(run.errors)
    # A step counts if the row that it leads to was measured, and its input was recorded.
    counted = np.asarray(testable(data.searched)).any(1)[1:rows]
    if not counted.any():
        return None
    pushes = _whitened(smoothed.adjoints()[1:rows], counted)
    filtered_states = constant.filtered(data.searched).states.mean.mT
    channels = _whitened(np.concatenate([filtered_states[: rows - 1], run.inputs[:-1]], axis=2), counted)

    squares = _centred(_products(pushes), counted)
    regressors = _centred(np.concatenate([channels, _products(channels)], axis=2), counted)
    scores = np.tensordot(squares, regressors, ([0, 1], [0, 1]))
    lags = min(len(run.powers), rows - 1, _MOST_LAGS)
    # Bartlett's window keeps the sum over the lags, which run both ways, positive.
    window = np.r_[1, 2 * (1 - np.arange(1, lags) / lags)]
    variances = (window * _square_autocovariances(pushes, counted, lags).T) @ _autocovariances(regressors, lags)
    informed = variances > np.finfo(float).eps ** 0.5 * variances.max()
    gain = np.sum(scores[informed] ** 2 / variances[informed] - 1) / 2
    return float(gain * count_samples(data.everything) / count_samples([data.searched]))


def _centred(series: Float[np.ndarray, "time lanes k"], counted: Bool[np.ndarray, "time lanes"]) -> np.ndarray:
    return counted[..., None] * (series - np.tensordot(counted / counted.sum(), series, 2))


def _whitened(series: Float[np.ndarray, "time lanes k"], counted: Bool[np.ndarray, "time lanes"]) -> np.ndarray:
    centred = _centred(series, counted)
    scaled = centred / nonzero(np.sqrt(np.sum(centred**2, axis=(0, 1)) / counted.sum()))
    return times(scaled, np.asarray(psd_power(np.tensordot(scaled, scaled, ([0, 1], [0, 1])) / counted.sum(), -0.5)))


def _products(series: Float[np.ndarray, "time lanes k"]) -> Float[np.ndarray, "time lanes half_k"]:
    i, j = half_indices(series.shape[2])
    return series[..., i] * series[..., j]


def _autocovariances(series: Float[np.ndarray, "time lanes k"], lags: int) -> Float[np.ndarray, "lag k"]:
    """Sum the products of each column with itself so many steps later."""
    length = 1 << (len(series) + lags).bit_length()
    spectrum = np.fft.rfft(series.T, length)
    return np.fft.irfft(np.sum(spectrum.real**2 + spectrum.imag**2, axis=1), length)[:, :lags].T


def _square_autocovariances(
    pushes: Float[np.ndarray, "time lanes n"], counted: Bool[np.ndarray, "time lanes"], lags: int
) -> Float[np.ndarray, "lag half_n"]:
    """Give those that the products of Gaussian pushes would have, by Isserlis's theorem."""
    shifted = (np.tensordot(pushes[: len(pushes) - lag], pushes[lag:], ([0, 1], [0, 1])) for lag in range(lags))
    covariances, (i, j) = np.stack(list(shifted)) / counted.sum(), half_indices(pushes.shape[2])
    own = diagonal(covariances)
    return own[:, i] * own[:, j] + covariances[:, i, j] * covariances[:, j, i]
