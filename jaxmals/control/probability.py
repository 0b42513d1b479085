"""The probability that a controller stabilises the plant, given the uncertainty of its estimate."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import always, at_once, is_concrete, xp
from jaxmals._core.checks import check_count, check_key, promote
from jaxmals._core.linalg import matmul
from jaxmals._core.loops import for_many, picked
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import all_finite
from jaxmals.control.closed_loop import ClosedLoop, Gain, checked_gain, moment_map, stability
from jaxmals.control.delay_lines import delay_lines, through_own_lines
from jaxmals.control.integral import with_summed_states
from jaxmals.control.narrow_noise import NarrowLoop
from jaxmals.control.regulator import Regulator
from jaxmals.estimation.results import sampling
from jaxmals.estimation.results.estimate import OutputEstimate
from jaxmals.estimation.results.result import Result, uncertain
from jaxmals.estimation.results.sampling import Uncertain
from jaxmals.model.compensator import Compensator, check_compensator, joined
from jaxmals.model.delay import DelayLine
from jaxmals.model.observed import ObservedSystem, plant_of
from jaxmals.model.system import System, noises_of

# These tell a probability of 95 % to within 1.4 %.
SAMPLES_TO_JUDGE = 1000
# A draw that overflows is not stable. Beyond this share of them, they would decide the answer.
_MOST_LOST = 0.01
# Each draw has a dense map of n⁴/4 entries, and NumPy holds them all.
_MOST_STATES_AT_ONCE = 6


def stability_probability(
    key: PRNGKeyArray,
    estimate: Result,
    K: Float[ArrayLike, "m n"] | Regulator | Compensator,
    *,
    n_samples: int = SAMPLES_TO_JUDGE,
) -> Float[Array, ""]:
    """The share of the systems of `estimate.sample(key, n_samples)` that K stabilises in mean square.

    K is the gain of u = −Kx, a `Regulator` with any integral action or, for a model with sensors, a `Compensator`. The
    draws allow for heavy tails, but not for noise that is too rare to be in the data. By default there are 1,000.

    Examples:
        >>> print(jm.stability_probability(key, estimate, jm.lqr(estimate.system, 1.0, 1.0)))
        1.0
    """
    check_key(key)
    belief = uncertain(estimate)
    if isinstance(K, Regulator):
        system = with_measured_state(estimate, belief.model)
        feedback: Any = K._with(K=checked_gain(system, K.K)) if K.K_integral is not None else checked_gain(system, K.K)
    elif not isinstance(K, Compensator):
        feedback = checked_gain(with_measured_state(estimate, belief.model), K)
    elif isinstance(belief.model, ObservedSystem):
        check_compensator("K", K, belief.model)
        feedback = K
        if belief.line is not None and is_concrete((key, belief, K)):
            share = _stable_share_behind_dead_time(key, belief, K, check_count("n_samples", n_samples))
            if share is not None:
                return share
    else:
        raise ValueError("a Compensator needs a model of the sensors: pass an estimate of fit_outputs")
    return stable_share(key, belief, feedback, check_count("n_samples", n_samples))


def with_measured_state(estimate: Result, model: System | ObservedSystem) -> System:
    if isinstance(estimate, OutputEstimate) and estimate.hidden:
        raise ValueError("this estimate's state is hidden, so a gain cannot act on it: use the Compensator of lqg")
    return plant_of(model)


@at_once(lambda key, belief, *_: plant_of(belief.model).n_states <= _MOST_STATES_AT_ONCE, static="count")
def stable_share(key: PRNGKeyArray, belief: Uncertain, feedback: Any, count: int) -> Float[Array, ""]:
    belief, feedback = stop_gradient(promote((belief, feedback)))

    def closed(model: Any) -> tuple[System, Gain]:
        if isinstance(feedback, Compensator):
            whole, gain = joined(model, feedback)
            return whole.system, gain
        if isinstance(feedback, Regulator) and feedback.K_integral is not None:
            return with_summed_states(plant_of(model), feedback.K_integral), xp.hstack(
                [feedback.K, feedback.K_integral]
            )
        return plant_of(model), feedback

    # The draws lie about the estimate, so the basis of its loop suits them all.
    basis = ClosedLoop.of(*closed(belief.model)).basis
    verdicts = for_many(
        lambda chances: stability(moment_map(*closed(belief.draw(chances)), basis)),
        sampling.chances(belief, key, count),
    )
    return _share(verdicts)


@at_once(always, static="count")
def _stable_share_behind_dead_time(
    key: PRNGKeyArray, belief: Uncertain, compensator: Compensator, count: int
) -> Float[Array, ""] | None:
    """Judge each draw without its lines of waiting inputs, or give None if the loop does not allow that."""
    belief, compensator = promote((belief, compensator))
    lines, plant = delay_lines(belief.model), belief.undelayed
    late = through_own_lines(compensator, lines)
    if plant is None or late is None or plant.n_states + sum(map(len, lines)) != belief.model.n_states:
        return None
    # A line of no length still gives the noise as directions, which keeps it small in a large loop.
    no_line = DelayLine.of(plant.n_states, (0,) * len(lines), plant.initial_mean[:0], plant.initial_covariance[:0, :0])
    belief = belief._replace(model=no_line.before(plant), line=no_line)
    whole, gain = joined(belief.model, late)
    basis = ClosedLoop.of(whole.system, gain).basis
    inverse, to_z = basis.solve(xp.eye(whole.n_states)), xp.vstack([basis.matrix, -matmul(gain, basis.matrix)])

    def as_narrow_loop(model: ObservedSystem) -> NarrowLoop | None:
        system = joined(model, late)[0].system
        noises = [(noise, to_z[side.of(whole.n_states)]) for side, noise in noises_of(system).items()]
        return NarrowLoop.of(matmul(inverse, xp.hstack([system.A, system.B]), to_z), inverse, noises)

    draws, verdicts = belief.draw(sampling.chances(belief, key, count)), []
    for number in range(count):
        if (loop := as_narrow_loop(picked(draws, number))) is None:
            return None
        verdicts.append(loop.gain(1 - stored_eps(gain)) < 1 if all_finite(loop) else np.nan)
    return _share(xp.asarray(verdicts, gain.dtype))


def _share(verdicts: Float[Array, " draw"]) -> Float[Array, ""]:
    """Average the verdicts on the draws, of which one is stable, zero is not, and NaN has overflowed."""
    return xp.where(xp.isnan(verdicts).mean() > _MOST_LOST, xp.nan, xp.nan_to_num(verdicts).mean())
