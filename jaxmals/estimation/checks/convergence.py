"""The check that the search came to rest."""

from typing import Any

from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Diagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution
from jaxmals.estimation.checks.order import or_fewer_states

# A last step of more standard errors than this has not settled.
_SETTLED_STEP = 1
# The first refinements of `fit` make large steps by right. Every iterate is a consistent estimate, so stopping early on
# request is no failure. After enough of them it is.
_FIRST_REFINEMENTS, _ENOUGH_REFINEMENTS = 2, 10


class Convergence(Check[Any]):
    name = "not_converged"

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        if d.kind != "states":
            return ~(d.settled & (d.last_step <= _SETTLED_STEP))
        if d.refinements is None or d.last_step is None:
            return None
        return (d.refinements >= _ENOUGH_REFINEMENTS) & (d.last_step > _SETTLED_STEP)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if d.kind == "states":
            return self._of_refinements(d)
        if case.own_model:
            return caution(
                f"No convergence: after {d.steps} steps there were still {d.last_step:.2g} standard errors to go. If "
                "the best fit lies beyond the valid models, choose parameters for which all are valid, such as a "
                "covariance's factor. Otherwise start nearer, or look for outliers.",
                self.fails(d),
            )
        return caution(
            f"No convergence: after {d.steps} steps the likelihood was still rising, with {d.last_step:.2g} standard "
            f"errors to go. Look for outliers{or_fewer_states(d, case)}.",
            self.fails(d),
        )

    def _of_refinements(self, d: Diagnostics) -> list[Finding]:
        if d.refinements is None or d.last_step is None:
            return []
        moved = f"still moved the estimate by {d.last_step:.2g} standard errors"
        if self.fails(d):
            return caution(
                f"No convergence: refinement {d.refinements} {moved}. Allow more refinements, and look for outliers."
            )
        return caution(
            f"Not settled: refinement {d.refinements}, the last allowed, {moved}, so these may be far off. Look for "
            "outliers, or ask for more refinements.",
            d.last_step > _SETTLED_STEP and d.refinements > _FIRST_REFINEMENTS and d.verdict(),
        )
