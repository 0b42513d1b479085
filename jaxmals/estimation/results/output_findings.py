"""The diagnostics of a fit to outputs in words."""

import numpy as np

from jaxmals.estimation.results import check_wording
from jaxmals.estimation.results.check_wording import listed
from jaxmals.estimation.results.diagnostics import INPUT_LAGS
from jaxmals.estimation.results.findings import MOST_CONDITION, NOT_FINITE
from jaxmals.estimation.results.output_entries import OutputEstimateData
from jaxmals.model.rollouts import channel_names

_SAMPLES_PER_UNKNOWN = 10
_MOST_LAGGED_CONDITION = 1000


def channel_labels(estimate: OutputEstimateData) -> tuple[tuple[str, ...], tuple[str, ...]]:
    p, m = estimate.D.shape
    return channel_names(estimate.output_names, "y", p), channel_names(estimate.input_names, "u", m)


def problems(estimate: OutputEstimateData) -> list[str]:
    """Why `.ok` is false."""
    d, (outputs, inputs) = estimate.diagnostics, channel_labels(estimate)
    failed, found = {name for name, flag in d.failures().items() if flag}, []
    if "too_few" in failed:
        return [f"Too few samples: {d.n_samples:.0f} for {d.n_unknowns} unknowns. Record more, or use fewer states."]
    if "constant" in failed:
        found.append(
            f"Constant channel: {listed(outputs + inputs, d.constant)}. Nothing can be learnt of it. Leave it out, or "
            "vary it."
        )
    if (tied := np.asarray(d.inputs.dependent) & ~np.asarray(d.constant[len(outputs) :])).any():
        found.append(
            f"Duplicated or linearly dependent inputs: {listed(inputs, tied)}. Only their joint effect is identified. "
            "Leave one out."
        )
    if "not_finite" in failed:
        return [*found, NOT_FINITE]
    single = estimate.A.dtype == np.float32
    if "undetermined" in failed and not found:
        causes = "An input of constant size, such as a ±1 signal, does this, and so does feedback without excitation."
        precision = " In float32 so do very precise sensors: try float64 first." * single
        found.append(
            f"The entries with an infinite standard error cannot be told apart; the others stand. {causes}{precision}"
        )
    if "not_converged" in failed:
        precision = ", or use float64" * single
        found.append(
            f"No convergence: after {d.steps} steps the likelihood was still rising, with {d.last_step:.2g} standard "
            f"errors to go. Try fewer states, look for outliers{precision}."
        )
    return found


def cautions(estimate: OutputEstimateData) -> list[str]:
    """Doubts about the assumptions, which leave `.ok` true."""
    d, (outputs, inputs) = estimate.diagnostics, channel_labels(estimate)
    found = check_wording.outlier_cautions(d.outliers, outputs + inputs)
    if not d.finite:
        return found
    if (rounded := np.asarray(d.at_rounding) & ~np.asarray(d.constant[: len(outputs)])).any():
        remedy = " Use float64." * (estimate.A.dtype == np.float32)
        found.append(
            f"The noise of {listed(outputs, rounded)} is too small for {estimate.A.dtype}. It is overstated, with the "
            f"bands of any prediction, and the residuals are not checked.{remedy}"
        )
    elif estimate.focus == "prediction":
        if timing := check_wording.input_timing(
            d.other_inputs, np.ones(len(inputs), bool), outputs, inputs, d.past_residuals
        ):
            found.append(timing)
        if colour := check_wording.coloured_residuals(d.past_residuals, outputs):
            remedy = (
                "Try more states." if estimate.hidden else "Try hidden states, with n_states='auto' (--order auto)."
            )
            found.append(f"{colour} A missing state or nonlinearity does this. {remedy}")
    if MOST_CONDITION < d.inputs.condition < np.inf:
        found.append(
            f"Weak excitation: the inputs move almost together (condition number {d.inputs.condition:.3g}). Vary them "
            "independently."
        )
    elif d.lagged_inputs.condition > _MOST_LAGGED_CONDITION and not d.inputs.dependent.any():
        found.append(
            f"Weak excitation: the inputs hold too few frequencies to show {len(estimate.A)} states, as a single sine "
            "or a steady level does. The estimate leans on transients and noise, and its intervals can be too narrow. "
            "Add steps or noise to the inputs."
        )
    if d.n_samples * len(outputs) < (needed := _SAMPLES_PER_UNKNOWN * d.n_unknowns):
        found.append(
            f"Too few samples for reliable intervals and checks: {d.n_samples:.0f}, where about "
            f"{needed // len(outputs)} are needed. Record more, or use fewer states."
        )
    if d.multiplicative and d.multiplicative_explodes:
        found.append(
            "The multiplicative noise makes the model unstable in mean square. The bands of long forecasts explode, "
            "and perhaps no controller can hold it. For those uses, try multiplicative=False (--no-multiplicative)."
        )
    if d.order_scores is not None and d.order_scores.argmin() == len(d.order_scores) - 1:
        found.append("The best order is the highest that could be tried, so the plant's may be higher.")
    return found


def notes(estimate: OutputEstimateData) -> list[str]:
    """What was decided, what was left out, and the checks that could not be made."""
    d, (outputs, inputs), found = estimate.diagnostics, channel_labels(estimate), []
    if d.order_scores is not None:
        scores = ", ".join(f"{order}: {score:,.1f}" for order, score in enumerate(d.order_scores, 1))
        found.append(
            f"Order: {len(estimate.A)}, by Schwarz's criterion. Each order's score above the best is {scores}."
        )
    found += check_wording.outlier_notes(d.outliers, outputs + inputs)
    if not d.finite:
        return found
    found.append(f"Multiplicative noise: {_noise_decision(estimate)}")
    if d.bias_remains:
        found.append(
            "Bias: with both multiplicative and sensor noise the filter is approximate. A bias remains that the error "
            "bars leave out; it grows with the sensor noise, and mainly affects the noise terms."
        )
    elif d.multiplicative:
        found.append(
            f"Bias: the filter's own, {d.bias_removed:.2g} standard errors in all, was removed by simulation. Some "
            "remains, beside the error bars, if the noise is far from Gaussian."
        )
    following = np.asarray(d.other_inputs.pvalues)[INPUT_LAGS.index(-1)].min(0, initial=1) < check_wording.SIGNIFICANCE
    if estimate.focus == "simulation":
        found.append(
            "Not checked: the residuals, which a model for the free run does not try to make white. Its error bars "
            "are rough, and it is biased under feedback."
        )
    elif following.any() and not d.at_rounding.any():
        found.append(
            f"Not checked: why {listed(inputs, following)} and the outputs of the same row move together. Under "
            "feedback that is as it should be; otherwise try feedthrough=True (--feedthrough)."
        )
    return found


def _noise_decision(estimate: OutputEstimateData) -> str:
    d = estimate.diagnostics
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


def failure_message(estimate: OutputEstimateData) -> str:
    outputs, inputs = channel_labels(estimate)
    outliers = check_wording.outlier_cautions(estimate.diagnostics.outliers, outputs + inputs)
    return " ".join(["The fit_outputs estimate is not ok.", *problems(estimate), *outliers])
