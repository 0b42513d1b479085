"""The check that the residuals do not follow their own past."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from jaxmals._core.linalg import diagonal
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Diagnostics, FilterDiagnostics, Verdict
from jaxmals.estimation.checks.dead_time import has_dead_time
from jaxmals.estimation.checks.differing_rollouts import differ
from jaxmals.estimation.checks.finding import Finding, caution, listed, unchecked
from jaxmals.estimation.checks.graph import other_causes
from jaxmals.estimation.checks.input_timing import TELLING_CORRELATION, mistimed, mistimed_structure, timing_remark
from jaxmals.estimation.checks.joint_noise import is_nonlinear
from jaxmals.estimation.checks.known_entries import contradicts
from jaxmals.estimation.checks.order import try_more_states
from jaxmals.estimation.checks.outliers import has_outliers
from jaxmals.estimation.checks.resolution import unresolved
from jaxmals.estimation.core.lag_tests import NOTICEABLE_CORRELATION, RESIDUAL_LAGS, Correlations


def not_white(past: Correlations, other_inputs: Correlations, feedback: Any) -> Bool[Array, ""]:
    """Tell whether earlier residuals or other inputs predict the residuals, which spoils the tests that follow."""
    return past.coloured.any() | mistimed(other_inputs, feedback).any()


def cause_of_misfit(d: FilterDiagnostics, case: Case) -> str:
    """Word the likeliest reason why a model through the filter does not fit."""
    if mistimed_structure(d, case):
        return "The fault above may be the cause."
    if case.own_model:
        return "A wrong fixed value, a missing state or noise, drift, or a start that led to a local optimum does this."
    if d.noisy_gains is not None and d.noisy_gains.any():
        return "The sensors' gain noise may be the cause."
    if differ(d):
        cause = "The differences between the rollouts may be the cause, or a missing state or nonlinearity."
    else:
        cause = "A missing state, drift or nonlinearity does this."
    return cause + try_more_states(d, case)


def _cause_in_states(d: Diagnostics, case: Case) -> str:
    strongest = 0 if d.other_inputs is None else np.abs(d.other_inputs.correlation).max(initial=0)
    late = (timing_remark(d, case) and strongest > TELLING_CORRELATION) or has_dead_time(d)
    if late or has_outliers(d):
        return "The fault above may be the cause."
    if differ(d):
        return "The differences between the rollouts may be the cause, or sensor noise, a hidden state or nonlinearity."
    early = " So does an outlier among the first transitions." if case.method == "online" else ""
    return (
        "Sensor noise, a hidden state, drift or nonlinearity does this. jaxmals.fit_outputs (--outputs) allows for the "
        f"first two.{early}{'' if d.graph is None else other_causes(d.graph, case.additive)}"
    )


def _colour(d: AnyDiagnostics, states: Sequence[str]) -> str:
    past = d.past_residuals
    if past is None or (place := past.strongest(past.coloured)) is None:
        return ""
    lag, state, other = place
    what = "autocorrelation" if state == other else f"a correlation with {states[other]} of"
    bias = 0 if past.bias is None else np.where(past.significant, past.bias, 0).max()
    if differ(d):
        # The error bars are then wider than those that the bias is measured in.
        effect = "may bias the estimates beyond their intervals"
    else:
        harm = f"biases the estimates by about {bias:.3g} standard errors" if bias >= 1 else "distorts the errors"
        effect = f"{harm}, so the intervals do not hold"
    return (
        f"The residuals are not white: {states[state]} has {what} {past.correlation[place]:.2g} at lag "
        f"{RESIDUAL_LAGS[lag]}. That {effect}."
    )


class Whiteness(Check[Any]):
    name = "whiteness"

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        """A model through the filter has allowed for sensor noise, and is the best linear one of its order."""
        if d.kind != "states" or (past := d.past_residuals) is None:
            return None
        # An error of a sensor enters one residual, and the next with the other sign.
        own_last = diagonal(past.correlation[..., 0, :, :])
        if past.shift is None:
            moved = (diagonal(past.significant[..., 0, :, :]) & (own_last < -NOTICEABLE_CORRELATION)).any(-1)
        else:
            of_sensors = (diagonal(past.significant[..., 0, :, :]) & (own_last < 0)).any(-1)
            # For a plant that is not linear, or for units that differ, this may still be the best linear model.
            excused = (is_nonlinear(d) | differ(d)) & ~of_sensors
            moved = past.moves_estimate.any((-3, -2, -1)) & ~excused
        return moved & ~contradicts(d.known_scores)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        colour = _colour(d, case.channels.measured)
        if d.kind == "states":
            told = colour and not contradicts(d.known_scores)
            return _not_tested(d, case) + (caution(f"{colour} {_cause_in_states(d, case)}") if told else [])
        if case.for_simulation:
            return unchecked(
                "the residuals, which a model for the free run does not try to make white. Its error bars are rough, "
                "and it is biased under feedback."
            )
        return caution(f"{colour} {cause_of_misfit(d, case)}", colour and not unresolved(d).any())


def _not_tested(d: Diagnostics, case: Case) -> list[Finding]:
    if d.noiseless is None or not d.n_transitions:
        return []
    exact = listed(case.channels.measured, d.noiseless)
    return unchecked(f"the residuals of {exact}, which are no more than rounding error.", exact) + unchecked(
        "whiteness and the inputs' timing, as no transition follows on another.",
        not d.noiseless.all() and np.isnan(np.asarray(d.whiteness_pvalue)),
    )
