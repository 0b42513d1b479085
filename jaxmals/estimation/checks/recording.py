"""Checks of the data themselves: are they sound, many, varied and precise enough?"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmals.estimation.checks.finding import Channels, Finding, caution, listed, note, problem
from jaxmals.estimation.core.diagnostics import LEAST_SIGNAL_TO_NOISE, Outliers

# From this condition number on, some combination of the estimates is known a hundred times worse than the others.
_MOST_CONDITION = 100
# Neighbouring samples of any smooth input are alike, so lagged inputs may be ten times worse.
_MOST_LAGGED_CONDITION = 1000
# Intervals hold from about this many samples for each unknown on (docs/accuracy.md).
TRANSITIONS_PER_UNKNOWN, OUTPUTS_PER_UNKNOWN = 20, 10
_MOST_NAMED = 5


def not_finite(remedy: str = "") -> list[Finding]:
    return problem(
        "The data are not finite, or the computation overflowed. Remove infinite values; if the plant is unstable, "
        f"shorten the horizon; and if the channels' units are extreme, rescale them.{remedy}"
    )


def outliers(found: Outliers | None, channels: Channels) -> list[Finding]:
    if found is None or (count := int(found.count)) == 0:
        return []
    worst = zip(found.places[: min(count, _MOST_NAMED)], found.values, strict=False)
    named = [
        f"{channels.all[k]} = {value:.6g} in rollout {rollout}, step {step}" for (rollout, step, k), value in worst
    ]
    more = f"; and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    listing = f"{'; '.join(named)}{more} (counted from 0)."
    if found.dropped:
        return note(f"Outliers left out: {listing}")
    return caution(
        f"Outliers can decide this estimate: {listing} If they are faults of the recording, leave them out with "
        "drop_outliers=True (--drop-outliers), or make them NaN."
    )


def spike(steps: Int[Array, " n"], channels: Channels) -> list[Finding]:
    """Moments show an outlier only as a step at which a variance jumps."""
    return caution(
        f"Outliers can decide this estimate: the variance of {channels.measured[steps.argmax()]} jumps at step "
        f"{steps.max()} (counted from 0). jaxmals.fit names the rollout, and can leave it out.",
        steps.max() >= 0,
    )


def few_digits(coarse: Bool[Array, " n"] | None, dtype: np.dtype, channels: Channels) -> list[Finding]:
    if coarse is None or not coarse.any():
        return []
    wider = ", or turn on JAX's 64-bit mode before the data are read" if dtype == np.float32 else ""
    return problem(
        f"Too few digits: {listed(channels.measured, coarse)} has so little noise beside its values that rounding "
        f"to {dtype} distorts it. Subtract any level{wider}."
    )


def noise_at_rounding(rounded: Bool[Array, " p"], channels: Channels) -> list[Finding]:
    return caution(
        f"The noise of {listed(channels.measured, rounded)} is too small to resolve: a few millionths of its spread, "
        "or none. It is overstated, with the bands of any prediction, and the residuals are not checked.",
        rounded.any(),
    )


def coarse_steps(coarse: Bool[Array, " p"] | None, channels: Channels) -> list[Finding]:
    if coarse is None:
        return []
    return caution(
        f"Coarse steps: {listed(channels.measured, coarse)} is read in steps that are larger than its noise. The "
        "rounding error then stays the same while the signal rests, so the intervals can be too narrow. Use larger or "
        "more varied inputs.",
        coarse.any(),
    )


def few_samples(count: Any, needed: Any, unit: str, remedy: str) -> list[Finding]:
    return caution(
        f"Too few samples for reliable intervals and checks: {count:.0f}{unit}, where about {needed} are needed. "
        f"Record more{remedy}.",
        count < needed,
    )


def moving_together(condition: Any, what: str, remedy: str) -> list[Finding]:
    """An infinite condition number is lost rank, which is a problem of its own."""
    return caution(
        f"Weak excitation: the {what} move almost together (condition number {condition:.3g}). {remedy}",
        _MOST_CONDITION < condition < np.inf,
    )


def few_frequencies(lagged_condition: Any, n_states: int) -> list[Finding]:
    return caution(
        f"Weak excitation: the inputs hold too few frequencies to show {n_states} states, as a single sine or a "
        "steady level does. The estimate leans on transients and noise, and its intervals can be too narrow. Add "
        "steps or noise to the inputs.",
        lagged_condition > _MOST_LAGGED_CONDITION,
    )


def faint_means(signal_to_noise: Any) -> list[Finding]:
    """It warns from three times the ratio at which MALS fails."""
    return caution(
        f"Weak excitation: in some direction the means have only {signal_to_noise:.2g} times the energy of their "
        "sampling noise, so the errors may be large. The plant may even be uncontrollable. Use more rollouts, larger "
        "input means, or jaxmals.fit.",
        signal_to_noise < 3 * LEAST_SIGNAL_TO_NOISE,
    )
