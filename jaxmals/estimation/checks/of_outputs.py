"""The checks of an estimate from noisy outputs, in the order in which they are told."""

from typing import Any

import numpy as np

from jaxmals._core.blocks import ceil_div
from jaxmals.estimation.checks import dependence, rank, recording, residuals
from jaxmals.estimation.checks.finding import Channels, Finding, caution, note, problem
from jaxmals.estimation.results.diagnostics import OutputDiagnostics
from jaxmals.model.directions import Directions


def findings(
    d: OutputDiagnostics, n_states: int, hidden: bool, focus: str, directions: Directions | None, channels: Channels
) -> list[Finding]:
    found = []
    if d.order_scores is not None:
        scores = ", ".join(f"{order}: {score:,.1f}" for order, score in enumerate(d.order_scores, 1))
        found += note(f"Order: {n_states}, by Schwarz's criterion. Each order's score above the best is {scores}.")
    found += recording.outliers(d.outliers, channels) + _problems(d, channels)
    if not d.finite:
        return found
    found += _of_noise(d) + dependence.differing_rollouts(d.between_rollouts, channels, hidden, allowed_for=True)
    found += dependence.noisy_gains(d.noisy_gains, channels) + _of_innovations(d, hidden, focus, channels)
    found += dependence.correlated_noise(d.cross_terms, directions, sensors=not hidden)
    if not d.constant.any():
        found += dependence.inseparable_terms(d.cross_terms, feedback=False, failed=d.undetermined)
    if together := recording.moving_together(d.inputs.condition, "inputs", "Vary them independently."):
        found += together
    elif not d.inputs.dependent.any():
        found += recording.few_frequencies(d.lagged_inputs.condition, n_states)
    needed = ceil_div(recording.OUTPUTS_PER_UNKNOWN * int(d.n_unknowns), len(channels.measured))
    found += recording.few_samples(d.n_samples, needed, "", ", or use fewer states")
    found += caution(
        "The multiplicative noise makes the model unstable in mean square. The bands of long forecasts explode, "
        "and perhaps no controller can hold it. For those uses, try multiplicative=False (--no-multiplicative).",
        d.multiplicative and d.multiplicative_explodes,
    )
    highest = d.order_scores is not None and d.order_scores.argmin() == len(d.order_scores) - 1
    return found + caution("The best order is the highest that could be tried, so the plant's may be higher.", highest)


def _problems(d: OutputDiagnostics, channels: Channels) -> list[Finding]:
    failed, single = d.failures(), d.n_samples.dtype == np.float32
    if failed["too_few"]:
        counts = f"{d.n_samples:.0f} for {d.n_unknowns} unknowns"
        return problem(f"Too few samples: {counts}. Record more, or use fewer states.")
    found = rank.of_signals(d.constant, d.inputs.dependent, channels)
    if failed["not_finite"]:
        return found + recording.not_finite()
    found = found or problem(
        "The entries with an infinite standard error cannot be told apart; the others stand. An input of constant "
        "size, such as a ±1 signal, does this, and so does feedback without excitation."
        + " In float32 so do very precise sensors: try float64 first."
        * single,
        failed["undetermined"],
    )
    return found + problem(
        f"No convergence: after {d.steps} steps the likelihood was still rising, with {d.last_step:.2g} standard "
        f"errors to go. Try fewer states, look for outliers{', or use float64' * single}.",
        failed["not_converged"],
    )


def _of_innovations(d: OutputDiagnostics, hidden: bool, focus: str, channels: Channels) -> list[Finding]:
    rounded = d.at_rounding & ~d.constant[: len(channels.measured)]
    found = recording.noise_at_rounding(rounded, d.n_samples.dtype, channels)
    if focus == "simulation":
        return found + note(
            "Not checked: the residuals, which a model for the free run does not try to make white. Its error bars "
            "are rough, and it is biased under feedback."
        )
    if not found:
        any_feedback = np.ones(len(channels.inputs), bool)
        differ = d.between_rollouts is not None and d.between_rollouts.differ
        possible = residuals.despite_differences(d.other_inputs, differ)
        timing = residuals.input_timing(d.other_inputs, any_feedback, *channels, d.past_residuals, possible)
        colour = residuals.coloured_residuals(d.past_residuals, channels.measured, differ)
        found = caution(timing, timing) + caution(f"{colour} {_cause_of_colour(d, differ, hidden)}", colour)
    return found if d.at_rounding.any() else found + residuals.same_row(d.other_inputs, channels.inputs)


def _cause_of_colour(d: OutputDiagnostics, rollouts_differ: Any, hidden: bool) -> str:
    if d.noisy_gains is not None and d.noisy_gains.any():
        return "The sensors' gain noise may be the cause."
    remedy = "Try more states." if hidden else "Try hidden states, with n_states='auto' (--order auto)."
    if rollouts_differ:
        return f"The differences between the rollouts may be the cause, or a missing state or nonlinearity. {remedy}"
    return f"A missing state, drift or nonlinearity does this. {remedy}"


def _of_noise(d: OutputDiagnostics) -> list[Finding]:
    found = note(f"Multiplicative noise: {_noise_decision(d)}")
    if d.bias_remains:
        return found + note(
            "Bias: with both multiplicative and sensor noise the filter is approximate. A bias remains that the error "
            "bars leave out; it grows with the sensor noise, and mainly affects the noise terms."
        )
    return found + note(
        f"Bias: the filter's own, {d.bias_removed:.2g} standard errors in all, was removed by simulation. Some "
        "remains, beside the error bars, if the noise is far from Gaussian.",
        d.multiplicative or d.bias_removed > 0,
    )


def _noise_decision(d: OutputDiagnostics) -> str:
    if d.multiplicative_gain is None:
        return "left out, as asked."
    gain = f"raises the log-likelihood by {max(float(d.multiplicative_gain), 0):,.1f}"
    if d.multiplicative_price is None:
        return f"kept, as asked. It {gain}."
    if not d.multiplicative and d.multiplicative_gain > d.multiplicative_price:
        return (
            f"left out. It {gain}, but would make the variance of a forecast grow without bound, as bursts or coarse "
            "steps of a sensor do. multiplicative=True (--multiplicative) keeps it."
        )
    verdict = "kept. It" if d.multiplicative else "left out, as the data do not support it. It only"
    return f"{verdict} {gain}, where its unknowns must earn {d.multiplicative_price:,.1f}."
