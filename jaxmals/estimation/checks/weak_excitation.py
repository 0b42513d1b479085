"""The check that the channels vary independently enough for all entries to be known alike."""

from typing import Any

import numpy as np

from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check
from jaxmals.estimation.checks.finding import Finding, caution

# From this condition number on, some combination of the estimates is known a hundred times worse than the others.
_MOST_CONDITION = 100
# Neighbouring samples of any smooth input are alike, so lagged inputs may be ten times worse.
_MOST_LAGGED_CONDITION = 1000


def _moving_together(condition: Any, what: str, remedy: str) -> list[Finding]:
    """An infinite condition number is lost rank, which is a problem of its own."""
    return caution(
        f"Weak excitation: the {what} move almost together (condition number {condition:.3g}). {remedy}",
        _MOST_CONDITION < condition < np.inf,
    )


class WeakExcitation(Check[Any]):
    name = "weak_excitation"

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if case.method in ("mals", "online"):
            return []
        if d.kind == "states":
            remedy = "Vary the inputs independently of each other and of the state."
            return _moving_together(d.dynamics.condition, "channels", remedy)
        if d.inputs is None or d.lagged_inputs is None:
            return []
        together = _moving_together(d.inputs.condition, "inputs", "Vary them independently.")
        # A model of the user's own may need far fewer frequencies than a black box of its order.
        if together or case.own_model or d.inputs.dependent.any():
            return together
        return caution(
            f"Weak excitation: the inputs hold too few frequencies to show {case.n_states} states, as a single sine or "
            "a steady level does. The estimate leans on transients and noise, and its intervals can be too narrow. Add "
            "steps or noise to the inputs.",
            d.lagged_inputs.condition > _MOST_LAGGED_CONDITION,
        )
