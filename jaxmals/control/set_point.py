"""Holding a set point. Under u = −Kx + f the mean cost of a step is

    (x̄ − target)ᵀ Q (x̄ − target) + (ū − input_target)ᵀ R (ū − input_target) + trace(P V(x̄, ū)),

where x̄ and ū are the means, V is the noise's covariance there, and P the loop's cost matrix. It is quadratic in f.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import add_at, set_at, stop_gradient
from jaxmals._core.backend import at_once, xp
from jaxmals._core.checks import as_floats, check_finite, check_shape, known_false
from jaxmals._core.linalg import (
    deviations_and_correlation,
    diagonal,
    eps,
    matmul,
    outer,
    psd_power,
    safe_divide,
    sandwiched,
)
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import Record, static
from jaxmals.control.closed_loop import ClosedLoop, Gain, Square
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.system import System, step_covariance

InputTarget = Float[ArrayLike, "#m"] | Literal["mean"] | None


class Goal(Record):
    """The cost. The state's target is `state` + `per_input` ū. If `input` is None, R spares the input's mean.

    With integral action on sensors, `summing` times the readings is what the controller adds to its sums in the state.
    With any `lateness`, the controller must set each input so many steps before it acts.
    """

    Q: Square
    R: Float[Array, "m m"]
    state: Float[Array, " n"]
    per_input: Float[Array, "n m"]
    input: Float[Array, " m"] | None
    summing: Float[Array, "n p"] | None = None
    lateness: tuple[int, ...] = static(default=())


class OperatingPoint(NamedTuple):
    """A feedforward, and the means that the loop settles at."""

    feedforward: Float[Array, " m"]
    state: Float[Array, " n"]
    input: Float[Array, " m"]

    @property
    def mean(self) -> Float[Array, " n+m"]:
        return xp.concatenate([self.state, self.input])

    @property
    def second_moment(self) -> Float[Array, "n+m n+m"]:
        return outer(self.mean, self.mean)


def checked_goal(system: System, Q: Square, R: Array, target: ArrayLike | None, input_target: InputTarget) -> Goal:
    if isinstance(input_target, str) and input_target != "mean":
        raise ValueError(f"input_target must be None, an input or 'mean', got {input_target!r}")
    state = checked_vector("target", target, system.A, system.n_states)
    level = (
        None
        if isinstance(input_target, str)
        else checked_vector("input_target", input_target, system.A, system.n_inputs)
    )
    check_finite(target=state, input_target=level)
    return Goal(Q, R, state, as_floats(zeros=np.zeros(system.B.shape, system.B.dtype))[0], level)


def with_output_target(goal: Goal, observed: ObservedSystem, output_target: ArrayLike) -> Goal:
    """The goal whose target is the least state with these outputs. A NaN leaves its output free."""
    wanted = checked_vector("output_target", output_target, observed.C, observed.n_outputs)
    goal, independent = _aimed(goal, observed, wanted)
    if known_false(independent):
        raise ValueError(
            "the outputs that have a target depend on each other, as when there are more sensors than states. Give a "
            "target to fewer of them"
        )
    return goal


@at_once()
def _aimed(goal: Goal, observed: ObservedSystem, wanted: Float[Array, " p"]) -> tuple[Goal, Bool[Array, ""]]:
    given = ~xp.isnan(wanted)
    check_finite(output_target=xp.where(given, wanted, 0))
    wanted = xp.where(given, wanted, 0) - (0 if observed.output_offset is None else observed.output_offset)
    # Each row is scaled, so that the outputs' units do not decide the rank.
    scale = given * safe_divide(1.0, xp.abs(observed.C).max(1))
    inverse = xp.linalg.pinv(scale[:, None] * observed.C, rtol=64 * stored_eps(wanted)) * scale
    independent = xp.trace(matmul(inverse, observed.C)) > given.sum() - 0.5
    inverse = xp.where(independent, inverse, xp.nan)
    per_input = goal.per_input if observed.D is None else -matmul(inverse, observed.D)
    return goal.replace(state=matmul(inverse, wanted), per_input=per_input), independent


def checked_vector(name: str, value: ArrayLike | None, like: Array, size: int) -> Float[Array, " size"]:
    _, vector = as_floats(like=like, **{name: np.zeros(size, like.dtype) if value is None else value})
    if vector.ndim == 0:
        return as_floats(like=like, vector=size * [value])[1]
    check_shape(name, vector, channels=size)
    return vector


def operating_point(
    system: System, loop: ClosedLoop, K: Gain, feedforward: Float[Array, " m"], stable: Array | bool = True
) -> OperatingPoint:
    state = loop.mean(matmul(system.B, feedforward) + (0 if system.offset is None else system.offset), stable)
    return OperatingPoint(feedforward, state, feedforward - matmul(K, state))


def best_operating_point(
    system: System,
    loop: ClosedLoop,
    K: Gain,
    P: Square,
    of_noise: Float[Array, "n+m n+m"],
    goal: Goal,
    stable: Array | bool = True,
) -> OperatingPoint:
    """P is what a unit of noise in the state costs, and `of_noise` what the multiplicative noise at (x̄, ū) does."""
    n, m = system.B.shape
    # Each of these matrices gives a mean from (f, 1).
    offset = xp.zeros(n, K.dtype) if system.offset is None else system.offset
    states = loop.mean(xp.column_stack([system.B, offset]), stable)
    inputs = xp.eye(m, m + 1, dtype=K.dtype) - matmul(K, states)
    errors = add_at(states - matmul(goal.per_input, inputs), np.s_[:, -1], -goal.state)
    errors = errors - stop_gradient(errors * _only_rounding(system, loop, K, states, errors, goal.Q, stable))

    cost = sandwiched(errors.T, goal.Q) + sandwiched(xp.vstack([states, inputs]).T, of_noise)
    if goal.input is not None:
        cost = cost + sandwiched(add_at(inputs, np.s_[:, -1], -goal.input).T, goal.R)

    # A trace of the mean input's cost picks the cheapest of equally good inputs, and keeps it from chasing a static
    # gain that is only rounding error. `reach` is what each input can do to the cost, if nothing cancels.
    reach = diagonal(sandwiched(abs(errors[:, :m]).T, abs(goal.Q)) + sandwiched(system.B.T, P))
    effort = sandwiched(inputs.T, goal.R)
    effort = effort * safe_divide(reach.sum(), xp.trace(effort[:m, :m]) + eps(K) * xp.trace(goal.R))
    damping = stop_gradient(eps(K) ** 0.75 * add_at(effort, np.diag_indices(m), reach / 1000))
    return operating_point(system, loop, K, _least(cost, damping), stable)


def _only_rounding(
    system: System, loop: ClosedLoop, K: Gain, states: Array, errors: Array, Q: Square, stable: Array | bool
) -> Bool[Array, " m+1"]:
    """Which inputs' static gains to what Q weighs lie within their rounding error, by Skeel's bound."""
    terms = matmul(abs(system.A) + matmul(abs(system.B), abs(K)), abs(states)) + abs(states)
    rounding = 2 * stored_eps(K) * matmul(abs(loop.mean(xp.eye(len(Q), dtype=Q.dtype), stable)), terms)
    lost = diagonal(sandwiched(errors.T, Q)) <= diagonal(sandwiched(rounding.T, abs(Q)))
    return set_at(lost, -1, False)


def _least(cost: Float[Array, "m+1 m+1"], damping: Float[Array, "m+1 m+1"]) -> Float[Array, " m"]:
    """The f that minimises a quadratic form in (f, 1). Further steps undo the damping wherever the form has a say."""
    sizes, curvature = deviations_and_correlation((cost + damping)[:-1, :-1])
    inverse = safe_divide(psd_power(curvature, -1), outer(sizes, sizes))
    f = -matmul(inverse, (cost + damping)[:-1, -1])
    for _ in range(3):
        f = f - matmul(inverse, matmul(cost[:-1, :-1], f) + cost[:-1, -1])
    return f


def mean_cost(system: System, P: Square, point: OperatingPoint, goal: Goal) -> Float[Array, ""]:
    error = point.state - goal.state - matmul(goal.per_input, point.input)
    effort = 0 * point.input if goal.input is None else point.input - goal.input
    noise = step_covariance(system, point.second_moment)
    return matmul(error, goal.Q, error) + matmul(effort, goal.R, effort) + xp.sum(P * noise)
