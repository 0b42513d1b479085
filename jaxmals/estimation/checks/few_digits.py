"""The check that rounding has not distorted the noise."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from jaxmals.estimation.checks.check import THROUGH_FILTER, AnyDiagnostics, Case, Check, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed


def _distorted(d: AnyDiagnostics) -> Bool[Array, "*batch p"] | None:
    return d.coarse if d.kind == "states" else d.few_digits


class FewDigits(Check[Any]):
    name = "few_digits"
    decisive_for = THROUGH_FILTER

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        distorted = _distorted(d)
        return None if distorted is None else distorted.any(-1)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if not self.fails(d):
            return []
        dtype = d.n_rollouts.dtype
        wider = ", or turn on JAX's 64-bit mode before the data are read" if dtype == np.float32 else ""
        return caution(
            f"Too few digits: {listed(case.channels.measured, _distorted(d))} has so little noise beside its values "
            f"that rounding to {dtype} distorts it. Subtract any level{wider}."
        )
