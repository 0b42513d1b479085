"""The check of whether the noise depends on the state and the input, and the account of what came of that."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmals._core.records import Record
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Diagnostics, OutputDiagnostics, Verdict
from jaxmals.estimation.checks.differing_rollouts import differ
from jaxmals.estimation.checks.finding import Finding, caution, detail, note
from jaxmals.estimation.checks.free_run import MUCH_WORSE
from jaxmals.estimation.checks.input_timing import timing_remark
from jaxmals.estimation.checks.outliers import has_outliers

# Noise counts as multiplicative below this chance. It is an answer and no alarm, so it needs less evidence than one.
_NOISE_SIGNIFICANCE = 0.01
# Dependent residuals can fake a share of the variation in their size up to this.
_FAKED_SHARE = 0.05
# In nats for each value. Noise that gains this much moves the variance of the errors by about a third.
_LEAST_UNFITTED_GAIN = 0.025


class NoSearch(Record):
    """Why multiplicative noise was not searched for. If it was, both are zero.

    A score test may have `ruled_out` that it pays its price, or the model would have had `too_many_unknowns`, which is
    then their number.
    """

    ruled_out: Bool[Array, ""]
    too_many_unknowns: Int[Array, ""]


class MultiplicativeNoise(Check[Any]):
    name = "multiplicative_noise"
    kinds = ("states", "outputs")

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        """A black box fails if the data show strong multiplicative noise that is too large to be fitted."""
        if (
            d.kind != "outputs"
            or d.no_search is None
            or d.multiplicative_gain is None
            or d.multiplicative_price is None
        ):
            return None
        least = d.multiplicative_price + _LEAST_UNFITTED_GAIN * d.n_samples * d.at_rounding.shape[-1]
        return (d.no_search.too_many_unknowns > 0) & (d.multiplicative_gain > least)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if d.kind == "states":
            outcome = _outcome_of_test(d, case)
            return note(f"Multiplicative noise: {outcome}", outcome)
        assert d.kind == "outputs"
        return [
            *note(f"Multiplicative noise: {_decision(d)}"),
            *_price(d),
            *_unfitted(d),
            *note(
                "Leaner noise: a full covariance would have too many unknowns, so each entry of A and B was taken to "
                "vary independently. If they vary together, give directions (--directions).",
                d.lean_noise,
            ),
            *caution(
                "The multiplicative noise makes the model unstable in mean square. The bands of long forecasts "
                "explode, and perhaps no controller can hold it. For those uses, try multiplicative=False "
                "(--no-multiplicative).",
                d.multiplicative and d.multiplicative_explodes,
            ),
        ]


def _outcome_of_test(d: Diagnostics, case: Case) -> str:
    p = np.nan if d.multiplicative_pvalue is None else float(d.multiplicative_pvalue)
    if d.multiplicative_statistic is None or not np.isfinite(p):
        return ""
    figure = "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"
    if p >= _NOISE_SIGNIFICANCE:
        return f"no evidence that the noise depends on state or input ({figure}, not below {_NOISE_SIGNIFICANCE})."
    share = d.multiplicative_statistic / d.n_transitions
    size = f"state and input explain {share:.1%} of the variation in the residuals' size ({figure})."
    if differ(d):
        return f"inconclusive, as the rollouts differ: {size}"
    if d.past_residuals is not None and d.past_residuals.coloured.any():
        return f"{'inconclusive' if share < _FAKED_SHARE else 'likely'}, as the residuals are not white: {size}"
    if timing_remark(d, case):
        return f"inconclusive, as the residuals depend on other inputs: {size}"
    return f"inconclusive, as there are outliers: {size}" if has_outliers(d) else f"detected: {size}"


def _no_search(d: OutputDiagnostics) -> tuple[bool, int]:
    return (False, 0) if d.no_search is None else (bool(d.no_search.ruled_out), int(d.no_search.too_many_unknowns))


def _unfitted(d: OutputDiagnostics) -> list[Finding]:
    if d.multiplicative_gain is None or d.multiplicative_price is None:
        return []
    _, too_many = _no_search(d)
    if too_many:
        return caution(
            "The size of the innovations seems to follow the signals, so the bands and any controller may be off. To "
            "fit multiplicative noise, use fewer states or channels. To do without, pass multiplicative=False "
            "(--no-multiplicative).",
            d.multiplicative_gain > d.multiplicative_price,
        )
    return caution(
        "The data may have multiplicative noise that this model lacks, so the bands and any controller may be off.",
        np.isnan(d.multiplicative_gain),
    )


def _decision(d: OutputDiagnostics) -> str:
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


def _price(d: OutputDiagnostics) -> list[Finding]:
    if d.multiplicative_gain is None or np.isnan(d.multiplicative_gain):
        return []
    gain, price = max(float(d.multiplicative_gain), 0), d.multiplicative_price
    needed = "" if price is None else f", where its unknowns must earn {price:,.1f}"
    raises = "is forecast to raise" if any(_no_search(d)) else "raises"
    return detail(f"Evidence: multiplicative noise {raises} the log-likelihood by {gain:,.1f}{needed}.")
