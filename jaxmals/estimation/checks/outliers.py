"""The check that no outlier is in the fit. The screen that finds and drops them is in `core/outliers.py`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import xp
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Choices, Verdict
from jaxmals.estimation.checks.finding import Channels, Finding, caution, listed, note
from jaxmals.estimation.core.outliers import Outliers

_MOST_NAMED = 5
# The recursive estimator has taken in an outlier if one error is this many times as large as the others of the
# largest, and has this share of all their squares.
_RECURSIVE_RATIO, _RECURSIVE_SHARE = 15, 0.05


def _listed_inputs(d: AnyDiagnostics, n_inputs: int) -> Bool[Array, "*batch 100 m"]:
    """Mark the input that each listed outlier belongs to."""
    assert d.outliers is not None
    assert d.past_residuals is not None
    return d.outliers.places[..., 2:] == d.past_residuals.score.shape[-1] + xp.arange(n_inputs)


def has_outliers(d: AnyDiagnostics) -> Any:
    """Tell whether outliers are in the fit. Large inputs are none if the long regression shows that they act."""
    if d.outliers is None:
        return np.False_
    if d.kind == "states" or d.regression is None:
        return d.outliers.kept
    acting = d.regression.delay[..., None, :] >= 0
    of_inputs = _listed_inputs(d, acting.shape[-1])
    if d.outliers.inputs_kept is not None:
        return (of_inputs & ~acting).any((-2, -1))
    return d.outliers.kept & ((of_inputs & acting).sum((-2, -1)) < d.outliers.count)


def _listing(outliers: Outliers, channels: Channels) -> str:
    count = int(outliers.count)
    worst = zip(outliers.places[: min(count, _MOST_NAMED)], outliers.values, strict=False)
    named = [
        f"{channels.all[k]} = {value:.6g} in rollout {rollout}, step {step}" for (rollout, step, k), value in worst
    ]
    more = f"; and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    return f"{'; '.join(named)}{more} (counted from 0)."


class GrossOutliers(Check[Any]):
    name = "outliers"
    remedy_mends = False

    class Figures(NamedTuple):
        """The recursive estimator's largest error in each state that the next state has not borne out.

        That is `ratio` times the least of the few dozen largest, and has a `share` of the others' summed squares.
        """

        ratio: Float[Array, " n"]
        share: Float[Array, " n"]

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        if self.figures(d) is not None:
            return self._taken_in(d).any(-1)
        if d.outliers is None and d.kind == "states" and d.misfit is not None:
            return d.misfit.spike.max(-1) >= 0
        return None if d.outliers is None else has_outliers(d)

    def _taken_in(self, d: AnyDiagnostics) -> Bool[Array, "*batch n"]:
        ratio, share = self.figures(d)
        return (ratio > _RECURSIVE_RATIO) & (share > _RECURSIVE_SHARE)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if self.figures(d) is not None:
            return caution(
                f"An outlier decides this estimate: one error in {listed(case.channels.measured, self._taken_in(d))} "
                f"was over {_RECURSIVE_RATIO} times as large as nearly all others. Pass NaN for a bad reading, and "
                "start again from init() or wait until it is forgotten.",
                self.fails(d),
            )
        if d.outliers is None and d.kind == "states" and d.misfit is not None:
            # Moments show an outlier only as a step at which a variance jumps.
            steps = d.misfit.spike
            return caution(
                f"Outliers can decide this estimate: the variance of {case.channels.measured[steps.argmax()]} jumps at "
                f"step {steps.max()} (counted from 0). jaxmals.fit names the rollout, and leaves it out.",
                self.fails(d),
            )
        if d.outliers is None or d.outliers.count == 0:
            return []
        listing = _listing(d.outliers, case.channels)
        if not has_outliers(d):
            if d.outliers.kept or d.outliers.inputs_kept:
                return note(f"Far values, of which the inputs were kept, as the outputs respond to them: {listing}")
            return note(f"Outliers left out: {listing}")
        dropping = "use jaxmals.fit" if case.method == "mals" else "pass drop_outliers=True (--drop-outliers)"
        return caution(
            f"Outliers can decide this estimate: {listing} If they are faults of the recording, {dropping}, which "
            "leaves them out. If they are real, record more like them."
        )

    def remedy(self, d: AnyDiagnostics, choices: Choices) -> Choices:
        """Put outliers back if an input shows no effect without them. They may be pulses that act late."""
        if choices.drop_outliers is not None or d.outliers is None or d.constant is None or not d.outliers.count:
            return choices
        idle = d.constant[d.past_residuals.score.shape[-1] :]  # type: ignore[union-attr]
        if d.kind != "states" and d.regression is not None and d.regression.lags > 0:
            idle = idle | (d.regression.delay < 0)
        if not (_listed_inputs(d, len(idle)) & idle).any():
            return choices
        # A few pulses leave `fit` no error bars, so it is not ok either way. With them it has at least its B.
        return choices._replace(drop_outliers=False) if d.kind == "states" else choices._replace(keep_inputs=True)
