"""The check that each channel of a black box varies."""

from jaxmals.estimation.checks.check import Case, Check, OutputDiagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed


class ConstantChannels(Check[OutputDiagnostics]):
    name = "constant"
    kinds = ("outputs",)

    def fails(self, d: OutputDiagnostics) -> Verdict:
        return d.constant.any(-1)

    def findings(self, d: OutputDiagnostics, case: Case) -> list[Finding]:
        names = listed(case.channels.all, d.constant)
        return caution(f"Constant channel: {names}. Nothing can be learnt of it. Leave it out, or vary it.", names)
