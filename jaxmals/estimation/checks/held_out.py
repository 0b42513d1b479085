"""The check that a model holds on data that it was not fitted to. `jaxmals fit --holdout` makes it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Verdict
from jaxmals.estimation.checks.finding import Finding, caution
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance

# A quantile of the errors' size stands for them all, so that one rare draw of the noise decides nothing.
_QUANTILE = 0.75
# A model fails if its bands would have to be this many times as wide.
_MOST_STEP_RATIO = 2
# A free run's error varies more from one stretch to another. It fails beyond this ratio, unless it is still less than
# this share of the signal's spread.
_MOST_RUN_RATIO, _SLIGHT_SHARE = 3, 0.25

Errors = Float[np.ndarray, "rollout time p"]


def step_ratios(fitted: Errors, held_out: Errors) -> Float[np.ndarray, " p"]:
    """Compare standardised one-step errors. A ratio is 1 unless chance is ruled out, by a test of two proportions."""
    ratios = np.ones(fitted.shape[-1])
    for k in range(len(ratios)):
        before, after = (np.abs(part[..., k][np.isfinite(part[..., k])]) for part in (fitted, held_out))
        if len(before) and len(after) and (usual := np.quantile(before, _QUANTILE)) > 0:
            excess = np.mean(after > usual) - (1 - _QUANTILE)
            score = excess / np.sqrt(_QUANTILE * (1 - _QUANTILE) * (1 / len(before) + 1 / len(after)))
            if score > 0 and chance(score, len(ratios)) < SIGNIFICANCE:
                ratios[k] = np.quantile(after, _QUANTILE) / usual
    return ratios


def run_ratios(fitted: Float[np.ndarray, " p"], held_out: Float[np.ndarray, " p"], spread: Any) -> np.ndarray:
    """Compare the errors of free runs. A ratio is 1 if the held-out error is slight beside the signal's `spread`."""
    return np.where(held_out > _SLIGHT_SHARE * spread, held_out / fitted, 1)


class HeldOut(Check[Any]):
    name = "held_out"

    class Figures(NamedTuple):
        """Each channel's errors on the held-out data over those on the fitted, for one `step` and for a free `run`."""

        step: Float[Array, " p"]
        run: Float[Array, " p"]

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        if (figures := self.figures(d)) is None:
            return None
        return ((figures.step > _MOST_STEP_RATIO) | (figures.run > _MOST_RUN_RATIO)).any(-1)

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if not self.fails(d):
            return []
        step, run = self.figures(d)
        errors, ratios = ("one-step errors", step) if step.max() > _MOST_STEP_RATIO else ("errors in a free run", run)
        return caution(
            f"The model fails on the data held out: its {errors} in {case.channels.measured[ratios.argmax()]} are "
            f"{ratios.max():.3g} times as large there. The plant changes, or is not linear over both parts. Fit a part "
            "in which it stays the same."
        )
