"""The check that the terms of the noise can be told apart."""

import numpy as np

from jaxmals.estimation.checks.check import OF_STATES, Case, Check, Diagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed


class NoiseRank(Check[Diagnostics]):
    name = "noise_rank"
    kinds = OF_STATES

    def fails(self, d: Diagnostics) -> Verdict:
        return d.noise.dependent.any(-1)

    def findings(self, d: Diagnostics, case: Case) -> list[Finding]:
        lost_dynamics = d.dynamics.dependent.any()
        # The terms of single transitions depend on each other if their channels do, which is told already.
        if not self.fails(d) or (lost_dynamics and case.method != "mals"):
            return []
        if case.method == "online":
            return caution(
                "The transitions that count do not tell the terms of the noise apart. A and B are not affected. Vary "
                "each input's size, subtract any level that dwarfs a channel's variation, or give directions."
            )
        rank = f"rank {d.noise.rank} of {len(d.noise.dependent)}"
        spared = "" if lost_dynamics else " A and B are not affected."
        on_A, on_B, additive = tied = np.zeros(3, bool) if d.confounded is None else d.confounded
        if on_B and additive and d.constant_size is not None and d.constant_size.any():
            return caution(
                f"The square of {listed(case.channels.inputs, d.constant_size)} is constant, as that of a ±1 signal "
                f"is, so noise on B and additive noise cannot be told apart ({rank}); only their sum is known.{spared} "
                "Vary the size of the input or, if the plant has no offset and no additive noise, pass additive=False "
                "(--no-additive)."
            )
        terms = listed(("the noise on A", "the noise on B", "the additive noise"), tied) or "the noise"
        if on_A and not on_B and case.directions is None:
            remedy = "The squares of the states vary too little. Excite the plant more or, far from zero, use float64."
        else:
            remedy = "Vary the size of each input over time, and remove repeated directions."
        return caution(f"Some terms of {terms} cannot be told apart ({rank}).{spared} {remedy}")
