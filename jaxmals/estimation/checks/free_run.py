"""The check that a model for simulation can run from the inputs alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import at_once, xp
from jaxmals._core.linalg import matmul, safe_divide, safe_sqrt
from jaxmals._core.loops import scan
from jaxmals._core.records import Record
from jaxmals.estimation.checks.check import THROUGH_FILTER, Case, Check, Evidence, FilterDiagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, note
from jaxmals.filtering.kalman import FilterModel, Row, more_to_come, outputs_of
from jaxmals.filtering.prediction import warm_up_rows

# Up to this ratio of their errors in a free run, two models run equally well. From the second on, one runs much worse.
HARMLESS_RATIO, MUCH_WORSE = 1.02, 1.1
# In spreads of the signal. A model that merely misses a drift is off by one or two.
_MOST_ERROR = 5

Rows = Bool[Array, "time #lanes"]


class FreeRunCheck(Record):
    """The dynamics that fit the free run best, against the one-step model's.

    They may have a mode that `grows` faster. On rows that neither was fitted to, they have `ratio` times its error.
    """

    grows: Bool[Array, ""]
    ratio: Float[Array, ""]

    @property
    def passed(self) -> Bool[Array, ""]:
        """If not, the estimate has the one-step model's dynamics."""
        return ~self.grows & (self.ratio < MUCH_WORSE)


@at_once()
def squared_errors(
    model: FilterModel,
    filtered: Float[Array, "time n lanes"],
    block: Row,
    seen: Rows,
    judged: Bool[Array, "time p lanes"],
) -> Float[Array, " p"]:
    """Sum the squared errors of a run that has the `filtered` state in the rows that are `seen`, and else runs free."""

    def step(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        known, is_seen, forcing = row
        state = xp.where(is_seen, known, state)
        return matmul(model.A, state) + forcing, state

    rows = filtered, seen | ~more_to_come(block), matmul(model.B, block.inputs) + model.offset[:, None]
    states = scan(step, filtered[0], rows)[1]
    return xp.where(judged, (block.outputs - outputs_of(model, states, block)) ** 2, 0).sum((0, 2))


class FreeRunning(Check[FilterDiagnostics]):
    name = "free_run"
    kinds = THROUGH_FILTER

    class Figures(NamedTuple):
        """The `error` of a free run over the fitted record, in spreads of each output."""

        error: Float[Array, " p"]

    def measure(self, d: FilterDiagnostics, evidence: Evidence) -> Figures | None:
        if evidence.run is None or not evidence.for_simulation:
            return None
        model, block, states, *_ = evidence.run()
        seen = xp.arange(len(states))[:, None] < warm_up_rows(len(states))
        judged = block.measured & ~seen[:, None]
        squares = squared_errors(model, states, block, seen, judged)
        return self.Figures(safe_sqrt(safe_divide(squares, judged.sum((0, 2), dtype=squares.dtype))))

    def fails(self, d: FilterDiagnostics) -> Verdict | None:
        figures = self.figures(d)
        # A run that has overflowed is NaN.
        return None if figures is None else ~(figures.error <= _MOST_ERROR).all(-1)

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        told = _choice_of_dynamics(d.free_run) if d.kind == "outputs" and d.free_run is not None else []
        if not self.fails(d):
            return told
        error = np.nan_to_num(self.figures(d).error, nan=np.inf)
        return told + caution(
            f"The free run explodes: on the fitted record, its error in {case.channels.measured[error.argmax()]} is "
            f"{error.max():.3g} times the signal's spread. A plant that is unstable or integrates, or that was "
            "recorded under feedback, cannot be run from its inputs alone. Use focus='prediction', and simulate it "
            "with its controller."
        )


def _choice_of_dynamics(check: FreeRunCheck) -> list[Finding]:
    tried = f"{check.ratio:.3g} times the one-step model's error on the last third of the data, after a fit to the rest"
    if check.passed:
        return note(f"Free run: it has {tried}.")
    fault = "a growing mode that the one-step model lacks" if check.grows else tried
    return note(f"Free run: the one-step model's dynamics were kept. Those that fit the free run best have {fault}.")
