"""The check that the outputs do not move rows before the input that moves them, as when a logger's clock is off."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.text import counted
from jaxmals.estimation.checks.check import ALL_KINDS, AnyDiagnostics, Case, Check, Evidence, Verdict
from jaxmals.estimation.checks.finding import Finding, caution
from jaxmals.estimation.core.lag_tests import at_all_lags
from jaxmals.estimation.core.structure import moved_down, structure_of
from jaxmals.estimation.core.subsamples import some_rollouts
from jaxmals.filtering.kalman import Row, more_to_come
from jaxmals.filtering.signals import rows_of

# Clocks are seldom off by more rows than this.
_MOST_ROWS = 16
# An input that is logged late accounts for much of the outputs' changes, which so many transitions show.
_LEAST_CORRELATION, _TRANSITIONS = 0.3, 2**12


def _rows_late(block: Row) -> Int[np.ndarray, " m"]:
    """Give the rows by which each input is logged late, if those are two or more. One row is feedthrough."""
    measured = np.asarray(block.measured)
    changes = np.diff(block.outputs, axis=0, prepend=np.nan) * (measured & np.roll(measured, 1, axis=0))
    driving = np.asarray(more_to_come(block))
    inputs = block.inputs - np.sum(block.inputs * driving[:, None], (0, 2), keepdims=True) / max(driving.sum(), 1)
    # With the changes moved down, a lag of fewer rows than that is a lead.
    reach = min(_MOST_ROWS, len(changes) // 2)
    earlier: Any = np.pad(np.nan_to_num(changes), [(reach, 0), (0, 0), (0, 0)])
    padded: Any = (np.pad(part, [(0, reach)] + [(0, 0)] * (part.ndim - 1)) for part in (inputs, driving))
    lagged, _ = at_all_lags(earlier, *padded)
    sizes = np.where(lagged.significant, np.abs(lagged.correlation), 0).max(1)
    leads = np.where(sizes.max(0) > _LEAST_CORRELATION, np.maximum(reach - sizes.argmax(0), 0), 0)
    # A controller that reacts late also runs behind the outputs. Once they share a row, the regression can tell.
    if not leads.any() or (structure := structure_of(moved_down(block, -leads))) is None:
        return np.zeros(len(leads), np.int32)
    return np.where((leads > 0) & structure.direct, leads + 1, 0).astype(np.int32)


class LateLogging(Check[Any]):
    name = "late_logging"
    decisive_for = ALL_KINDS

    class Figures(NamedTuple):
        """The `rows` by which each input is logged late, or zero. A trace has no regression, and finds none."""

        rows: Int[Any, " m"]

    def measure(self, d: AnyDiagnostics, evidence: Evidence) -> Figures | None:
        rollouts = evidence.rollouts
        if not (m := rollouts.inputs.shape[2]):
            return None
        if not on_numpy():
            return self.Figures(xp.zeros(m, np.int32))
        part = some_rollouts(rollouts, max(_TRANSITIONS // rollouts.horizon, 1), _TRANSITIONS)
        return self.Figures(_rows_late(rows_of(part, feedthrough=False, lacks_inputs=True)))

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        figures = self.figures(d)
        return None if figures is None else (figures.rows > 0).any(-1)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if not self.fails(d):
            return []
        rows = self.figures(d).rows
        k = int(rows.argmax())
        return caution(
            f"The outputs move before {case.channels.inputs[k]} does, so it seems to be logged "
            f"{counted(rows[k], 'row')} late. Move it up by so many: a row's input must drive the step to the next row."
        )
