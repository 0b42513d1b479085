"""The check that a fit through the filter has no infinite standard error."""

from jaxmals.estimation.checks.check import THROUGH_FILTER, Case, Check, FilterDiagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution


class Undetermined(Check[FilterDiagnostics]):
    name = "undetermined"
    kinds = THROUGH_FILTER

    def fails(self, d: FilterDiagnostics) -> Verdict:
        return d.undetermined

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        if not d.undetermined:
            return []
        if case.own_model:
            return caution(
                f"The data do not determine {case.undetermined}. Either only a combination of them acts on the "
                "outputs, or the search has ended where one has no effect, as at a deviation of zero or an endless "
                "time constant. If the values make no sense, start elsewhere. Otherwise fix one of them, give it a "
                "prior with penalty=, or excite the plant more."
            )
        failed = d.failures()
        return caution(
            "The entries with an infinite standard error cannot be told apart. The others are not affected. An input "
            "of constant size, such as a ±1 signal, does this, and so does feedback without excitation.",
            not (failed["constant"] or failed["dependent_inputs"]),
        )
