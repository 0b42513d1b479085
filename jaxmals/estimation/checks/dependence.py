"""Checks of what the paper takes as independent: Ā and B̄, the steps of a rollout, and the sensors and the signal."""

from typing import Any

from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import xp
from jaxmals.estimation.checks.finding import Channels, Finding, caution, listed, note, problem
from jaxmals.estimation.core.between_rollouts import Dispersion
from jaxmals.estimation.core.cross_terms import CrossScores
from jaxmals.estimation.core.diagnostics import BetweenRollouts, CrossTerms
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance
from jaxmals.model.directions import Directions

# A weaker correlation moves the noise's share of a mean-square radius by less than a fifth.
_LEAST_CORRELATION = 0.2
# A difference that lasts puts half of the excess into the product of the two halves, and a passing one next to none.
_LASTING_SHARE = 0.25
# In nats for each sample. The filter is approximate, and with many data its own error would be significant.
_LEAST_GAIN = 1e-3
# With fewer rollouts than this, their spread is known to less than a quarter.
_ENOUGH_ROLLOUTS = 10


def judge_cross_terms(found: CrossScores, modelled: bool, other_misfit: Bool[Array, ""]) -> CrossTerms:
    """It tells of the most significant pair of errors, among those whose correlation counts if there are any."""
    pvalues = chance(found.scores, found.n_tests)
    counts = (found.correlations > _LEAST_CORRELATION) & (pvalues < SIGNIFICANCE)
    pair = xp.argmax(xp.where(counts | ~counts.any(), found.scores, -1))
    curved = chance(found.curvature, found.n_curvatures) < SIGNIFICANCE
    return CrossTerms(
        correlation=found.correlations[pair],
        pvalue=pvalues[pair],
        separable=found.n_tests > 0,
        found=counts[pair] & (not modelled),
        curved=curved,
        alone=~(other_misfit | curved),
    )


def judge_rollouts(found: Dispersion, count: Float[Array, ""], not_white: Bool[Array, ""]) -> BetweenRollouts:
    """Residuals that are not white spread the sums too, so the difference must then last through a rollout."""
    lasts = found.lasting > _LASTING_SHARE * (found.ratios - 1)
    differs = (found.pvalues < SIGNIFICANCE) & (lasts | ~not_white)
    place = xp.unravel_index(xp.argmax(xp.where(differs | ~differs.any(), found.ratios, -1)), differs.shape)
    return BetweenRollouts(
        ratio=found.ratios[place],
        pvalue=found.pvalues.min(),
        place=xp.stack(place).astype(xp.int32),
        count=count,
        differ=differs.any(),
    )


def judge_gains(scores: Float[Array, " p"], gains: Float[Array, " p"], rivals: Float[Array, " p"]) -> Bool[Array, " p"]:
    """The sensors whose gain noise is significant, and `gains` more likelihood for each sample than its rival does."""
    return (chance(scores, len(scores)) < SIGNIFICANCE) & (gains > xp.maximum(rivals, _LEAST_GAIN))


def correlated_noise(
    cross: CrossTerms | None, directions: Directions | None, sensors: bool = False, own_model: bool = False
) -> list[Finding]:
    """With `sensors`, the channels are the states as noisy sensors show them, and their zero is taken on trust."""
    if cross is None or not cross.found:
        return []
    joint = directions is not None and directions.AB is not None
    size = f"by about {cross.correlation:.2g}" + " beyond what the directions in AB explain" * joint
    remedy = "noise_AB to the model's System" if own_model else "correlated=True (--correlated)"
    if directions is not None:
        remedy += f" without directions, or {'correct' if joint else 'give'} those that move both: Directions(AB=...)"
    rival = " A sensor whose gain varies looks the same if its zero is shifted, so first check the zeros." * sensors
    if cross.alone:
        return problem(
            f"The noise on A and the noise on B are correlated, {size}, as when a lost packet or a varying sample time "
            f"hits both. This model lacks that, so a gain that it calls stable may not be. Pass {remedy}.{rival}"
        )
    return caution(
        f"The noise on A and the noise on B seem correlated, {size}, which would make a gain unsafe. Other misfit"
        f"{', perhaps nonlinearity,' if cross.curved else ''} can fake that. If it is real, pass {remedy}.{rival}"
    )


def inseparable_terms(cross: CrossTerms | None, feedback: Any, failed: Any) -> list[Finding]:
    """`feedback` says that the regressors show an input to follow from the states."""
    if not (feedback or (cross is not None and not cross.separable)):
        return []
    cause = "An input follows from the states, as under pure feedback"
    cause += "" if feedback else ", or the channels hardly vary"
    text = f"{cause}. So the noise on A, on B and on both together cannot be told apart. Add excitation to the input."
    return problem(text) if failed else note(f"Not checked: whether the noise on A and on B is correlated. {text}")


def differing_rollouts(
    between: BetweenRollouts | None, channels: Channels, hidden: bool, allowed_for: bool
) -> list[Finding]:
    """They are `allowed_for` if the error bars come from whole rollouts."""
    if between is None or not between.differ:
        return []
    (row, column), sources = between.place, ("the state",) * len(channels.measured) if hidden else channels.measured
    name, sources = channels.measured[row], sources + channels.inputs
    where = f"how {sources[column]} acts on {name}" if column < len(sources) else f"the level of {name}"
    errors = "Its error bars and draws come from whole rollouts" if allowed_for else "Its error bars are too narrow"
    rough = f", and are rough with only {between.count:.0f}" * bool(allowed_for and between.count < _ENOUGH_ROLLOUTS)
    return caution(
        f"The rollouts differ by more than chance, most in {where}, as copies of a plant do, or a plant that drifts or "
        "is not linear. This estimate is a mean of them, in which those with more and larger signals count more. "
        f"{errors}{rough}. Its noise includes their spread, though that is not drawn anew at each step, so a gain may "
        "fail on single plants. To model one, fit its rollouts alone."
    )


def noisy_gains(shown: Bool[Array, " p"] | None, channels: Channels, own_model: bool = False) -> list[Finding]:
    if shown is None:
        return []
    remedy = (
        "Give the model a noise_C." if own_model else "Pass multiplicative_sensors=True (--multiplicative-sensors)."
    )
    return caution(
        f"The error of {listed(channels.measured, shown)} seems to grow with the signal, as when a sensor's gain "
        "varies. That explains the data better than this model, which takes it for noise on A and B, or leaves it out. "
        + remedy,
        shown.any(),
    )


def not_tested(with_inputs: bool, remedy: str) -> list[Finding]:
    correlated = "whether the noise on A and on B is correlated, or " * with_inputs
    return note(f"Not checked: {correlated}whether the rollouts come from plants that differ. {remedy}")
