"""The check that no input acts many steps later than the model has it.

`fit_outputs` takes up a dead time within its search, where trying one is cheap. See `black_box/input_times.py`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import rsqrt
from jaxmals._core.backend import xp
from jaxmals._core.linalg import matmul
from jaxmals._core.loops import when
from jaxmals._core.text import counted
from jaxmals.estimation.checks.check import (
    AnyDiagnostics,
    Case,
    Check,
    Diagnostics,
    Evidence,
    FilterDiagnostics,
    FilterRun,
    InputTimes,
    Verdict,
)
from jaxmals.estimation.checks.finding import Finding, caution, listed, note
from jaxmals.estimation.core.lag_tests import LAST_INPUT, NEXT_INPUT, repetitions
from jaxmals.estimation.core.structure import FAR_WORSE, WORSE
from jaxmals.filtering.kalman import more_to_come

# Without the regression, a late effect counts if it has this correlation with the errors, and outdoes the model's own.
_LEAST_CORRELATION = 0.1


def outdone_by_regression(d: FilterDiagnostics) -> Verdict:
    """Tell whether the long regression predicts so much better that its timing of the inputs counts.

    To it, a chain of lags in the user's own model looks like a short dead time, so there it must do far better.
    """
    assert d.regression is not None
    return d.regression.beats(FAR_WORSE if d.kind == "model" else WORSE) & ~d.at_rounding.any()


def has_dead_time(d: Diagnostics) -> bool:
    """Tell whether a fit to measured states has found one for any input."""
    return d.delay is not None and bool(d.delay.any())


def missed_dead_times(d: FilterDiagnostics, times: InputTimes) -> Bool[Array, " m"]:
    """Mark the inputs for which the long regression shows another dead time than the model's."""
    if d.regression is None:
        return xp.zeros_like(times.direct)
    return outdone_by_regression(d) & (d.regression.delay >= 0) & (d.regression.delay != times.delay)


def first_step_in_deviations(run: FilterRun) -> Float[Array, "p m"]:
    """Give the model's response one step after each input, in standard deviations of each output's error."""
    counts = xp.maximum(run.tested.sum((0, 2), dtype=run.errors.dtype), 1)
    precisions = xp.where(run.tested, rsqrt(run.variances), 0).sum((0, 2)) / counts
    return precisions[:, None] * matmul(run.model.C, run.model.B)


def _late_effects(run: FilterRun) -> Int[Array, " m"]:
    """Give the dead time at which the errors follow each input more than the model follows it at once, or zero."""
    lagged, slopes = run.against_inputs()
    counts = lagged.significant & (xp.abs(lagged.correlation) > _LEAST_CORRELATION)
    counts = counts & (xp.abs(slopes) > xp.abs(first_step_in_deviations(run)))
    # The row of an input and the next are no dead time.
    sizes = xp.where(counts, xp.abs(lagged.correlation), 0).max(1)[1:]
    return xp.argmax(sizes, axis=0).astype(xp.int32)


def acts_early(d: AnyDiagnostics, case: Case) -> Bool[Any, " m"]:
    """Mark the inputs whose next value the residuals follow in the direction of its effect, and its last against it.

    A smooth input changes alike before and after each step, so both lags show, and only the signs tell.
    """
    if (other := d.other_inputs) is None:
        return np.zeros(len(case.channels.inputs), bool)
    along = np.where(other.significant, other.correlation * np.sign(case.first_effects), 0)
    return ((along[LAST_INPUT] < 0) & (along[NEXT_INPUT] > 0)).any(0) & (along[LAST_INPUT] <= 0).all(0)


def early_remark(names: str) -> str:
    return (
        f"{names} seems to act early, as an input does that changes between samples or is logged late. Drive each step "
        "with the mean of its row's input and the next."
    )


def _late(delay: Int[Any, " m"], marked: Any, inputs: Sequence[str]) -> str:
    phrases = (f"{inputs[k]} seems to act {counted(delay[k], 'step')} late" for k in np.flatnonzero(marked).tolist())
    return ", and ".join(phrases)


def _as_option(delay: Int[Any, " m"]) -> str:
    counts = [str(count) for count in delay]
    return f"delay={counts[0] if len(counts) == 1 else '[' + ', '.join(counts) + ']'} (--delay {','.join(counts)})"


class DeadTime(Check[Any]):
    name = "dead_time"

    class Figures(NamedTuple):
        """The inputs whose dead time the regression has `missed`. If there was none, the errors may show `further`.

        An input whose dead time the data have chosen may have a `repetition`, in steps.
        """

        missed: Bool[Array, " m"]
        further: Int[Array, " m"]
        repetition: Int[Any, " m"]

    def measure(self, d: AnyDiagnostics, evidence: Evidence) -> Figures | None:
        run, times = evidence.run, evidence.times
        if d.kind == "states" or d.regression is None or run is None or times is None or not len(times.delay):
            return None
        # The errors of a free run are far from white, which this test needs.
        testable = (d.regression.lags == 0) & ~d.at_rounding.any() & (not evidence.for_simulation)
        further = when(testable, lambda: _late_effects(run()), lambda: xp.zeros(len(times.delay), xp.int32))
        repetition: Any = xp.zeros_like(further)
        if self.name in d.mended:
            block = run().block
            repetition = repetitions(np.asarray(block.inputs), np.asarray(more_to_come(block))) * (times.delay > 0)
        return self.Figures(missed_dead_times(d, times), further, repetition.astype(np.int32))

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        if d.kind == "states":
            return None if d.delay is None else d.delay.any(-1)
        figures = self.figures(d)
        return None if figures is None else (figures.missed | (figures.further > 0)).any(-1)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        inputs = case.channels.inputs
        # The regression can fit a smooth input at almost any lag, so it does not show which way the timing is off.
        if self.fails(d) and (early := acts_early(d, case)).any():
            return caution(f"Timing: {early_remark(listed(inputs, early))}")
        if d.kind == "states":
            if d.delay is None or not d.delay.any():
                return []
            return caution(
                f"Dead time: {_late(d.delay, d.delay, inputs)}, which makes B wrong. Hidden states can do that too. "
                "Use jaxmals.fit_outputs (--outputs), which takes up both, or delay the input in the data."
            )
        assert case.times is not None
        own_remedy = "Delay the input in the data, or by states of the model."
        if d.regression is not None and (missed := missed_dead_times(d, case.times)).any():
            option = _as_option(np.where(missed, d.regression.delay, case.times.delay))
            return caution(
                f"Dead time: {_late(d.regression.delay, missed, inputs)}, and "
                f"{d.regression.lead(case.channels.measured)}. Its poles and gains may be far off. "
                + (own_remedy if case.own_model else f"Pass {option}, or leave the delay to the data.")
            )
        if (figures := self.figures(d)) is not None and figures.further.any():
            delay = case.times.delay + figures.further
            return caution(
                f"Dead time: {_late(delay, figures.further, inputs)}, or states are missing. The poles and gains may "
                "be far off. "
                + (own_remedy if case.own_model else f"Pass {_as_option(delay)}, or fit outside jit and vmap.")
            )
        if self.name not in d.mended:
            return []
        k = int(figures.repetition.argmax())
        return note("Mended: the data show the dead time above. delay=0 (--delay 0) fits without.") + caution(
            f"{inputs[k]} repeats itself or its negative every {counted(figures.repetition[k], 'step')}. So a dead "
            "time that is longer by so many may fit too, perhaps with the opposite gain. If it is, pass delay.",
            figures.repetition[k],
        )
