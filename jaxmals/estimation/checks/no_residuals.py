"""The check that there are more samples than unknowns."""

from typing import Any

from jaxmals.estimation.checks.check import ALL_KINDS, AnyDiagnostics, Case, Check, Verdict
from jaxmals.estimation.checks.finding import Finding, caution
from jaxmals.estimation.checks.order import or_fewer_states


class NoResiduals(Check[Any]):
    name = "too_few"
    decisive_for = ALL_KINDS

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        if d.kind != "states":
            return d.n_samples * d.past_residuals.score.shape[-1] <= d.n_unknowns
        return None if d.refinements is None else d.finite & (d.n_transitions <= d.dynamics.rank + 1)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if not self.fails(d):
            return []
        if d.kind == "states":
            return caution(
                f"Too few samples: {d.n_transitions:.0f} complete transitions leave no residuals. Record more."
            )
        unknowns = "parameters" if case.own_model else "unknowns"
        return caution(
            f"Too few samples: {d.n_samples:.0f} for {d.n_unknowns} {unknowns}. Record more{or_fewer_states(d, case)}."
        )
