"""The check that no input follows from the outputs alone."""

from jaxmals.estimation.checks.check import THROUGH_FILTER, Case, Check, FilterDiagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed


class PureFeedback(Check[FilterDiagnostics]):
    name = "pure_feedback"
    kinds = THROUGH_FILTER

    def fails(self, d: FilterDiagnostics) -> Verdict | None:
        # The structure of the user's own model may tell the plant from its controller.
        return None if d.regression is None or d.kind == "model" else d.regression.pure_feedback.any(-1)

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        names = "" if d.regression is None else listed(case.channels.inputs, d.regression.pure_feedback)
        return caution(
            f"Pure feedback: {names} follows from the outputs, as in a loop at a fixed set point. Such data cannot "
            "tell the plant from its controller and its disturbances, so the estimate and its intervals may be far "
            "off. Move the set point, or add a signal to the input.",
            names,
        )
