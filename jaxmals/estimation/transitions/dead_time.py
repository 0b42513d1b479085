"""What a long regression adds to the tests of `fit`: a longer dead time, and feedthrough that passes for feedback."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmals._core.backend import at_once, is_concrete, using_numpy
from jaxmals._core.devices import on_automatic_axes
from jaxmals.estimation.checks.idle_inputs import idle_inputs
from jaxmals.estimation.checks.whiteness import not_white
from jaxmals.estimation.core.long_regression import CLEAR_LEAD
from jaxmals.estimation.core.outliers import screened
from jaxmals.estimation.core.significance import NEGLIGIBLE_NOISE
from jaxmals.estimation.core.structure import structure_of
from jaxmals.estimation.core.subsamples import some_rollouts
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.filtering.kalman import Row
from jaxmals.filtering.signals import rows_of
from jaxmals.model.rollouts import Rollouts

# A long regression on so many samples takes a fraction of a second.
_MOST_SAMPLES = 2**14


def with_dead_times(estimate: Any, rollouts: Rollouts) -> Estimate:
    """A long regression is only made if a check doubts the inputs' timing or their effect, and never in a trace."""
    if not (rollouts.inputs.size and is_concrete(estimate)):
        return estimate
    d = estimate.diagnostics
    B, errors, known, past, other_inputs = jax.device_get(
        (estimate.B, estimate.stderr.B, d.known_scores, d.past_residuals, d.other_inputs)
    )
    with using_numpy():
        doubted = idle_inputs(B, errors, known).any() or not_white(past, other_inputs, feedback=False)
    if not doubted:
        return estimate
    part = some_rollouts(on_automatic_axes(rollouts), max(_MOST_SAMPLES // rollouts.horizon, 1), _MOST_SAMPLES)
    if d.outliers.dropped and int(d.outliers.count):
        part, _ = screened(part, drop_outliers=True, hold_gaps=False)
    if (structure := structure_of(_rows(part))) is None:
        return estimate
    proposed = structure.dead_times(np.zeros(B.shape[1], bool)).clip(0).tolist()
    states, inputs = np.asarray(part.states, float), np.asarray(part.inputs, float)
    delay = np.array([steps * _fits_better(states, inputs, k, steps) for k, steps in enumerate(proposed)], np.int32)
    delay, feedback = jax.device_put((delay, np.asarray(d.feedback) & ~structure.direct), d.delay.sharding)
    return estimate.replace(diagnostics=d.replace(delay=delay, feedback=feedback))


def _fits_better(
    states: Float[np.ndarray, "rollout time+1 n"], inputs: Float[np.ndarray, "rollout time m"], k: int, steps: int
) -> bool:
    """Tell whether the transitions follow input k clearly better once it is delayed by so many steps.

    Unlike the long regression, this divides each by its size, so that the last steps of a growing state do not decide.
    """
    if not steps:
        return False
    n = states.shape[2]
    parts = states[:, steps + 1 :], inputs[:, :-steps, k : k + 1], states[:, steps:-1], inputs[:, steps:]
    table = np.concatenate(parts, axis=2)
    table = table[np.isfinite(table).all(2)]
    if len(table) <= table.shape[1]:
        return False
    table = table - np.median(table, axis=0)
    spreads = np.abs(table).mean(0)
    table = np.c_[table / np.where(spreads > 0, spreads, 1), np.ones(len(table))]
    table = table / np.linalg.norm(table[:, n:], axis=1, keepdims=True)
    following, late, regressors = np.split(table, [n, n + 1], axis=1)

    def unexplained(regressors: np.ndarray) -> Float[np.ndarray, " n"]:
        return np.sum((following - regressors @ np.linalg.lstsq(regressors, following)[0]) ** 2, axis=0)

    before = unexplained(regressors)
    after = unexplained(np.where(np.arange(regressors.shape[1]) == n + k, late, regressors))
    noisy = before > NEGLIGIBLE_NOISE**2 * np.sum(following**2, axis=0)
    return bool(len(table) * np.log(before[noisy] / np.maximum(after[noisy], np.finfo(float).tiny)).sum() > CLEAR_LEAD)


@at_once(keeps_type=True)
def _rows(rollouts: Rollouts) -> Row:
    return rows_of(rollouts, feedthrough=False, lacks_inputs=True)
