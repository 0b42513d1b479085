"""The gradient of the exact likelihood of unbroken trials, for every array of the model.

By Fisher's identity it is the expected gradient of the density of states and outputs together, given the outputs. So it
follows from the smoother's disturbances and their covariances (Koopman and Shephard, 1992), and the Riccati equation is
never differentiated. In their notation, W r is the smoothed noise on the state, V u that on the sensors, and N the
covariance of r.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmals._core.backend import xp
from jaxmals.estimation.filter.settled.gain import adjoints, times
from jaxmals.estimation.filter.settled.run import Run, Smoothed
from jaxmals.filtering.kalman import FilterModel, Gaussian


def gradient_of(smoothed: Smoothed) -> FilterModel:
    """Differentiate the negative log-likelihood."""
    run, model = smoothed.run, smoothed.run.model
    (P, K, F, whitening), n = run.gain, len(model.A)
    r = adjoints(run.gain, model.C, run.errors)
    disturbances = np.concatenate([r[1:], times(run.errors, whitening) - times(r[1:], K)], axis=-1)
    regressors = np.concatenate([run.states + times(r[:-1], P), run.inputs, run.live], axis=-1)
    squares = _summed_products(disturbances, disturbances)
    products = _summed_products(disturbances, regressors)

    # What the uncertainty of each trial's first state adds to these sums, and what the model expects of them.
    start_squares, start_products, start_information = _of_uncertain_starts(run)
    later_rows = np.maximum(run.lengths - 1 - np.arange(len(run.powers))[:, None], 0).sum(1)
    N = _summed_products(later_rows[:, None, None] * run.responses, run.responses)
    precision = run.lengths.sum() * whitening.T @ whitening
    squares = squares + start_squares
    by_state = products[:, :n] + start_products - np.vstack([N @ F, precision @ model.C - K.T @ N @ F]) @ P

    return model._replace(
        A=-by_state[:n],
        C=-by_state[n:],
        B=-products[:n, n:-1],
        D=None if model.D is None else -products[n:, n:-1],
        offset=-products[:n, -1],
        output_offset=-products[n:, -1],
        additive_covariance=(N - squares[:n, :n]) / 2,
        sensor_covariance=(precision + K.T @ N @ K - squares[n:, n:]) / 2,
        state_origin=xp.zeros_like(model.state_origin),
        input_origin=xp.zeros_like(model.input_origin),
        initial=Gaussian(-smoothed.pulls.sum(0), (start_information - smoothed.pulls.T @ smoothed.pulls) / 2),
    )


def _of_uncertain_starts(
    run: Run,
) -> tuple[Float[Any, "n+p n+p"], Float[Any, "n+p n"], Float[Any, "n n"]]:
    """Sum over the trials the covariances that δ gives the disturbances, with themselves and with the states.

    The third result is the information that the trials hold on the mean of the first state.
    """
    (P, K, F, whitening), memory = run.gain, len(run.powers)
    # Trials that outlast the memory of their start twice over all add the same.
    lengths, counts = np.unique(np.minimum(run.lengths, 2 * memory), return_counts=True)
    grams = run.gram_of(lengths)
    shrinking = counts[:, None, None] * xp.linalg.inv(np.eye(len(F)) + grams @ run.excess)

    # Each array has the axes (length, time, δ, what δ moves).
    left = lengths[:, None] - np.arange(memory)
    own = -run.powers.mT @ run.gram_of(left)
    following = -times(run.powers.mT, F.T) @ run.gram_of(left - 1)
    on_sensors = (left > 0)[..., None, None] * times(run.responses.mT, -whitening) - times(following, K)
    disturbances = np.concatenate([following, on_sensors], axis=-1)
    weighted = (run.excess @ shrinking)[:, None] @ disturbances
    states = run.powers.mT + times(own, P)
    return _summed_products(weighted, disturbances), _summed_products(weighted, states), np.sum(shrinking @ grams, 0)


def _summed_products(a: Float[Any, "... i"], b: Float[Any, "... j"]) -> Float[Any, "i j"]:
    return a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])
