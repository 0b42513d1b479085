"""The check that no input of a black box follows from the others."""

from jaxmals.estimation.checks.check import Case, Check, OutputDiagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed


class DependentInputs(Check[OutputDiagnostics]):
    name = "dependent_inputs"
    kinds = ("outputs",)

    def fails(self, d: OutputDiagnostics) -> Verdict:
        return d.inputs.dependent.any(-1)

    def findings(self, d: OutputDiagnostics, case: Case) -> list[Finding]:
        # A constant input has a problem of its own.
        names = listed(case.channels.inputs, d.inputs.dependent & ~d.constant[len(case.channels.measured) :])
        return caution(
            f"Duplicated or linearly dependent inputs: {names}. Only their joint effect is identified. Leave one out.",
            names,
        )
