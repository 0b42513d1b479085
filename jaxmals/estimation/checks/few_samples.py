"""The check that there are samples enough for the intervals to hold."""

from typing import Any

import numpy as np

from jaxmals._core.blocks import ceil_div
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, FilterDiagnostics
from jaxmals.estimation.checks.finding import Finding, caution

# Intervals hold from about this many samples for each unknown on (docs/accuracy.md).
_TRANSITIONS_PER_UNKNOWN, _OUTPUTS_PER_UNKNOWN = 20, 10


def are_few(d: FilterDiagnostics, case: Case) -> bool:
    """Tell whether a fit through the filter has fewer samples than its intervals need."""
    return bool(d.n_samples < _needed_samples(d, case))


def _needed_samples(d: FilterDiagnostics, case: Case) -> int:
    return ceil_div(_OUTPUTS_PER_UNKNOWN * int(d.n_unknowns), len(case.channels.measured))


def _unknowns_of_a_state(case: Case) -> int:
    assert case.entries is not None
    entries, additive = case.entries, 2 * case.additive
    if case.method == "fit_network":
        return 2 * int(np.count_nonzero(np.hstack([entries.A, entries.B]), axis=1).max()) + additive
    if entries._reduced is not None:
        return sum(entries.B.shape) + sum(block.shape[1] for block in entries._reduced) + additive
    return sum(entries.B.shape) + sum(map(len, entries._variances.values())) + additive


class FewSamples(Check[Any]):
    name = "few_samples"

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if case.method == "mals":
            return []
        if d.kind == "states":
            count, unit = d.n_transitions, " transitions"
            needed = _TRANSITIONS_PER_UNKNOWN * _unknowns_of_a_state(case)
            remedy = ", or give known directions" if case.directions is None else ""
        else:
            count, unit = d.n_samples, ""
            needed = _needed_samples(d, case)
            remedy = ", or use fewer states" if case.allows_fewer_states else ""
        if case.method == "online":
            return caution(f"Few transitions count, where about {needed} are needed.", count < needed)
        return caution(
            f"Too few samples for reliable intervals and checks: {count:.0f}{unit}, where about {needed} are needed. "
            f"Record more{remedy}.",
            count < needed,
        )
