"""Judging a model on trials that it has not seen."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmals.estimation.checks.held_out import HeldOut, run_ratios, step_ratios
from jaxmals.filtering.likelihood import log_likelihood
from jaxmals.filtering.prediction import free_run, predict, warm_up
from jaxmals.filtering.signals import prepared
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System


def split(rollouts: Rollouts, every: int) -> tuple[Rollouts, Rollouts]:
    """The trials to fit, and those held out: numbers `every`, 2 · `every`, and so on, counted from 1.

    Of a single trial, the last of `every` equal parts is held out.
    """
    if rollouts.n_rollouts == 1 and rollouts.horizon >= 2 * every:
        cut = rollouts.horizon - rollouts.horizon // every
        early = rollouts.replace(states=rollouts.states[:, : cut + 1], inputs=rollouts.inputs[:, :cut])
        return early, rollouts.replace(states=rollouts.states[:, cut:], inputs=rollouts.inputs[:, cut:])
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


def output_scores(system: System | ObservedSystem, held_out: Rollouts) -> dict[str, Any]:
    """After the warm-up: the mean log-density of a one-step prediction, and each channel's error in a free run."""
    rows = warm_up(system, held_out)
    start = held_out.replace(states=held_out.states.at[:, rows:].set(np.nan))
    scores = {"trials": held_out.n_rollouts, "warm_up": rows, "free_run_error": _free_run_error(system, held_out)}
    if isinstance(system, System):
        return scores
    (whole, n_whole), (early, n_early) = (_total_log_likelihood(system, part) for part in (held_out, start))
    return scores | {"log_likelihood": (whole - early) / (n_whole - n_early) if n_whole > n_early else np.nan}


def error_ratios(
    system: System | ObservedSystem, fitted: Rollouts, held_out: Rollouts, for_simulation: bool
) -> HeldOut.Figures:
    """Compare the errors on the held-out data with those on the fitted. A free run counts only `for_simulation`."""
    step = step_ratios(_standardised_errors(system, fitted), _standardised_errors(system, held_out))
    run = np.ones_like(step)
    if for_simulation:
        spread = np.nanstd(np.asarray(fitted.states), axis=(0, 1))
        run = run_ratios(_free_run_error(system, fitted), _free_run_error(system, held_out), spread)
    return HeldOut.Figures(jnp.asarray(step), jnp.asarray(run))


def _standardised_errors(system: System | ObservedSystem, rollouts: Rollouts) -> np.ndarray:
    prediction = predict(system, rollouts)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = (np.asarray(rollouts.states) - np.asarray(prediction.mean)) / np.asarray(prediction.deviations)
    return errors[:, warm_up(system, rollouts) :]


def _free_run_error(system: System | ObservedSystem, rollouts: Rollouts) -> np.ndarray:
    errors = np.asarray(rollouts.states - free_run(system, rollouts).mean)[:, warm_up(system, rollouts) :]
    squares, counts = np.nansum(errors**2, axis=(0, 1)), np.sum(~np.isnan(errors), axis=(0, 1))
    return np.sqrt(squares / np.where(counts, counts, np.nan))


def _total_log_likelihood(system: ObservedSystem, rollouts: Rollouts) -> tuple[float, int]:
    count = int(prepared(system, rollouts)[1].measured.any(1).sum())
    return count * float(log_likelihood(system, rollouts)) if count else 0.0, count
