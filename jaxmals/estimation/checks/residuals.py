"""Checks of what a model leaves unexplained. Those that give a sentence give an empty one if all is well."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import xp
from jaxmals.estimation.checks.finding import Channels, Finding, caution, listed, note
from jaxmals.estimation.core.diagnostics import INPUT_LAGS, RESIDUAL_LAGS, Correlations, Diagnostics, Misfit
from jaxmals.estimation.core.filter_diagnostics import ErrorSizes
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance

# With a million transitions even a harmless correlation is significant. It matters if it moves the estimates by a
# standard error, or if it is large enough to change the standard errors themselves by a tenth.
_LEAST_BIAS, _LEAST_CORRELATION = 1.0, 0.1
# An input that explains half of the residuals' variance is taken for their cause.
TELLING_CORRELATION = 0.7
# A late input takes over between these shares of B. Feedback and a spread of poles oppose B, or are slight beside it.
_LEAST_SHARE_OF_B, _MOST_SHARE_OF_B = 0.25, 2
# In standard errors: an entry of B nearer to zero than this shows no effect.
_CLEAR_OF_ZERO = 3
# Noise counts as multiplicative below this chance. It is an answer and no alarm, so it needs less evidence than one.
_NOISE_SIGNIFICANCE = 0.01
# Dependent residuals can fake a share of the variation in their size up to this.
_FAKED_SHARE = 0.05
# A misfit that is within this ratio once any sensor noise is allowed for may be just that.
_WITHIN_SENSOR_NOISE = 3
# Errors may have this factor more or less variance than their model expects. The first are few, and get more room.
_SIZE_FACTOR, _FIRST_SIZE_FACTOR = 2, 4


def takes_over(share: Array) -> Array:
    """Whether an input at another lag has enough of the whole effect to be the one that acts."""
    return (share > _LEAST_SHARE_OF_B) & (share < _MOST_SHARE_OF_B)


def _strongest(sizes: Any, eligible: Any) -> tuple[int, ...] | None:
    """The place (lag, state, signal) of the largest eligible size."""
    if not np.any(eligible):
        return None
    return tuple(map(int, np.unravel_index(np.where(eligible, np.abs(sizes), -1).argmax(), np.shape(sizes))))


def _significant(found: Correlations) -> Bool[Array, "lag n signal"]:
    return found.pvalues < SIGNIFICANCE


def _coloured(past: Correlations) -> Bool[Array, "lag n n"]:
    harmless = xp.zeros_like(past.score, bool) if past.bias is None else past.bias < _LEAST_BIAS
    return _significant(past) & (~harmless | (xp.abs(past.correlation) > _LEAST_CORRELATION))


def _mistimed(found: Correlations, feedback: Any) -> Bool[Array, "lag n m"]:
    """Under feedback, the next input follows the residual by right."""
    following = np.equal(INPUT_LAGS, -1)[:, None, None]
    return _significant(found) & ~(following & (False if feedback is None else feedback))


def not_white(past: Correlations, other_inputs: Correlations, feedback: Any) -> Bool[Array, ""]:
    """Whether either of the next two checks has something to say. Unlike them, it can be traced."""
    return _coloured(past).any() | _mistimed(other_inputs, feedback).any()


def coloured_residuals(past: Correlations | None, states: Sequence[str], rollouts_differ: Any = False) -> str:
    """If the rollouts differ, the error bars are wider than those that the bias is measured in."""
    if past is None:
        return ""
    bias = np.full(past.score.shape, np.nan) if past.bias is None else np.asarray(past.bias)
    place = _strongest(past.correlation, _coloured(past))
    if place is None:
        return ""
    lag, state, other = place
    what = "autocorrelation" if state == other else f"a correlation with {states[other]} of"
    shift = np.where(_significant(past), bias, 0).max()
    harm = f"biases the estimates by about {shift:.3g} standard errors" if shift >= 1 else "distorts the errors"
    effect = (
        "may bias the estimates beyond their intervals" if rollouts_differ else f"{harm}, so the intervals do not hold"
    )
    return (
        f"The residuals are not white: {states[state]} has {what} {past.correlation[place]:.2g} at lag "
        f"{RESIDUAL_LAGS[lag]}. That {effect}."
    )


def input_timing(
    found: Correlations | None,
    feedback: Any,
    states: Sequence[str],
    inputs: Sequence[str],
    past: Correlations | None = None,
    possible: Any = True,
    own_model: bool = False,
) -> str:
    """An input that acts earlier or later than the model has it. `past` shows whether there is a likelier cause.

    `possible` marks the lags, states and inputs for which that would account for the misfit.
    """
    if found is None:
        return ""
    place = _strongest(found.correlation, _mistimed(found, feedback) & possible)
    if place is None:
        return ""
    lag, name, correlation = INPUT_LAGS[place[0]], inputs[place[2]], found.correlation[place]
    # Sensor noise and hidden states make every earlier sample informative, the inputs among them.
    if (
        lag > 0
        and past is not None
        and coloured_residuals(past, states)
        and abs(correlation) < np.abs(past.correlation).max() / 2
    ):
        return ""
    seen = f"The residuals of {states[place[1]]} follow {name} at lag {lag} (correlation {correlation:.2g})"
    if lag < 0:
        return (
            f"{seen}, the next input. Unless a controller sets {name} from the state, it is logged a row late, and B "
            "is wrong. Move it up a row: a row's input must drive the step to the next row."
        )
    steps = "1 step" if lag == 1 else f"{lag} steps"
    remedy = "add that to the delay of jaxmals.fit_outputs (--outputs, --delay), or add a delayed copy as an input"
    remedy = "delay it in the data, or by states of the model" if own_model else remedy
    if abs(correlation) < TELLING_CORRELATION:
        return f"{seen}. A hidden state or sensor noise does this, or the input may act {steps} late: then {remedy}."
    return f"{seen}. The input seems to act {steps} late, which makes B wrong: {remedy}."


def despite_differences(found: Correlations | None, rollouts_differ: Any) -> Any:
    """Rollouts that differ inflate every score, so only a correlation that tells by its size counts then."""
    return found is None or not rollouts_differ or np.abs(found.correlation) > TELLING_CORRELATION


def under_feedback(found: Correlations | None, feedback: Any, inputs: Sequence[str]) -> list[Finding]:
    if found is None or feedback is None:
        return []
    significant = np.asarray(_significant(found).any(1))
    # A smooth input that fails at other lags fails at this one too, and has its caution already.
    follows = significant[INPUT_LAGS.index(-1)] & (significant.sum(0) == 1) & feedback
    text = f"Not checked: whether {listed(inputs, follows)} is logged a row late, since it seems to be under feedback."
    return note(text, follows.any())


def same_row(found: Correlations, inputs: Sequence[str], own_model: bool) -> list[Finding]:
    """The next input of a step is that of the row in which its outputs are measured."""
    following = np.asarray(_significant(found)[INPUT_LAGS.index(-1)].any(0))
    remedy = "a model with D" if own_model else "feedthrough=True (--feedthrough)"
    return note(
        f"Not checked: why {listed(inputs, following)} and the outputs of the same row move together. Under "
        f"feedback that is as it should be; otherwise try {remedy}.",
        following.any(),
    )


def first_errors(found: ErrorSizes) -> list[Finding]:
    return caution(
        f"The trials do not start where the model expects: their first errors are {found.ratio.max() ** 0.5:.3g} times "
        "too large, which biases the parameters. Set its initial_mean and initial_covariance, or make them parameters.",
        np.any((found.ratio > _FIRST_SIZE_FACTOR) & (found.pvalue < SIGNIFICANCE)),
    )


def error_sizes(found: ErrorSizes, outputs: Sequence[str]) -> list[Finding]:
    factors = np.where(found.pvalue < SIGNIFICANCE, np.maximum(found.ratio, 1 / found.ratio), 1)
    worst = int(factors.argmax())
    return caution(
        f"The errors in {outputs[worst]} are {found.ratio[worst] ** 0.5:.3g} times as large as the model expects, so "
        "its bands are wrong, and its parameters may be. Make the size of its noise a parameter.",
        factors[worst] > _SIZE_FACTOR,
    )


def idle_inputs(B: Array, errors: Array, known_scores: Array | None) -> Any:
    """The inputs that have some entry of B to estimate, and none that stands clear of zero."""
    estimated = known_scores is None or np.isnan(known_scores[:, len(B) :]).any(0)
    return estimated & np.all((np.abs(B) <= _CLEAR_OF_ZERO * errors) & np.isfinite(errors), axis=0)


def without_effect(B: Array, errors: Array, known_scores: Array | None, inputs: Sequence[str]) -> list[Finding]:
    idle = idle_inputs(B, errors, known_scores)
    return caution(
        f"No effect of {listed(inputs, idle)} can be detected. If it should have one, check that its rows line up "
        "with the states', and that the trials outlast its dead time.",
        idle.any(),
    )


def contradicts(scores: Float[Array, "n n+m"] | None) -> Any:
    """Whether the data reject any known entry."""
    if scores is None:
        return False
    return chance(xp.nan_to_num(xp.abs(scores)).max(), xp.sum(~xp.isnan(scores), dtype=scores.dtype)) < SIGNIFICANCE


def contradicted_entry(scores: Float[Array, "n n+m"] | None, channels: Channels) -> list[Finding]:
    if scores is None or not contradicts(scores):
        return []
    sizes = np.nan_to_num(np.abs(scores))
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    return caution(
        f"The data contradict the known entry {channels.measured[row]} <- {channels.all[column]} of "
        f"{'A' if column < len(scores) else 'B'}, which should be {'higher' if scores[row, column] > 0 else 'lower'} "
        f"(z = {sizes.max():.3g}). That biases the others, and spoils the other checks. Correct it, or make it NaN.",
    )


def straying_means(misfit: Misfit, pvalue: Any, timing: str, additive: bool, states: Sequence[str]) -> list[Finding]:
    offset = "" if additive else "an offset (pass additive=True), "
    causes = (
        f"The cause may be {offset}a hidden state, an outlier, nonlinearity, drift, or rollouts from plants that "
        "differ, which bias all estimates."
    )
    if misfit.least_ratio.max() < _WITHIN_SENSOR_NOISE:
        causes += " Or it is sensor noise, which biases only the noise."
    return caution(
        f"The means do not follow the model: the residuals of {states[int(misfit.ratio.argmax())]} are "
        f"{misfit.ratio.max() ** 0.5:.3g} times as large as sampling explains. {timing or causes}",
        pvalue < SIGNIFICANCE,
    )


def noise_verdict(d: Diagnostics, channels: Channels) -> str:
    """The outcome of the test for multiplicative noise, where there is one."""
    p = np.nan if (found := d.multiplicative_pvalue) is None else float(found)
    if d.multiplicative_statistic is None or not np.isfinite(p):
        return ""
    figure = "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"
    if p >= _NOISE_SIGNIFICANCE:
        return f"no evidence that the noise depends on state or input ({figure}, not below {_NOISE_SIGNIFICANCE})."
    share = d.multiplicative_statistic / d.n_transitions
    size = f"state and input explain {share:.1%} of the variation in the residuals' size ({figure})."
    if d.between_rollouts is not None and d.between_rollouts.differ:
        return f"inconclusive, as the rollouts differ: {size}"
    if coloured_residuals(d.past_residuals, channels.measured):
        return f"{'inconclusive' if share < _FAKED_SHARE else 'likely'}, as the residuals are not white: {size}"
    if input_timing(d.other_inputs, d.feedback, *channels):
        return f"inconclusive, as the residuals depend on other inputs: {size}"
    if d.outliers is not None and d.outliers.kept:
        return f"inconclusive, as there are outliers: {size}"
    return f"detected: {size}"
