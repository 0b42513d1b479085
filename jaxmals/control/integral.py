"""Integral action. The controller sums each target's error, s⁺ = s + y − target, and the design takes s for states.

Any stable loop then has a steady mean of s, and so no mean error, whatever the real plant's gain and offsets are.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import at_once, is_traced, xp
from jaxmals._core.checks import promote
from jaxmals._core.least_squares import gram_inverse
from jaxmals._core.linalg import block_diag, matmul, nonzero, or_zeros, safe_divide, sandwiched
from jaxmals._core.precision import stored_eps
from jaxmals.control.closed_loop import ClosedLoop, Gain, Square, of_few_states
from jaxmals.control.set_point import Goal
from jaxmals.model.noise import transformed_noise
from jaxmals.model.observed import ObservedSystem, as_observed
from jaxmals.model.system import System, embedded

# The sums take about this many times as long to settle as the loop without them, which keeps most of its margins.
_SLOWER = 2
# A static gain of no more than so many roundings is zero.
_ROUNDINGS = 8


class Summed(NamedTuple):
    """The plant with the sums as its last states, and the goal that weighs them too. `picks` chooses their outputs."""

    observed: ObservedSystem
    goal: Goal
    picks: Float[Array, "q p"]


def check_targets(wanted: Float[Array, " p"], n_inputs: int, remedy: str) -> None:
    """NaN is no target. Too many that are traced make the result NaN."""
    if is_traced(wanted):
        return
    count = np.sum(~np.isnan(np.asarray(wanted)))
    if count == 0:
        raise ValueError("integral action has nothing to hold: it needs a target that is not NaN, and that Q weighs")
    if count > n_inputs:
        raise ValueError(
            f"integral action can hold as many targets as there are inputs, but got {count} targets for {n_inputs} "
            f"input{'s' * (n_inputs > 1)}. {remedy}, or on the command line name only some in --target"
        )


def with_sums(observed: ObservedSystem, picks: Float[Array, "q p"], wanted: Float[Array, " p"]) -> ObservedSystem:
    """A row of zeros in `picks` gives a state that stays zero. The plant may be a stack."""
    n, dtype = observed.n_states, observed.C.dtype
    x, s = xp.split(xp.eye(n + len(picks), dtype=dtype), [n], axis=1)
    plant, summing = embedded(observed.system, x), matmul(s, picks)
    errors = or_zeros(observed.output_offset, observed.n_outputs, dtype) - wanted
    changes = {
        "A": plant.A + matmul(summing, observed.C, x.T) + xp.diag(summing.sum(1)),
        "B": plant.B if observed.D is None else plant.B + matmul(summing, observed.D),
        "offset": plant.offset + matmul(errors, summing.T),
    }
    wider: dict[str, Any] = {
        "system": plant._with(**changes),
        "C": matmul(observed.C, x.T),
        "initial_mean": matmul(observed.initial_mean, x.T),
        "initial_covariance": sandwiched(x, observed.initial_covariance),
    }
    if observed.noise_C is not None:
        wider["noise_C"] = transformed_noise(observed.noise_C, xp.eye(observed.n_outputs, dtype=dtype), x.T)
    return observed._with(**wider)


def with_summed_states(system: System, K_integral: Gain) -> System:
    """With a sum for each state, which stays zero unless the gain acts on it."""
    picks = xp.diag(K_integral.any(0)).astype(K_integral.dtype)
    return with_sums(as_observed(system), picks, xp.zeros_like(picks[0])).system


@at_once(of_few_states)
def summed(observed: ObservedSystem, goal: Goal, wanted: Float[Array, " p"], K: Gain, P: Square) -> Summed:
    """`wanted` is NaN for an output without a target. K and P are those of the plain regulator.

    There is a sum for each input, or each output if those are fewer, so that no shape depends on a value.
    """
    observed, goal, wanted, K, P = promote((observed, goal, wanted, K, P))
    targeted, q = ~xp.isnan(wanted), min(observed.n_inputs, observed.n_outputs)
    picks = (targeted & (xp.cumsum(targeted) == 1 + xp.arange(q)[:, None])).astype(K.dtype)
    picks = xp.where(targeted.sum() <= q, picks, xp.nan)
    Q = block_diag(goal.Q, _weight_of_sums(observed, goal, picks, K, P))
    wider = goal.replace(Q=Q, state=xp.pad(goal.state, (0, q)), per_input=xp.pad(goal.per_input, [(0, q), (0, 0)]))
    whole = with_sums(observed, picks, xp.where(targeted, wanted, 0))
    # Cut off sums that the inputs reach only by rounding error, so that the solvers find them out of reach.
    of_plant = xp.arange(whole.n_states) < observed.n_states
    cut = ~of_plant[:, None] & ~_can_be_held(*stop_gradient((observed, picks, K)))
    A, B = xp.where(cut & of_plant, 0, whole.system.A), xp.where(cut, 0, whole.system.B)
    plant = whole.system._with(A=A, B=B)
    return Summed(whole._with(system=plant), wider, picks)


def _can_be_held(observed: ObservedSystem, picks: Float[Array, "q p"], K: Gain) -> Bool[Array, ""]:
    """Whether the static gains to the targets have full rank, beyond what rounding the plant's entries could give."""
    A, B, C = observed.system.A, observed.system.B, observed.C
    D = or_zeros(observed.D, (len(C), len(K)), K.dtype)
    reading, settling = C - matmul(D, K), xp.linalg.inv(xp.eye(len(A), dtype=K.dtype) - A + matmul(B, K))
    states = matmul(settling, B)
    gains = matmul(picks, matmul(reading, states) + D)
    of_states = matmul(abs(settling), matmul(abs(A) + matmul(abs(B), abs(K)), abs(states)) + abs(B))
    errors = matmul(picks, matmul(abs(reading), of_states) + abs(D))
    per_input = nonzero(errors.max(0))
    per_target = nonzero((errors / per_input).max(1, keepdims=True))
    values = xp.linalg.svd(gains / per_input / per_target, compute_uv=False)
    return xp.sum(values > _ROUNDINGS * stored_eps(K)) == picks.sum()


def _weight_of_sums(observed: ObservedSystem, goal: Goal, picks: Array, K: Gain, P: Square) -> Float[Array, "q q"]:
    """If holding a steady error e costs eᵀWe a step, the weight W / T² makes the sums settle in about T steps.

    The plain loop's own time is what its way back from such an error costs, over what the first step of it does.
    """
    plant, stable = observed.system, xp.isfinite(P).all()
    # These are the means for each unit of feedforward.
    states = ClosedLoop.of(plant, K).mean(plant.B, stable)
    inputs = xp.eye(len(K), dtype=K.dtype) - matmul(K, states)
    outputs = matmul(picks, matmul(observed.C, states) + (0 if observed.D is None else matmul(observed.D, inputs)))
    cheapest = matmul(gram_inverse(sandwiched(states.T, goal.Q) + sandwiched(inputs.T, goal.R)), outputs.T)
    W = gram_inverse(matmul(outputs, cheapest))
    moved = sandwiched(matmul(states, cheapest), W)
    steps = xp.maximum(safe_divide(xp.sum(xp.where(stable, P, 0) * moved), xp.sum(goal.Q * moved)), 1)
    return (W + W.T) / 2 / (_SLOWER * steps) ** 2
