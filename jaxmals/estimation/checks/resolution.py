"""The check that the sensors resolve their own noise."""

from jaxtyping import Array, Bool

from jaxmals.estimation.checks.check import THROUGH_FILTER, Case, Check, FilterDiagnostics
from jaxmals.estimation.checks.finding import Finding, caution, listed


def unresolved(d: FilterDiagnostics) -> Bool[Array, " p"]:
    """Mark the sensors whose noise is too small to resolve. A constant one has a problem of its own."""
    return d.at_rounding & ~d.constant[: len(d.at_rounding)] if d.kind == "outputs" else d.at_rounding


class Resolution(Check[FilterDiagnostics]):
    name = "resolution"
    kinds = THROUGH_FILTER

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        coarse = "" if d.coarse is None else listed(case.channels.measured, d.coarse)
        faint = listed(case.channels.measured, unresolved(d))
        return caution(
            f"Coarse steps: {coarse} is read in steps that are larger than its noise. The rounding error then stays "
            "the same while the signal rests, so the intervals can be too narrow. Use larger or more varied inputs.",
            coarse,
        ) + caution(
            f"The noise of {faint} is too small to resolve: a few millionths of its spread, or none. It is overstated, "
            "with the bands of any prediction, and the residuals are not checked.",
            faint,
        )
