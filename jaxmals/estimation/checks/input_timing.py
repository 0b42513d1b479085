"""The check that the residuals follow no input a few steps before or after the one that drives them."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from jaxmals._core.backend import xp
from jaxmals._core.text import counted
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Diagnostics, FilterDiagnostics, Verdict
from jaxmals.estimation.checks.dead_time import acts_early, early_remark, missed_dead_times
from jaxmals.estimation.checks.differing_rollouts import differ
from jaxmals.estimation.checks.feedthrough import missed_feedthrough
from jaxmals.estimation.checks.finding import Finding, caution, listed, unchecked
from jaxmals.estimation.checks.joint_noise import is_nonlinear
from jaxmals.estimation.checks.known_entries import contradicts
from jaxmals.estimation.checks.resolution import unresolved
from jaxmals.estimation.core.lag_tests import INPUT_LAGS, NEXT_INPUT, Correlations

# An input that explains half of the residuals' variance is taken for their cause.
TELLING_CORRELATION = 0.7
# A late input takes over between these shares of B. Feedback and a spread of poles oppose B, or are slight beside it.
_LEAST_SHARE_OF_B, _MOST_SHARE_OF_B = 0.25, 2

_IS_NEXT = np.equal(INPUT_LAGS, -1)[:, None, None]


def takes_over(share: Array) -> Array:
    """Tell whether an input at another lag has enough of the whole effect to be the one that acts."""
    return (share > _LEAST_SHARE_OF_B) & (share < _MOST_SHARE_OF_B)


def mistimed(other_inputs: Correlations, feedback: Bool[Any, "*batch m"] | bool | None) -> Bool[Array, "... lag n m"]:
    """Mark the significant correlations. Under feedback, the next input follows the residual by right."""
    excused = xp.asarray(False if feedback is None else feedback)
    return other_inputs.significant & ~(_IS_NEXT & xp.atleast_1d(excused)[..., None, None, :])


def mistimed_structure(d: FilterDiagnostics, case: Case) -> bool:
    """Tell whether a dead time or feedthrough has been named, which then explains any other misfit."""
    assert case.times is not None
    return bool(missed_dead_times(d, case.times).any() or missed_feedthrough(d, case.times).any())


def _suspects(d: AnyDiagnostics) -> Bool[Array, "*batch lag n m"]:
    """Mark the correlations for which an input's timing is the likeliest cause."""
    assert d.other_inputs is not None
    sizes = xp.abs(d.other_inputs.correlation)
    suspects = mistimed(d.other_inputs, d.feedback if d.kind == "states" else True)
    # Rollouts that differ inflate every score, so only a correlation that tells by its size counts then.
    suspects = suspects & (~xp.asarray(differ(d))[..., None, None, None] | (sizes > TELLING_CORRELATION))
    if (past := d.past_residuals) is None:
        return suspects
    # Sensor noise and hidden states make every earlier sample informative, the inputs among them.
    of_colour = xp.where(past.coloured, xp.abs(past.correlation), 0).max((-3, -2, -1), keepdims=True)
    return suspects & (_IS_NEXT | (sizes >= of_colour / 2))


def timing_remark(d: AnyDiagnostics, case: Case, suspects: Bool[Any, "lag n m"] | None = None) -> str:
    """Word the strongest correlation that points to an input's timing, or give nothing if there is none."""
    if d.other_inputs is None:
        return ""
    if (place := d.other_inputs.strongest(_suspects(d) if suspects is None else suspects)) is None:
        return ""
    lag, name, correlation = INPUT_LAGS[place[0]], case.channels.inputs[place[2]], d.other_inputs.correlation[place]
    state = case.channels.measured[place[1]]
    seen = f"The residuals of {state} follow {name} at lag {lag} (correlation {correlation:.2g})"
    if lag < 0:
        return (
            f"{seen}, the next input, which makes B wrong unless a controller sets {name} from the state. If it is "
            "logged a row late, move it up: a row's input must drive the step to the next row. If it changes between "
            "samples, or reaches the sensors at once, use jaxmals.fit_outputs (--outputs)."
        )
    if acts_early(d, case)[place[2]]:
        return f"{seen}, against its effect. {early_remark(name)}"
    if case.own_model:
        remedy = "delay it in the data, or by states of the model"
    elif case.method == "fit_outputs":
        remedy = "add that to the delay, or try more states"
    else:
        remedy = "use jaxmals.fit_outputs (--outputs), or add a delayed copy as an input"
    late = f"act {counted(lag, 'step')} late"
    if abs(correlation) < TELLING_CORRELATION:
        return f"{seen}. A hidden state or sensor noise does this, or the input may {late}: then {remedy}."
    return f"{seen}. The input seems to {late}, which makes B wrong: {remedy}."


class InputTiming(Check[Any]):
    name = "input_timing"

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        """A model through the filter has had its choice of dead time, and MALS names a lag only if its means stray."""
        if d.kind != "states" or d.other_inputs is None or d.excitation is not None:
            return None
        telling = xp.abs(d.other_inputs.correlation) > TELLING_CORRELATION
        harmful = telling if d.other_inputs.shift is None else d.other_inputs.moves_estimate
        # On a plant that is not linear, this may still be the best linear model.
        harmful = harmful & (telling | _IS_NEXT | ~xp.asarray(is_nonlinear(d))[..., None, None, None])
        return (_suspects(d) & harmful).any((-3, -2, -1)) & ~contradicts(d.known_scores)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if d.other_inputs is None or case.method == "mals":
            return []
        if d.kind == "states":
            # Beyond the lags that are tested, the strongest among them would be the wrong one.
            beyond = d.delay is not None and d.delay.max(initial=0) > max(INPUT_LAGS)
            remark = "" if beyond or contradicts(d.known_scores) else timing_remark(d, case)
            return caution(remark, remark) + _under_feedback(d, case)
        if case.for_simulation or mistimed_structure(d, case):
            return []
        remark = "" if unresolved(d).any() else timing_remark(d, case)
        return caution(remark, remark) + ([] if d.at_rounding.any() else _same_row(d, case))


def _under_feedback(d: Diagnostics, case: Case) -> list[Finding]:
    if d.other_inputs is None or d.feedback is None:
        return []
    significant = d.other_inputs.significant.any(1)
    # A smooth input that fails at other lags fails at this one too, and has its caution already.
    names = listed(case.channels.inputs, significant[NEXT_INPUT] & (significant.sum(0) == 1) & d.feedback)
    return unchecked(f"whether {names} is logged a row late, since it seems to be under feedback.", names)


def _same_row(d: FilterDiagnostics, case: Case) -> list[Finding]:
    """The next input of a step is that of the row in which its outputs are measured."""
    names = listed(case.channels.inputs, d.other_inputs.significant[NEXT_INPUT].any(0))
    remedy = "a model with D" if case.own_model else "feedthrough=True (--feedthrough)"
    return unchecked(
        f"why {names} and the outputs of the same row move together. Under feedback that is as it should be; "
        f"otherwise try {remedy}.",
        names,
    )
