"""Looking for a dead time that is longer than the lags which `fit` tests its residuals against."""

from typing import Any

import jax
import numpy as np

from jaxmals._core.backend import at_once, is_concrete, using_numpy
from jaxmals._core.devices import on_automatic_axes
from jaxmals.estimation.checks.idle_inputs import idle_inputs
from jaxmals.estimation.checks.outliers import screened
from jaxmals.estimation.checks.whiteness import not_white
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
    B, errors, known, *tests = jax.device_get(
        (estimate.B, estimate.stderr.B, d.known_scores, d.past_residuals, d.other_inputs, d.feedback)
    )
    with using_numpy():
        doubted = idle_inputs(B, errors, known).any() or not_white(*tests)
    if not doubted:
        return estimate
    part = some_rollouts(on_automatic_axes(rollouts), max(_MOST_SAMPLES // rollouts.horizon, 1), _MOST_SAMPLES)
    if d.outliers.dropped and int(d.outliers.count):
        part, _ = screened(part, drop_outliers=True, hold_gaps=False)
    if (structure := structure_of(_rows(part))) is None:
        return estimate
    delay = structure.dead_times(np.zeros(B.shape[1], bool)).clip(0).astype(np.int32)
    return estimate.replace(diagnostics=d.replace(delay=jax.device_put(delay, d.delay.sharding)))


@at_once(keeps_type=True)
def _rows(rollouts: Rollouts) -> Row:
    return rows_of(rollouts, feedthrough=False, lacks_inputs=True)
