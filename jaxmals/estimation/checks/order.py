"""The check of the order of a black box, and the advice on it, which never points both ways in one summary."""

from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, OutputDiagnostics
from jaxmals.estimation.checks.few_samples import are_few
from jaxmals.estimation.checks.finding import Finding, caution, detail, note
from jaxmals.estimation.core.structure import FAR_WORSE


def _is_highest(d: OutputDiagnostics) -> bool:
    return d.order_scores is not None and bool(d.order_scores.argmin() == len(d.order_scores) - 1)


def _needs_more_states(d: AnyDiagnostics, case: Case) -> bool:
    """Misfit calls for more states, but only if there are samples enough for them."""
    if d.kind != "outputs" or are_few(d, case):
        return False
    coloured = not case.for_simulation and d.past_residuals.coloured.any()
    beaten = d.regression is not None and d.regression.beats(FAR_WORSE) and not d.at_rounding.any()
    return bool(coloured or beaten or _is_highest(d))


def try_more_states(d: AnyDiagnostics, case: Case) -> str:
    """Give the sentence that advises more states, if they would help."""
    if not _needs_more_states(d, case):
        return ""
    return " Try more states." if case.hidden else " Try hidden states, with n_states='auto' (--order auto)."


def or_fewer_states(d: AnyDiagnostics, case: Case) -> str:
    """Give the clause that advises fewer states, if they could help."""
    return ", or use fewer states" if case.allows_fewer_states and not _needs_more_states(d, case) else ""


class Order(Check[OutputDiagnostics]):
    name = "order"
    kinds = ("outputs",)

    def findings(self, d: OutputDiagnostics, case: Case) -> list[Finding]:
        if d.order_scores is None:
            return []
        scores = ", ".join(f"{order}: {score:,.1f}" for order, score in enumerate(d.order_scores, 1))
        return [
            *note(f"Order: {case.n_states}, chosen from the data."),
            *detail(f"Orders tried: by Schwarz's criterion, each one's score above the best is {scores}."),
            *caution(
                "The best order is the highest that could be tried, so the plant's may be higher.", _is_highest(d)
            ),
        ]
