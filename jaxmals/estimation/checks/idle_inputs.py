"""The check that each input has an effect."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals.estimation.checks.check import OF_STATES, Case, Check, Diagnostics
from jaxmals.estimation.checks.dead_time import has_dead_time
from jaxmals.estimation.checks.differing_rollouts import differ
from jaxmals.estimation.checks.finding import Finding, caution, listed
from jaxmals.estimation.checks.input_timing import timing_remark
from jaxmals.estimation.checks.known_entries import contradicts

# In standard errors: an entry of B nearer to zero than this shows no effect.
_CLEAR_OF_ZERO = 3


def idle_inputs(B: Float[Array, "n m"], errors: Float[Array, "n m"], known_scores: Array | None) -> Bool[Any, " m"]:
    """Mark the inputs that have some entry of B to estimate, and none that stands clear of zero."""
    estimated = known_scores is None or np.isnan(known_scores[:, len(B) :]).any(0)
    return estimated & np.all((np.abs(B) <= _CLEAR_OF_ZERO * errors) & np.isfinite(errors), axis=0)


class IdleInputs(Check[Diagnostics]):
    name = "idle_inputs"
    kinds = OF_STATES

    def findings(self, d: Diagnostics, case: Case) -> list[Finding]:
        if case.entries is None or case.errors is None or case.method == "mals":
            return []
        if has_dead_time(d) or timing_remark(d, case) or differ(d) or contradicts(d.known_scores):
            return []
        names = listed(case.channels.inputs, idle_inputs(case.entries.B, case.errors.B, d.known_scores))
        return caution(
            f"No effect of {names} can be detected. If it should have one, check that its rows line up with the "
            "states', and that the trials outlast its dead time.",
            names,
        )
