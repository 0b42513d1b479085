"""The account of the bias that the filter has under both multiplicative and sensor noise."""

from jaxmals.estimation.checks.check import THROUGH_FILTER, Case, Check, FilterDiagnostics
from jaxmals.estimation.checks.finding import Finding, note


class FilterBias(Check[FilterDiagnostics]):
    name = "filter_bias"
    kinds = THROUGH_FILTER

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        if d.bias_remains:
            return note(
                "Bias: with both multiplicative and sensor noise the filter is approximate. A bias remains that the "
                "error bars leave out; it grows with the sensor noise, and mainly affects the noise terms."
            )
        return note(
            f"Bias: the filter's own, {d.bias_removed:.2g} standard errors in all, was removed by simulation. Some "
            "remains, beside the error bars, if the noise is far from Gaussian.",
            d.bias_removed > 0,
        )
