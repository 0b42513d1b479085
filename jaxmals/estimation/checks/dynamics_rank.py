"""The check that the regressors determine A and B."""

from jaxmals.estimation.checks.check import OF_STATES, Case, Check, Diagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed


class DynamicsRank(Check[Diagnostics]):
    name = "dynamics_rank"
    kinds = OF_STATES

    def fails(self, d: Diagnostics) -> Verdict:
        return d.dynamics.dependent.any(-1)

    def findings(self, d: Diagnostics, case: Case) -> list[Finding]:
        if not self.fails(d):
            return []
        if case.method == "online":
            return caution(
                "The transitions that count do not determine A and B. There may be too few, or an input is constant "
                "or follows from the state. Add a random signal, and subtract any level that dwarfs a channel's "
                "variation."
            )
        dependent, names = d.dynamics.dependent, case.channels.all
        rank = f"rank {d.dynamics.rank} of {len(d.dynamics.singular_values)}"
        # MALS does not know which channels are constant.
        if d.constant is None:
            return caution(
                f"The means have {rank}, so A and B are not determined (channels: {listed(names, dependent)}). Either "
                "the inputs do not excite the plant, or it is uncontrollable, or it grows too fast for this precision. "
                "Give each input a mean that varies over time, or use jaxmals.fit."
            )
        idle, tied = dependent & d.constant, dependent & ~d.constant
        causes = caution(
            f"Constant channel: {listed(names, idle)}. Its effect cannot be identified ({rank}) and is reported as "
            "zero, or as part of the additive terms. No other entry is affected. Leave it out, or vary it.",
            idle.any(),
        ) + caution(
            f"Duplicated or linearly dependent channels: {listed(names, tied)}. Only their joint effect is identified "
            f"({rank}). No other entry is affected. Leave one out, or under feedback add excitation.",
            tied.any(),
        )
        return causes or caution(f"The regressors have {rank}. Record more varied data.")
