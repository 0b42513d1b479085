"""Inputs that are logged only when they change. Their empty cells are not missing: the last value still holds.

Such a column never repeats a value in the next row. But neither does one whose samples were lost, or were taken at a
lower rate. So the outputs decide, by whether they follow the held column or one that has moved on in between.
"""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import collapse, stop_gradient
from jaxmals._core.backend import at_once, is_concrete, is_traced, xp
from jaxmals._core.least_squares import invert_gram
from jaxmals._core.linalg import eps, matmul, nonzero, safe_divide, safe_norm
from jaxmals._core.loops import in_turn, when_any
from jaxmals.filtering.signals import held, may_lack_inputs
from jaxmals.model.rollouts import Rollouts

Series = Float[Array, "time k lanes"]

# A logger that writes a whole row when any input changes repeats a value now and then, in up to this share of them.
_MOST_REPEATS = 0.1
# In nats. With this lead in likelihood, the outputs overrule the look of a column.
_CLEAR_LEAD = 10.0
# The regressions see so many samples, and have about so many coefficients, within a limit on each channel's lags.
_MOST_SAMPLES, _COEFFICIENTS, _MOST_LAGS = 2**13, 96, 24
# With fewer samples for each coefficient, their errors say nothing.
_SAMPLES_PER_COEFFICIENT = 4


def with_held_inputs(rollouts: Rollouts) -> Rollouts:
    """Fill in the inputs that were logged on change. Any other missing value stays NaN."""
    if is_traced(rollouts.inputs) or is_concrete(rollouts):
        lacking = may_lack_inputs(rollouts)
    else:
        # Under a trace, data that are only closed over can still be looked at.
        lacking = bool(np.isnan(np.asarray(rollouts.inputs)).any())
    return _filled(rollouts) if lacking else rollouts


@at_once()
def _filled(rollouts: Rollouts) -> Rollouts:
    inputs = rollouts.inputs.transpose(1, 2, 0)
    on_change = _logged_on_change(*stop_gradient((rollouts.states.transpose(1, 2, 0), inputs)))
    # Nothing is known before the first value of a trial.
    to_fill = on_change[:, None] & (xp.cumsum(~xp.isnan(inputs), axis=0) > 0)
    return rollouts._with(inputs=xp.where(to_fill, held(inputs)[0], inputs).transpose(2, 0, 1))


def _logged_on_change(outputs: Series, inputs: Series) -> Bool[Array, " m"]:
    recorded = ~xp.isnan(inputs)
    # A row that is lost whole says nothing of the way in which inputs are logged.
    blank = ~recorded & ~xp.isnan(outputs[:-1]).all(1, keepdims=True) & ~xp.isnan(outputs[1:]).all(1, keepdims=True)
    count, before_blank = recorded.sum((0, 2)), (recorded[:-1] & blank[1:]).sum((0, 2))
    possible = (before_blank > 0) & ((inputs[:-1] == inputs[1:]).sum((0, 2)) <= _MOST_REPEATS * count)
    likely = 2 * before_blank > count

    rows = min(len(inputs), _MOST_SAMPLES)
    part = np.s_[:rows, :, : _MOST_SAMPLES // rows]
    no_lead = xp.zeros_like(inputs[0, :, 0])
    lead = when_any(possible.any(), lambda: _lead_of_holding(outputs[part], inputs[part]), lambda: no_lead)
    return possible & (lead > xp.where(likely, -_CLEAR_LEAD, _CLEAR_LEAD))


def _lead_of_holding(outputs: Series, inputs: Series) -> Float[Array, " m"]:
    """For each input, how much better the outputs follow it if it is held than if it is interpolated, or at its mean."""
    outputs, inputs = _standardised(outputs), _standardised(inputs)
    (before, since), (after, until) = held(inputs), jax.tree.map(lambda series: series[::-1], held(inputs[::-1]))
    interpolated = before + (after - before) * safe_divide(
        *(part.astype(before.dtype) for part in (since, since + until))
    )
    rivals, m = xp.stack([interpolated, xp.where(xp.isnan(inputs), 0, inputs)]), inputs.shape[1]

    def loss(case: Array) -> Array:
        """The cases count through the inputs for each rival in turn. The last holds them all."""
        replaced = (xp.arange(m) == case % m) & (case < 2 * m)
        return _regression_loss(outputs, xp.where(replaced[:, None], rivals[case // m % 2], before))

    losses = in_turn(loss, xp.arange(2 * m + 1))
    return xp.nan_to_num(losses[:-1].reshape(2, m).min(0) - losses[-1])


def _standardised(series: Series) -> Series:
    known = ~xp.isnan(series)
    mean = safe_divide(xp.where(known, series, 0).sum((0, 2)), known.sum((0, 2), dtype=series.dtype))[:, None]
    deviations = collapse(xp.where(known, series - mean, 0).swapaxes(0, 1), 1)
    return (series - mean) / nonzero(safe_norm(deviations, 1))[:, None]


def _regression_loss(outputs: Series, inputs: Series) -> Float[Array, ""]:
    """The negative log-likelihood, up to a constant, of a regression of the outputs on the past of all channels."""
    past = xp.concatenate([held(outputs)[0], inputs], axis=1)
    rows, channels, _ = past.shape
    lags = max(min(_COEFFICIENTS // channels, _MOST_LAGS, rows // 8), 1)
    windows = [past[lags - lag : rows - lag] for lag in range(1, lags + 1)]
    regressors = xp.concatenate([*windows, inputs[lags:], xp.ones_like(inputs[lags:, :1])], axis=1)
    regressors, targets = (collapse(part.swapaxes(0, 1), 1) for part in (regressors, outputs[lags:]))

    def of_output(target: Float[Array, " samples"]) -> Float[Array, ""]:
        used = ~xp.isnan(target)
        own, target, count = regressors * used, xp.where(used, target, 0), used.sum(dtype=target.dtype)
        errors = target - matmul(matmul(invert_gram(matmul(own, own.T))[0], matmul(own, target)), own)
        # The squares of the target sum to about one, and errors below their rounding must not decide.
        loss = count / 2 * xp.log(xp.sum(errors**2) + eps(errors))
        return xp.where(count > _SAMPLES_PER_COEFFICIENT * len(own), loss, 0)

    return in_turn(of_output, targets).sum()
