"""The check that all numbers are finite."""

from typing import Any

from jaxmals.estimation.checks.check import ALL_KINDS, AnyDiagnostics, Case, Check, Verdict
from jaxmals.estimation.checks.finding import Finding, caution

_REMEDIES = {
    "mals": " If samples are missing (NaN), use jaxmals.fit.",
    "online": " Then start again from init().",
    "fit_model": " Or the model is not valid at its start.",
}


class NotFinite(Check[Any]):
    name = "not_finite"
    decisive_for = ALL_KINDS

    def fails(self, d: AnyDiagnostics) -> Verdict:
        return ~d.finite

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        return caution(
            "The data are not finite, or the computation overflowed. Remove infinite values; if the plant is unstable, "
            "shorten the horizon; and if the channels' units are extreme, rescale them."
            + _REMEDIES.get(case.method, ""),
            self.fails(d),
        )
