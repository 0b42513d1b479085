"""The check that the means of MALS follow its model."""

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.backend import scipy_module, xp
from jaxmals._core.records import Record
from jaxmals.estimation.checks.check import OF_STATES, Case, Check, Diagnostics
from jaxmals.estimation.checks.finding import Finding, caution, unchecked
from jaxmals.estimation.checks.input_timing import mistimed, takes_over, timing_remark
from jaxmals.estimation.core.significance import SIGNIFICANCE

# The tests of MALS look at this many steps from the start, which keeps them cheap beside a very long horizon.
MOST_TESTED_STEPS = 1024
# From this many rollouts on, their spread is as good as known.
_AMPLE_ROLLOUTS = 1000
# A misfit that is within this ratio once any sensor noise is allowed for may be just that.
_WITHIN_SENSOR_NOISE = 3


class Misfit(Record):
    """By state, the energy of the means' residuals over what sampling explains, and how many steps count towards it.

    `least_ratio` allows for any amount of sensor noise. `spike` is a step whose variance shows an outlier, or −1.
    `input_shares` is the share of each input's effect that it would have at each of the other lags.
    """

    ratio: Float[Array, " n"]
    least_ratio: Float[Array, " n"]
    dof: Float[Array, " n"]
    spike: Int[Array, " n"]
    input_shares: Float[Array, "lag m"] | None = None


def misfit_pvalue(misfit: Misfit, n_rollouts: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Make an F test, as the spread comes from the same rollouts. The result is NaN if there is nothing to test."""
    others = xp.clip(xp.asarray(n_rollouts)[..., None] - 1, 1, _AMPLE_ROLLOUTS)
    half = xp.maximum(misfit.dof, 1) / 2
    tails = scipy_module("special").betainc(half * others, half, others / (others + misfit.ratio))
    return xp.where(xp.any(misfit.dof > 0, -1), xp.minimum(tails.shape[-1] * tails.min(-1), 1), xp.nan)


def _cause(d: Diagnostics, misfit: Misfit, case: Case) -> str:
    if d.other_inputs is not None and misfit.input_shares is not None:
        suspects = mistimed(d.other_inputs, None) & takes_over(misfit.input_shares)[:, None]
        if remark := timing_remark(d, case, suspects):
            return remark
    offset = "" if case.additive else "an offset (pass additive=True), "
    causes = (
        f"The cause may be {offset}a hidden state, an outlier, nonlinearity, drift, or rollouts from plants that "
        "differ, which bias all estimates."
    )
    within_noise = misfit.least_ratio.max() < _WITHIN_SENSOR_NOISE
    return f"{causes} Or it is sensor noise, which biases only the noise." if within_noise else causes


class StrayingMeans(Check[Diagnostics]):
    name = "straying_means"
    kinds = OF_STATES

    def findings(self, d: Diagnostics, case: Case) -> list[Finding]:
        if (misfit := d.misfit) is None:
            return []
        if np.isnan(pvalue := misfit_pvalue(misfit, d.n_rollouts)):
            return unchecked("the fit of the means, which takes two rollouts and more steps than unknowns.")
        worst = case.channels.measured[int(misfit.ratio.argmax())]
        return caution(
            f"The means do not follow the model: the residuals of {worst} are {misfit.ratio.max() ** 0.5:.3g} times as "
            f"large as sampling explains. {_cause(d, misfit, case)}",
            pvalue < SIGNIFICANCE,
        ) + unchecked(
            f"the fit of the means after their first {MOST_TESTED_STEPS:,} steps.",
            d.n_transitions > MOST_TESTED_STEPS * d.n_rollouts,
        )
