"""The check that no input acts on the outputs of its own row, unless the model has that.

`fit_outputs` takes up feedthrough within its search, where trying it is cheap. See `black_box/input_times.py`.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool

from jaxmals._core.backend import xp
from jaxmals._core.loops import when
from jaxmals.estimation.checks.check import (
    THROUGH_FILTER,
    Case,
    Check,
    Evidence,
    FilterDiagnostics,
    FilterRun,
    InputTimes,
    Verdict,
)
from jaxmals.estimation.checks.dead_time import first_step_in_deviations, outdone_by_regression
from jaxmals.estimation.checks.finding import Finding, caution, listed, note

# Without the regression, a jump counts if it has this correlation with the errors, and so a tenth of their variance.
_LEAST_CORRELATION = 0.3


def missed_feedthrough(d: FilterDiagnostics, times: InputTimes) -> Bool[Array, " m"]:
    """Mark the inputs for which the long regression shows feedthrough that the model lacks."""
    if d.regression is None:
        return xp.zeros_like(times.direct)
    return outdone_by_regression(d) & d.regression.direct & ~times.direct


def _jumps(run: FilterRun) -> Bool[Array, " m"]:
    """Mark the inputs that the errors of their own row follow in the direction of the plant's response.

    Feedback also ties the two together, but a controller acts against the plant.
    """
    lagged, _ = run.against_inputs()
    along = xp.where(lagged.significant[0], lagged.correlation[0] * xp.sign(first_step_in_deviations(run)), 0)
    return (along.max(0) > _LEAST_CORRELATION) & (along.min(0) >= 0)


class Feedthrough(Check[FilterDiagnostics]):
    name = "feedthrough"
    kinds = THROUGH_FILTER

    class Figures(NamedTuple):
        """The inputs whose feedthrough the regression has `missed`. If there was none, the errors may show `jumps`."""

        missed: Bool[Array, " m"]
        jumps: Bool[Array, " m"]

    def measure(self, d: FilterDiagnostics, evidence: Evidence) -> Figures | None:
        run, times = evidence.run, evidence.times
        if d.regression is None or run is None or times is None or not len(times.direct):
            return None
        jumps = xp.zeros(len(times.direct), bool)
        # Positive feedback looks the same, so a user who has ruled feedthrough out is believed.
        if evidence.feedthrough_open and not evidence.for_simulation:
            nothing = jumps
            jumps = when((d.regression.lags == 0) & ~d.at_rounding.any(), lambda: _jumps(run()), lambda: nothing)
        return self.Figures(missed_feedthrough(d, times), jumps)

    def fails(self, d: FilterDiagnostics) -> Verdict | None:
        figures = self.figures(d)
        return None if figures is None else (figures.missed | figures.jumps).any(-1)

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        assert case.times is not None
        inputs = case.channels.inputs
        if d.regression is not None and (missed := missed_feedthrough(d, case.times)).any():
            remedy = "Give the model a D" if case.own_model else "Leave feedthrough to the data"
            return caution(
                f"Feedthrough: {listed(inputs, missed)} seems to act on the outputs of its own row, and "
                f"{d.regression.lead(case.channels.measured)}. {remedy}, or check that the input is not logged a row "
                "late."
            )
        if (figures := self.figures(d)) is not None and figures.jumps.any():
            return caution(
                f"Feedthrough: {listed(inputs, figures.jumps)} seems to act on the outputs of its own row. Pass "
                "feedthrough=True, or False if that is a controller's doing."
            )
        if self.name not in d.mended:
            return []
        on_arrival = case.times.direct & (case.times.delay > 0)
        fraction = f" For {listed(inputs, on_arrival)}, a dead time that is shorter by part of a step does that too."
        return note(
            f"Mended: the data show feedthrough of {listed(inputs, case.times.direct)}."
            f"{fraction if on_arrival.any() else ''} feedthrough=False (--no-feedthrough) fits without."
        )
