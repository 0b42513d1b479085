"""The checks of an estimate from noisy outputs, in the order in which they are told."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmals._core.blocks import ceil_div
from jaxmals.estimation.checks import dependence, rank, recording, residuals, structure
from jaxmals.estimation.checks.finding import Channels, Finding, caution, detail, note, problem
from jaxmals.estimation.core.filter_diagnostics import MUCH_WORSE, FilterDiagnostics, FreeRunCheck, OutputDiagnostics
from jaxmals.model.directions import Directions


class Model(NamedTuple):
    """What was fitted. `with_D` marks the inputs that have feedthrough."""

    n_states: int
    hidden: bool
    focus: str
    directions: Directions | None
    delay: Sequence[int]
    with_D: Any


class _Advice(NamedTuple):
    """What each finding may say of the order. At most one has words, so that a summary never advises both ways."""

    more: str
    fewer: str


def findings(d: OutputDiagnostics, model: Model, channels: Channels) -> list[Finding]:
    needed = ceil_div(recording.OUTPUTS_PER_UNKNOWN * int(d.n_unknowns), len(channels.measured))
    highest = d.order_scores is not None and d.order_scores.argmin() == len(d.order_scores) - 1
    # Rounding that the model takes for noise makes it predict worse, for a reason that is told already.
    regression = None if d.at_rounding.any() else d.regression
    missing = structure.missing_structure(regression, model.delay, model.with_D, channels)
    coloured = model.focus == "prediction" and residuals.coloured_residuals(d.past_residuals, channels.measured)
    advice = _advice(model, bool(coloured or highest or structure.far_worse(regression)), d.n_samples < needed)

    found = []
    if d.order_scores is not None:
        scores = ", ".join(f"{order}: {score:,.1f}" for order, score in enumerate(d.order_scores, 1))
        found += note(f"Order: {model.n_states}, chosen from the data.")
        found += detail(f"Orders tried: by Schwarz's criterion, each one's score above the best is {scores}.")
    found += recording.outliers(d.outliers, channels) + _problems(d, channels, advice)
    if not d.finite:
        return found
    found += _of_noise(d) + _of_free_run(d.free_run) + structure.not_regressed(d.regression)
    found += structure.pure_feedback(d.regression, channels.inputs) + missing
    found += dependence.differing_rollouts(d.between_rollouts, channels, model.hidden, allowed_for=True)
    found += dependence.noisy_gains(d.noisy_gains, channels) + recording.coarse_steps(d.coarse, channels)
    cause = "The fault above may be the cause." if missing else _cause_of_misfit(d, advice)
    rounded = d.at_rounding & ~d.constant[: len(channels.measured)]
    found += of_innovations(d, rounded, model.focus, channels, bool(missing), cause)
    found += [] if missing else structure.better_regression(regression, channels.measured, cause)
    found += dependence.correlated_noise(d.cross_terms, model.directions, sensors=not model.hidden)
    if not d.constant.any():
        found += dependence.inseparable_terms(d.cross_terms, feedback=False, failed=d.undetermined)
    if together := recording.moving_together(d.inputs.condition, "inputs", "Vary them independently."):
        found += together
    elif not d.inputs.dependent.any():
        found += recording.few_frequencies(d.lagged_inputs.condition, model.n_states)
    found += recording.few_samples(d.n_samples, needed, "", advice.fewer)
    found += caution(
        "The multiplicative noise makes the model unstable in mean square. The bands of long forecasts explode, "
        "and perhaps no controller can hold it. For those uses, try multiplicative=False (--no-multiplicative).",
        d.multiplicative and d.multiplicative_explodes,
    )
    return found + caution("The best order is the highest that could be tried, so the plant's may be higher.", highest)


def dead_times(delay: Sequence[int], inputs: Sequence[str], sample_time: float | None) -> str:
    def told(count: int) -> str:
        return structure.steps(count) + (f" ({count * sample_time:g} units of time)" if sample_time and count else "")

    return ", ".join(f"{name} by {told(count)}" for name, count in zip(inputs, delay, strict=True))


def _advice(model: Model, misfit: bool, few_samples: Any) -> _Advice:
    """Misfit calls for more states, but only if there are samples enough for them."""
    if misfit and not few_samples:
        return _Advice(
            " Try more states." if model.hidden else " Try hidden states, with n_states='auto' (--order auto).", ""
        )
    return _Advice("", ", or use fewer states" * (model.hidden and model.n_states > 1))


def _problems(d: OutputDiagnostics, channels: Channels, advice: _Advice) -> list[Finding]:
    failed = d.failures()
    if failed["too_few"]:
        return problem(f"Too few samples: {d.n_samples:.0f} for {d.n_unknowns} unknowns. Record more{advice.fewer}.")
    found = rank.of_signals(d.constant, d.inputs.dependent, channels)
    if failed["not_finite"]:
        return found + recording.not_finite()
    if lost := recording.few_digits(d.few_digits, d.n_samples.dtype, channels):
        return found + lost
    found = found or problem(
        "The entries with an infinite standard error cannot be told apart. The others are not affected. An input of "
        "constant size, such as a ±1 signal, does this, and so does feedback without excitation.",
        failed["undetermined"],
    )
    return found + problem(
        f"No convergence: after {d.steps} steps the likelihood was still rising, with {d.last_step:.2g} standard "
        f"errors to go. Look for outliers{advice.fewer}.",
        failed["not_converged"],
    )


def of_innovations(
    d: FilterDiagnostics,
    rounded: Any,
    focus: str,
    channels: Channels,
    explained: bool,
    cause: str,
    own_model: bool = False,
) -> list[Finding]:
    """If a dead time or feedthrough has `explained` them, the inputs' timing is not told again."""
    if d.few_digits is not None and d.few_digits.any():
        return []
    found = recording.noise_at_rounding(rounded, channels)
    if focus == "simulation":
        return found + note(
            "Not checked: the residuals, which a model for the free run does not try to make white. Its error bars "
            "are rough, and it is biased under feedback."
        )
    if not found:
        any_feedback = np.ones(len(channels.inputs), bool)
        differ = d.between_rollouts is not None and d.between_rollouts.differ
        possible = residuals.despite_differences(d.other_inputs, differ)
        timing = residuals.input_timing(d.other_inputs, any_feedback, *channels, d.past_residuals, possible, own_model)
        colour = residuals.coloured_residuals(d.past_residuals, channels.measured, differ)
        found = caution(timing, timing and not explained) + caution(f"{colour} {cause}", colour)
    return (
        found
        if d.at_rounding.any() or explained
        else found + residuals.same_row(d.other_inputs, channels.inputs, own_model)
    )


def _cause_of_misfit(d: OutputDiagnostics, advice: _Advice) -> str:
    if d.noisy_gains is not None and d.noisy_gains.any():
        return "The sensors' gain noise may be the cause."
    if d.between_rollouts is not None and d.between_rollouts.differ:
        return (
            f"The differences between the rollouts may be the cause, or a missing state or nonlinearity.{advice.more}"
        )
    return f"A missing state, drift or nonlinearity does this.{advice.more}"


def _of_free_run(check: FreeRunCheck | None) -> list[Finding]:
    if check is None:
        return []
    tried = f"{check.ratio:.3g} times the one-step model's error on the last third of the data, after a fit to the rest"
    if check.passed:
        return note(f"Free run: it has {tried}.")
    fault = "a growing mode that the one-step model lacks" if check.grows else tried
    return note(f"Free run: the one-step model's dynamics were kept. Those that fit the free run best have {fault}.")


def _of_noise(d: OutputDiagnostics) -> list[Finding]:
    found = note(f"Multiplicative noise: {_noise_decision(d)}") + _price_of_noise(d)
    found += _of_unfitted_noise(d)
    found += note(
        "Leaner noise: a full covariance would have too many unknowns, so each entry of A and B was taken to vary "
        "independently. If they vary together, give directions (--directions).",
        d.lean_noise,
    )
    return found + of_bias(d, d.multiplicative or d.bias_removed > 0)


def _of_unfitted_noise(d: OutputDiagnostics) -> list[Finding]:
    if d.multiplicative_gain is None or d.multiplicative_price is None:
        return []
    _, too_many = _no_search(d)
    if too_many:
        return caution(
            "The size of the innovations seems to follow the signals, so the bands and any controller may be off. "
            "To fit multiplicative noise, use fewer states or channels.",
            d.multiplicative_gain > d.multiplicative_price,
        )
    return caution(
        "The data may have multiplicative noise that this model lacks, so the bands and any controller may be off.",
        np.isnan(d.multiplicative_gain),
    )


def of_bias(d: FilterDiagnostics, removed: Any) -> list[Finding]:
    if d.bias_remains:
        return note(
            "Bias: with both multiplicative and sensor noise the filter is approximate. A bias remains that the error "
            "bars leave out; it grows with the sensor noise, and mainly affects the noise terms."
        )
    return note(
        f"Bias: the filter's own, {d.bias_removed:.2g} standard errors in all, was removed by simulation. Some "
        "remains, beside the error bars, if the noise is far from Gaussian.",
        removed,
    )


def _no_search(d: OutputDiagnostics) -> tuple[bool, int]:
    return (False, 0) if d.no_search is None else (bool(d.no_search.ruled_out), int(d.no_search.too_many_unknowns))


def _noise_decision(d: OutputDiagnostics) -> str:
    if d.multiplicative_gain is None:
        return "left out, as asked."
    ruled_out, too_many = _no_search(d)
    if too_many and not ruled_out:
        tried = "Only a score test was made." if np.isfinite(d.multiplicative_gain) else "It was not tested either."
        return f"not fitted, as the model would have {too_many:,} unknowns, too many for a search. {tried}"
    if np.isnan(d.multiplicative_gain):
        return "not fitted, as the filter overflowed from every start."
    if ruled_out:
        return "left out, as the data do not support it: a score test finds too little to be worth a search."
    ratio = 1 if d.multiplicative_harm is None else d.multiplicative_harm
    harm = f"makes the error of a free run {ratio:.3g} times as large"
    aside = f" It {harm}: for that use, try focus='simulation' (--focus simulation)." * bool(ratio > MUCH_WORSE)
    if d.multiplicative_price is None:
        return f"kept, as asked.{aside}"
    if not d.multiplicative and d.multiplicative_gain > d.multiplicative_price:
        spoils = f"{harm}, and gains too little in most of the data, as when it takes up misfit"
        if d.multiplicative_explodes:
            spoils = "would make the variance of a forecast grow without bound, as a sensor's bursts or coarse steps do"
        return f"left out. It fits the next step better, but {spoils}. multiplicative=True (--multiplicative) keeps it."
    return f"kept, as the data support it.{aside}" if d.multiplicative else "left out, as the data do not support it."


def _price_of_noise(d: OutputDiagnostics) -> list[Finding]:
    if d.multiplicative_gain is None or np.isnan(d.multiplicative_gain):
        return []
    gain, price = max(float(d.multiplicative_gain), 0), d.multiplicative_price
    needed = "" if price is None else f", where its unknowns must earn {price:,.1f}"
    raises = "is forecast to raise" if any(_no_search(d)) else "raises"
    return detail(f"Evidence: multiplicative noise {raises} the log-likelihood by {gain:,.1f}{needed}.")
