"""The check that no sensor's error grows with its signal, unless the model has that.

The scores take a pass of the filter, and come from `filter/sensor_gains.py`.
"""

from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import xp
from jaxmals.estimation.checks.check import THROUGH_FILTER, Case, Check, Choices, FilterDiagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed, note
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance

# In nats for each sample. The filter is approximate, and with many data its own error would be significant.
_LEAST_GAIN = 1e-3


def judge_gains(scores: Float[Array, " p"], gains: Float[Array, " p"], rivals: Float[Array, " p"]) -> Bool[Array, " p"]:
    """Mark the sensors whose gain noise is significant, and `gains` more for each sample than its rival does."""
    return (chance(scores, len(scores)) < SIGNIFICANCE) & (gains > xp.maximum(rivals, _LEAST_GAIN))


class SensorGains(Check[FilterDiagnostics]):
    name = "sensor_gains"
    kinds = THROUGH_FILTER

    def fails(self, d: FilterDiagnostics) -> Verdict | None:
        return None if d.noisy_gains is None else d.noisy_gains.any(-1)

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        if not self.fails(d):
            return note(
                "Mended: a sensor's error grows with the signal, so noise on C was fitted too. "
                "multiplicative_sensors=False (--no-multiplicative-sensors) fits without.",
                self.name in d.mended,
            )
        own_remedy = "Give the model a noise_C."
        return caution(
            f"The error of {listed(case.channels.measured, d.noisy_gains)} seems to grow with the signal, as when a "
            "sensor's gain varies. That explains the data better than this model, which takes it for noise on A and B, "
            "or leaves it out. "
            + (own_remedy if case.own_model else "Pass multiplicative_sensors=True (--multiplicative-sensors).")
        )

    def remedy(self, d: FilterDiagnostics, choices: Choices) -> Choices:
        if choices.multiplicative_sensors is None and self.fails(d):
            return choices._replace(multiplicative_sensors=True)
        return choices
