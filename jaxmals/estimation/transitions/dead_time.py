"""Looking for a dead time that is longer than the lags which `fit` tests its residuals against."""

from typing import Any

import jax
import numpy as np

from jaxmals._core.backend import at_once, is_concrete, using_numpy
from jaxmals._core.devices import on_automatic_axes
from jaxmals.estimation.checks import residuals
from jaxmals.estimation.core.structure import structure_of
from jaxmals.estimation.core.subsamples import evenly_spaced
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
        doubted = residuals.idle_inputs(B, errors, known).any() or residuals.not_white(*tests)
    if not doubted or (structure := structure_of(_some_rows(on_automatic_axes(rollouts)))) is None:
        return estimate
    delay = structure.dead_times(np.zeros(B.shape[1], bool)).clip(0).astype(np.int32)
    return estimate.replace(diagnostics=d.replace(delay=jax.device_put(delay, d.delay.sharding)))


@at_once(keeps_type=True)
def _some_rows(rollouts: Rollouts) -> Row:
    steps = min(rollouts.horizon, _MOST_SAMPLES)
    picked = evenly_spaced(rollouts.n_rollouts, max(_MOST_SAMPLES // steps, 1))
    part = rollouts._with(states=rollouts.states[picked, : steps + 1], inputs=rollouts.inputs[picked, :steps])
    return rows_of(part, feedthrough=False, lacks_inputs=True)
