"""Inputs that are logged only when they change. Their empty cells are not missing: the last value still holds.

Such a column never repeats a value in the next row. But neither does one whose samples were lost, or were taken at a
lower rate. So the outputs decide: by whether they follow the held column as well as one that moves on in between, and
whether they are harder to predict after an empty cell. docs/methods/outputs.md has the rule.
"""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import collapse, stop_gradient
from jaxmals._core.backend import at_once, is_concrete, is_traced, xp
from jaxmals._core.least_squares import invert_gram, least_squares
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, nonzero, safe_divide, safe_norm, safe_sqrt
from jaxmals._core.loops import in_turn, when_any
from jaxmals.filtering.signals import held, may_lack_inputs
from jaxmals.model.rollouts import Rollouts

Series = Float[Array, "time k lanes"]

# A logger that writes a whole row when any input changes repeats a value now and then, in up to this share of them.
_MOST_REPEATS = 0.1
# In standard deviations. From this score on, the outputs have shown something.
_CLEAR_SCORE = 3.0
# The regressions see so many samples, and have about so many coefficients, within a limit on each channel's lags.
_MOST_SAMPLES, _COEFFICIENTS, _MOST_LAGS = 2**13, 96, 24
# With fewer samples for each coefficient, their errors say nothing.
_SAMPLES_PER_COEFFICIENT = 4
# An empty cell takes a value before it, and a regression takes a row after it.
_LEAST_STEPS = 3


def with_held_inputs(rollouts: Rollouts) -> Rollouts:
    """Fill in the inputs that were logged on change. Any other missing value stays NaN."""
    if rollouts.horizon < _LEAST_STEPS:
        return rollouts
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
    mostly_blank = 2 * before_blank > count

    rows = min(len(inputs), _MOST_SAMPLES)
    part = np.s_[:rows, :, : _MOST_SAMPLES // rows]
    return possible & when_any(
        possible.any(), lambda: _outputs_follow_held(outputs[part], inputs[part], mostly_blank), lambda: possible
    )


def _outputs_follow_held(outputs: Series, inputs: Series, mostly_blank: Bool[Array, " m"]) -> Bool[Array, " m"]:
    """Tell for each input whether it holds in its empty cells.

    One that is `mostly_blank` does, unless the outputs show otherwise. Any other does only if they show that it does.
    """
    outputs, inputs, m = _standardised(outputs), _standardised(inputs), inputs.shape[1]
    before, since = held(inputs)
    after, until = (series[::-1] for series in held(inputs[::-1]))
    progress = safe_divide(since.astype(before.dtype), (since + until).astype(before.dtype))
    rivals = xp.stack([before + progress * (after - before), xp.where(xp.isnan(inputs), 0, inputs)])
    # Under a slow controller the coming value tells of the present noise. Interpolation must not win by knowing that.
    coming = after * mostly_blank[:, None]
    if_held = _squared_errors(outputs, before, coming)
    # The squares of each output sum to one. Errors below the rounding of that must not decide.
    unit = if_held.sum((0, 2), keepdims=True) + eps(if_held)

    def lead_over_rival(case: Int[Array, ""]) -> Float[Array, ""]:
        """Diebold and Mariano's score, which is standard normal if holding and the rival do equally well."""
        rival, k = xp.divmod(case, m)
        otherwise = _squared_errors(outputs, xp.where(xp.arange(m)[:, None] == k, rivals[rival], before), coming)
        excess = xp.sum((otherwise - if_held) / unit, axis=1).ravel()
        return xp.nan_to_num(safe_divide(excess.sum(), safe_norm(excess, 0)))

    lead = in_turn(lead_over_rival, xp.arange(2 * m)).reshape(2, m).min(0)
    after_blank = xp.isnan(inputs)[-len(if_held) - 1 : -1]
    widens = _widening(xp.sum(if_held / unit, axis=1, keepdims=True), after_blank) > _CLEAR_SCORE
    return ~widens & (lead > xp.where(mostly_blank, -_CLEAR_SCORE, _CLEAR_SCORE))


def _widening(squares: Float[Array, "time 1 lanes"], after_blank: Bool[Array, "time m lanes"]) -> Float[Array, " m"]:
    """Score how much larger the errors are after an empty cell. It is standard normal if they are no different."""
    used = squares > 0
    count = used.sum(dtype=squares.dtype)

    def centred(series: Array) -> Array:
        return used * (series - safe_divide(xp.sum(used * series, (0, 2), keepdims=True), count))

    # An error only counts as above or below the geometric mean, so that no single one decides.
    large = centred(xp.log(xp.where(used, squares, 1))) > 0
    sizes, marks = centred(large.astype(squares.dtype)), centred(after_blank.astype(squares.dtype))
    # Several inputs may be empty in much the same rows, so the sizes are regressed on all their marks at once.
    inverse = invert_gram(einsum("til,tjl->ij", marks, marks))[0]
    slopes = matmul(inverse, xp.sum(sizes * marks, axis=(0, 2)))
    return safe_divide(slopes, safe_sqrt(diagonal(inverse) * safe_divide(xp.sum(sizes**2), count)))


def _standardised(series: Series) -> Series:
    known = ~xp.isnan(series)
    mean = safe_divide(xp.where(known, series, 0).sum((0, 2)), known.sum((0, 2), dtype=series.dtype))[:, None]
    deviations = collapse(xp.where(known, series - mean, 0).swapaxes(0, 1), 1)
    return (series - mean) / nonzero(safe_norm(deviations, 1))[:, None]


def _squared_errors(outputs: Series, inputs: Series, coming: Series) -> Float[Array, "later_time p lanes"]:
    """Regress each output on the past of all channels, and on `coming`. With too few samples, its errors are zero."""
    past = xp.concatenate([held(outputs)[0], inputs], axis=1)
    rows, channels, lanes = past.shape
    lags = max(min(_COEFFICIENTS // channels, _MOST_LAGS, rows // (2 * _SAMPLES_PER_COEFFICIENT * channels)), 1)
    earlier = past[np.arange(lags, rows)[:, None] - np.arange(1, lags + 1)]
    regressors = xp.concatenate(
        [collapse(earlier, 1, 3), inputs[lags:], coming[lags:], xp.ones_like(inputs[lags:, :1])], axis=1
    )
    regressors, targets = (collapse(part.swapaxes(0, 1), 1) for part in (regressors, outputs[lags:]))

    def of_output(target: Float[Array, " samples"]) -> Float[Array, " samples"]:
        used = ~xp.isnan(target)
        own, target = regressors * used, xp.where(used, target, 0)
        coefficients = least_squares(own.T, target[:, None]).coefficients[:, 0]
        return xp.where(used.sum() > _SAMPLES_PER_COEFFICIENT * len(own), (target - matmul(coefficients, own)) ** 2, 0)

    return in_turn(of_output, targets).reshape(len(targets), rows - lags, lanes).swapaxes(0, 1)
