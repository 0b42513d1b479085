"""Minimising a negative log-likelihood whose gradient is cheap, and whose information matrix is dear.

Each round starts from a fresh information matrix. Its steps are damped as Levenberg and Marquardt's are, and
correct that matrix by BFGS updates, so that they converge fast where it is a poor stand-in for the Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core import progress
from jaxmals._core.arrays import rsqrt, unit_vectors
from jaxmals._core.backend import on_numpy, usual_promotion, xp
from jaxmals._core.linalg import diagonal, eps, is_zero, matmul, outer, safe_divide, safe_sqrt
from jaxmals._core.loops import repeat_while
from jaxmals._core.records import select

Vector = Float[Array, " k"]
Matrix = Float[Array, "k k"]

# Early on, the information changes fast. Later, BFGS needs longer to learn how the Hessian differs from it.
_STEPS_IN_ROUNDS = (3, 3, 4, 4, 6, 8, 10, 12, 16, 20, 30, 40, 60, 80)
# The first rounds are short, and may spend all their steps on finding the right damping.
_OPENING_ROUNDS = 4
# Against a curvature of one: nearly Newton's step, but finite in a direction that has none.
_FIRST_DAMPING = 1e-4
# The factors on the damping after a perfect step and after a failed one.
_MOST_EASING, _STIFFENING = 1 / 20, 8
# Powell's choice: an update may flatten the curvature along a step to this share, but no further.
_LEAST_CURVATURE_KEPT = 0.2
# A step that promises fewer nats than this moves the estimate by a hundredth of a standard error.
_NEGLIGIBLE_GAIN = 5e-5
# A descent is given up if it would need more than this many rounds at its present pace to take the lead.
_ROUNDS_TO_CATCH_UP = 8


class Objective(NamedTuple):
    """The loss in nats with its gradient, and its curvature. Only `free` entries move, and all are of order one.

    `round_length` multiplies the steps of each round, for a curvature that costs as much as many gradients. A descent
    that only creeps on ends once a round gains less than `tolerance`. With a `reach`, no step moves an entry by more
    than that share of its size, or of one.
    """

    loss_and_gradient: Callable[[Vector], tuple[Float[Array, ""], Vector]]
    curvature: Callable[[Vector], Matrix]
    free: Bool[Array, " k"]
    n_samples: Float[Array, ""]
    round_length: int
    tolerance: Float[Array, ""] | float
    reach: float | None = None


class Descent(NamedTuple):
    """`gain` is what the last round took off the loss. It has `settled` once that is next to nothing."""

    point: Vector
    loss: Float[Array, ""]
    gradient: Vector
    hessian: Matrix
    damping: Float[Array, ""]
    trial: Vector
    promise: Float[Array, ""]
    steps_left: Int[Array, ""]
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    gain: Float[Array, ""]
    settled: Bool[Array, ""]


def begin(objective: Objective, point: Vector) -> Descent:
    loss, gradient = objective.loss_and_gradient(point)
    usable, zero, none = xp.isfinite(loss) & xp.isfinite(gradient).all(), xp.zeros_like(loss), xp.int32(0)
    return Descent(
        point=point,
        loss=xp.where(usable, loss, xp.inf),
        gradient=gradient,
        hessian=xp.zeros_like(outer(point, point)),
        damping=zero + _FIRST_DAMPING,
        trial=point,
        promise=zero,
        steps_left=none,
        steps=none,
        rounds=none,
        gain=zero,
        settled=~usable,
    )


def descend(
    objective: Objective,
    state: Descent,
    most_rounds: int,
    to_beat: Array | float = xp.inf,
    label: str = "Searching",
) -> Descent:
    """Go on until the descent has settled, has had this many rounds in all, or is too slow to reach `to_beat`."""

    def step(state: Descent) -> Descent:
        return _step(state, *objective.loss_and_gradient(state.trial), objective)

    def one_round(state: Descent) -> Descent:
        if on_numpy():
            progress.report("%s, step %d", label, state.steps)
        opened = _open_round(state, objective.curvature(state.point), objective)
        stepped = repeat_while(lambda state: state.steps_left > 0, step, opened)
        return _close_round(stepped, state.gain, objective.free, objective.tolerance)

    def worth_going_on(state: Descent) -> Bool[Array, ""]:
        in_reach = (state.rounds == 0) | (state.loss - _ROUNDS_TO_CATCH_UP * state.gain < to_beat)
        return ~state.settled & (state.rounds < most_rounds) & in_reach

    return repeat_while(worth_going_on, one_round, state)


def damped_solve(
    hessian: Matrix, right: Float[Array, "k columns"], free: Bool[Array, " k"], damping: Array | float
) -> Array:
    """(H + damping · diag H)⁻¹ right over the free entries, and zero elsewhere."""
    # The 1 is a weak prior of unit width, for entries of which the data say nothing.
    scale = free * rsqrt(1 + xp.abs(diagonal(hessian)))
    scaled = hessian * outer(scale, scale) + damping * xp.eye(len(scale), dtype=scale.dtype)
    return scale[:, None] * xp.linalg.solve(scaled, scale[:, None] * right)


def least_damping(like: Array) -> float:
    return max(16 * eps(like), 1e-12)


def _propose(state: Descent, objective: Objective) -> Descent:
    step = -damped_solve(state.hessian, state.gradient[:, None], objective.free, state.damping)[:, 0]
    if objective.reach is not None:
        step = step / xp.max(xp.abs(step) / xp.maximum(xp.abs(state.point), 1) / objective.reach, initial=1)
    promise = -matmul(step, state.gradient) - matmul(step, state.hessian, step) / 2
    finished = xp.abs(promise) < _NEGLIGIBLE_GAIN
    return state._replace(trial=state.point + step, promise=promise, steps_left=state.steps_left * ~finished)


def _open_round(state: Descent, curvature: Matrix, objective: Objective) -> Descent:
    steps = xp.array(_STEPS_IN_ROUNDS, xp.int32)[xp.minimum(state.rounds, len(_STEPS_IN_ROUNDS) - 1)]
    fresh = state._replace(
        hessian=curvature,
        damping=xp.minimum(state.damping, 1),
        steps_left=steps * xp.int32(objective.round_length),
        gain=xp.zeros_like(state.gain),
    )
    return _propose(fresh, objective)


def _step(state: Descent, loss: Array, gradient: Vector, objective: Objective) -> Descent:
    step, change = state.trial - state.point, gradient - state.gradient
    # Where the loss's rounding error would decide, the gradients at both ends still tell how far it fell.
    by_gradients = -matmul(step, state.gradient + gradient) / 2
    rounding = 8 * eps(loss) * (xp.abs(loss) + objective.n_samples)
    gain = xp.where(xp.abs(state.loss - loss) < rounding, by_gradients, state.loss - loss)
    better = (gain > 0) & (state.promise > 0) & xp.isfinite(loss) & xp.isfinite(gradient).all()

    quality = safe_divide(gain, state.promise)
    factor = xp.where(better, xp.maximum(_MOST_EASING, 1 - (2 * quality - 1) ** 3), _STIFFENING)
    moved = state._replace(
        point=state.trial,
        loss=loss,
        gradient=gradient,
        hessian=_bfgs(state.hessian, step, change),
        gain=state.gain + gain,
    )
    state = select(better, moved, state)._replace(
        damping=xp.maximum(state.damping * factor, least_damping(loss)),
        steps_left=state.steps_left - 1,
        steps=state.steps + 1,
    )
    return _propose(state, objective)


def _bfgs(hessian: Matrix, step: Vector, change: Vector) -> Matrix:
    """The update with Powell's safeguard, which keeps the matrix positive semidefinite."""
    expected = matmul(hessian, step)
    modelled, seen = matmul(step, expected), matmul(step, change)
    least = _LEAST_CURVATURE_KEPT * modelled
    share = xp.where(seen < least, safe_divide(modelled - least, modelled - seen), 1)
    change = share * change + (1 - share) * expected
    updated = hessian + outer(change, change) / matmul(step, change) - outer(expected, expected) / modelled
    return xp.where((modelled > 0) & ~is_zero(least), updated, hessian)


def _close_round(state: Descent, gain_before: Array, free: Bool[Array, " k"], tolerance: Array | float) -> Descent:
    arrived = xp.abs(state.promise) < _NEGLIGIBLE_GAIN
    # Gains that grow, however small, are the way down from a saddle.
    slowing = (state.rounds >= _OPENING_ROUNDS) & (state.gain <= gain_before)
    settled = (arrived | slowing) & (state.gain < tolerance)
    # A round may also gain little because its updates have spoilt the matrix, which the next one renews.
    settled = settled & (remaining_step(state.gradient, state.hessian, free) <= 1)
    return state._replace(rounds=state.rounds + 1, settled=settled)


def remaining_step(gradient: Vector, information: Matrix, free: Bool[Array, " k"]) -> Float[Array, ""]:
    """The step that is still to go, in standard errors and in root mean square over the free entries."""
    energy = matmul(gradient, damped_solve(information, gradient[:, None], free, _FIRST_DAMPING)[:, 0])
    return safe_sqrt(energy / free.sum(dtype=energy.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(equations: Callable[[Vector, Any], Vector], point: Vector, free: Bool[Array, " k"], data: Any) -> Vector:
    """`point`, whose free entries follow the data and the other entries so that the free equations stay zero."""
    return point


@as_root.defjvp
@usual_promotion()
def _as_root_jvp(
    equations: Callable[[Vector, Any], Vector], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Vector, Vector]:
    point, free, data = primals
    point = as_root(equations, point, free, data)
    held = xp.where(free, 0, tangents[0])
    _, change = jax.jvp(equations, (point, data), (held, tangents[2]))
    # One column at a time, since each takes as much memory as a gradient.
    columns = lax.map(
        lambda unit: jax.jvp(lambda at: equations(at, data), (point,), (unit,))[1],
        unit_vectors(point),
    )
    return point, held - damped_solve(columns.T, change[:, None], free, 64 * least_damping(point))[:, 0]
