"""Judging a model on trials that it has not seen."""

import numpy as np

from jaxmals.filtering.likelihood import log_likelihood
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System


def split(rollouts: Rollouts, every: int) -> tuple[Rollouts, Rollouts]:
    """The trials to fit, and those held out: numbers `every`, 2 · `every`, and so on, counted from 1."""
    if rollouts.n_rollouts < every:
        raise ValueError(f"holding out one trial in {every} needs at least {every} trials, got {rollouts.n_rollouts}")
    held = np.arange(1, rollouts.n_rollouts + 1) % every == 0
    return rollouts.select(~held), rollouts.select(held)


def constant_noise_model(rollouts: Rollouts) -> System:
    """Ordinary least squares with an offset, and noise that does not depend on the state or the input."""
    states, inputs = np.asarray(rollouts.states, float), np.asarray(rollouts.inputs, float)
    n = states.shape[2]
    rows = np.concatenate([states[:, :-1], inputs, states[:, 1:]], axis=2)
    rows = rows[~np.isnan(rows).any(2)]
    mean = rows.mean(0)
    regressors, targets = np.split(rows - mean, [-n], axis=1)
    scale = np.where(np.ptp(regressors, axis=0) > 0, regressors.std(0), np.inf)
    coefficients = np.linalg.lstsq(regressors / scale, targets)[0].T / scale
    residuals = targets - regressors @ coefficients.T
    # The rounding error of a state that has no noise would otherwise decide the likelihood.
    residuals *= residuals.std(0) > 64 * np.finfo(float).eps * np.abs(rows[:, -n:]).mean(0)
    offset, covariance = mean[-n:] - coefficients @ mean[:-n], residuals.T @ residuals / len(rows)
    return System(coefficients[:, :n], coefficients[:, n:], offset=offset, additive_covariance=covariance)


def scores(system: System, fitted: Rollouts, held_out: Rollouts) -> dict[str, float]:
    """The held-out log-likelihood for each transition, of the model and of the baseline."""
    own, baseline = (float(log_likelihood(model, held_out)) for model in (system, constant_noise_model(fitted)))
    return {
        "trials": held_out.n_rollouts,
        "log_likelihood": own,
        "constant_noise_log_likelihood": baseline,
        "gain": own - baseline,
    }
