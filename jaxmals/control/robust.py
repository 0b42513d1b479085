"""Gains that allow for the estimate's error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmals import algebra
from jaxmals._core import progress
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import always, at_once, compiled, is_traced, on_numpy, xp
from jaxmals._core.checks import as_numbers, check_count, check_key, known_false, promote, warn
from jaxmals._core.descent import Descent, Objective, Vector, as_root, begin, descend
from jaxmals._core.linalg import eps, matmul, nonzero, sandwiched, spectral_map
from jaxmals._core.loops import in_turn, repeat_while, scan, when
from jaxmals._core.records import select
from jaxmals._core.similarity import Basis
from jaxmals._core.spectrum import spectral_radius
from jaxmals.control.closed_loop import (
    ClosedLoop,
    Gain,
    Square,
    check_has_inputs,
    checked_weights,
    is_stable,
    moment_map,
    where_stable,
)
from jaxmals.control.dense_map import DenseMap, to_dual
from jaxmals.control.probability import SAMPLES_TO_JUDGE, stable_share, with_measured_state
from jaxmals.control.regulator import LEAST_PROBABILITY, Regulator, RegulatorDiagnostics, solve_lqr, with_set_point
from jaxmals.control.set_point import InputTarget
from jaxmals.estimation.results.result import Result, uncertain
from jaxmals.estimation.results.sampling import Uncertain, draw_models
from jaxmals.model.observed import plant_of
from jaxmals.model.system import System

# Each draw has a dense map of n⁴/4 entries. The search differentiates through all of them.
_MOST_STATES = 12
# A draw's cost counts in full up to about this multiple of the nominal cost, and hardly grows beyond.
_SATURATION = 30.0
# The horizon is between a hundred steps and a million.
_LEAST_DOUBLINGS, _MOST_DOUBLINGS = 7, 20
# The search takes its loss for a log-likelihood.
_NATS = 1e6
# While too few draws are stable, the search goes on with this factor on the saturation, and twice the horizon.
_FIRMER, _MOST_ATTEMPTS = 4.0, 12
# It starts from the best of these multiples of the last change to the plain gain.
_MULTIPLES = (1, 2, 4, 8, 16)
# Of the draws that a confidence lets fail, a search must see so many, and its judge so many more.
_FAILURES_TO_DESIGN, _FAILURES_TO_JUDGE, _MOST_CONFIDENCE = 12, 50, 0.999


@progress.shown("Designing the controller")
def robust_lqr(
    key: PRNGKeyArray,
    estimate: Result,
    Q: Float[ArrayLike, "n n"],
    R: Float[ArrayLike, "m m"],
    *,
    target: Float[ArrayLike, "#n"] | None = None,
    input_target: InputTarget = None,
    n_samples: int = 256,
    confidence: float = LEAST_PROBABILITY,
) -> Regulator:
    """The gain with the least mean cost over `n_samples` systems that are drawn from the estimate's uncertainty.

    Each system's cost saturates, so that one which no gain can hold does not decide. With ample data the gain is that
    of `lqr`, whose other arguments it shares. P and the radius are those of `estimate.system`.

    `.diagnostics.stability_probability` comes from fresh draws. While it is below `confidence`, the search goes on for
    a firmer gain. If it finds none that is enough, `.ok` is false. A confidence above the default of 0.95 takes
    more draws.

    Examples:
        >>> print(jm.robust_lqr(key, estimate, Q=1.0, R=1.0).summary())
        Robust LQR: ok. ...
    """
    check_key(key)
    belief = uncertain(estimate)
    system = with_measured_state(estimate, belief.model)
    check_has_inputs(system)
    if system.n_states > _MOST_STATES:
        raise ValueError(
            f"robust_lqr takes up to {_MOST_STATES} states, got {system.n_states}. Judge the gain of lqr with "
            "stability_probability instead"
        )
    Q, R = checked_weights(system, Q, R)
    if is_traced(confidence) or np.ndim(confidence) or not 0 < as_numbers("confidence", confidence) <= _MOST_CONFIDENCE:
        raise ValueError(
            f"confidence must be a number above 0 and at most {_MOST_CONFIDENCE}, not traced, got {confidence}"
        )
    count = check_count("n_samples", n_samples)
    if confidence > LEAST_PROBABILITY:
        count = max(count, round(_FAILURES_TO_DESIGN / (1 - confidence)))
    to_design, to_judge = jax.random.split(key)
    regulator = _robust_lqr(to_design, to_judge, belief, Q, R, count, float(confidence))
    regulator = with_set_point(regulator, system, Q, R, target, input_target)
    if known_false(regulator.ok):
        warn(regulator.summary())
    return regulator


class _DrawnCosts(NamedTuple):
    """The costs of many systems over 2^`doublings` steps, and of what is `left` then, in the coordinates of `basis`."""

    systems: System
    basis: Basis
    Q: Square
    R: Float[Array, "m m"]
    left: Square
    doublings: Int[Array, ""]

    def log_cost(self, system: System, K: Gain) -> Float[Array, ""]:
        """From x₀ ~ N(0, I). Each doubling of the horizon divides the matrices by their size, so nothing overflows."""
        gain, inverse = matmul(K, self.basis.matrix), self.basis.solve(xp.eye(len(self.Q), dtype=K.dtype))
        moments = moment_map(system, K, self.basis)
        assert isinstance(moments, DenseMap)
        power = moments.matrix
        first = algebra.half_vec(matmul(inverse, inverse.T))

        def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # The map's power and the moments' sum are these times exp(growth).
            power, total, growth = state
            power, total = matmul(power, power), matmul(power, total) + xp.exp(-growth) * total
            size = stop_gradient(xp.maximum(xp.abs(power).max(), xp.exp(-2 * growth)))
            return power / size, total / size, 2 * growth + xp.log(size)

        def step(state: tuple[Array, Array, Array], k: Array) -> tuple[tuple[Array, Array, Array], None]:
            return when(k < self.doublings, double, lambda same: same, state), None

        (power, total, growth), _ = scan(step, (power, first, xp.zeros_like(K[0, 0])), xp.arange(_MOST_DOUBLINGS))
        running = matmul(to_dual(self.Q + sandwiched(gain.T, self.R)), total)
        return growth + xp.log(nonzero(running + matmul(to_dual(self.left), power, first)))

    def loss(self, K: Gain, nominal_log_cost: Array) -> Float[Array, ""]:
        excess = jax.vmap(self.log_cost, (0, None))(self.systems, K) - nominal_log_cost - math.log(_SATURATION)
        return _SATURATION * xp.log1p(jax.nn.softplus(excess)).mean()


class _Axes(NamedTuple):
    origin: Gain
    per_input: Float[Array, " m"]
    per_state: Square

    def gain(self, point: Vector) -> Gain:
        return self.origin + self.per_input[:, None] * matmul(point.reshape(self.origin.shape), self.per_state)


def _loss(point: Vector, data: tuple[_DrawnCosts, Array, _Axes]) -> Float[Array, ""]:
    costs, nominal_log_cost, axes = data
    return _NATS * costs.loss(axes.gain(point), nominal_log_cost)


@compiled()
def _loss_and_gradient(point: Vector, data: tuple[_DrawnCosts, Array, _Axes]) -> tuple[Float[Array, ""], Vector]:
    return jax.value_and_grad(_loss)(point, data)


def _curvature(point: Vector, data: tuple[_DrawnCosts, Array, _Axes]) -> Float[Array, "k k"]:
    """From differences of the gradient, and turned upwards. It only guides the search."""
    step, units = eps(point) ** 0.5, xp.eye(len(point) + 1, len(point), dtype=point.dtype)
    gradients = in_turn(lambda unit: _loss_and_gradient(point + step * unit, data)[1], units)
    hessian = (gradients[:-1] - gradients[-1]) / step
    return spectral_map(xp.abs, (hessian + hessian.T) / 2)


class _Attempt(NamedTuple):
    """Where a search ended after it was made firmer so many times, and the share of fresh draws that it stabilises."""

    point: Vector
    firmness: Int[Array, ""]
    probability: Float[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


@at_once(always, static=("count", "confidence"))
def _robust_lqr(
    to_design: PRNGKeyArray,
    to_judge: PRNGKeyArray,
    belief: Uncertain,
    Q: Square,
    R: Array,
    count: int,
    confidence: float,
) -> Regulator:
    belief, Q, R = promote((belief, Q, R))
    system = plant_of(belief.model)
    plain = solve_lqr(system, Q, R)
    start = stop_gradient(plain.K)

    # 1. Draw the systems. The horizon outlasts the nominal loop's slowest mode, and the plain cost takes over there.
    loop = ClosedLoop.of(system, start)
    margin = xp.abs(1 - spectral_radius(loop.nominal) ** 2)
    doublings = xp.clip(xp.ceil(xp.log2(8 / margin)), _LEAST_DOUBLINGS, _MOST_DOUBLINGS).astype(xp.int32)
    systems = plant_of(draw_models(belief, to_design, count))
    left = loop.weight_in_loop(xp.where(xp.isfinite(plain.P), plain.P, 0))
    costs = _DrawnCosts(systems, loop.basis, loop.weight_in_loop(Q), R, left, doublings)

    # 2. Search from the plain gain, in coordinates where a change of one moves the closed loop by about one.
    axes = stop_gradient(_Axes(start, 1 / nonzero(xp.linalg.norm(loop.B, axis=0)), loop.inverse_basis))
    nominal_log_cost, free = costs.log_cost(system, plain.K), xp.ones(start.size, bool)
    n_judges = max(SAMPLES_TO_JUDGE, round(_FAILURES_TO_JUDGE / (1 - confidence)))

    def data(firmness: Array) -> tuple[_DrawnCosts, Array, _Axes]:
        level = nominal_log_cost + firmness.astype(Q.dtype) * math.log(_FIRMER)
        return costs._replace(doublings=doublings + firmness), level, axes

    def attempt(last: _Attempt) -> _Attempt:
        firmer = stop_gradient(data(last.firmness + 1))
        found = _least_loss(_best_multiple(last.point, firmer), firmer)
        probability = stable_share(to_judge, belief, axes.gain(found.point), n_judges)
        return _Attempt(
            found.point, last.firmness + 1, probability, last.steps + found.steps, found.gain / nonzero(found.loss)
        )

    best = _firm_enough(attempt, xp.zeros(start.size, Q.dtype), confidence, n_judges)
    K = axes.gain(best.point if on_numpy() else as_root(jax.grad(_loss), best.point, free, data(best.firmness)))

    # 3. Judge the gain on the estimate itself.
    loop = ClosedLoop.of(system, K)
    radius, asked = loop.moments.radius(), xp.asarray(confidence, Q.dtype)
    P = where_stable(loop.system_cost_matrix(Q, R, is_stable(radius)), radius)
    diagnostics = RegulatorDiagnostics(radius, best.steps, best.residual, xp.array(False), best.probability, asked)
    return plain._with(K=K, P=P, ok=is_stable(radius) & (best.probability >= asked), diagnostics=diagnostics)


def _best_multiple(point: Vector, data: tuple[_DrawnCosts, Array, _Axes]) -> Vector:
    """Each draw that a firmer gain would lose is a wall to the descent, though more may be won behind it."""
    points = xp.array(_MULTIPLES, point.dtype)[:, None] * point
    losses = in_turn(lambda own: _loss_and_gradient(own, data)[0], points)
    return points[xp.argmin(xp.where(xp.isnan(losses), xp.inf, losses))]


def _least_loss(start: Vector, data: tuple[_DrawnCosts, Array, _Axes]) -> Descent:
    objective = Objective(
        lambda point: _loss_and_gradient(point, data),
        lambda point: _curvature(point, data),
        free=xp.ones(len(start), bool),
        n_samples=xp.ones((), start.dtype),
        round_length=3,
        tolerance=0.05,
    )
    return descend(objective, begin(objective, start), most_rounds=30)


def _firm_enough(attempt: Callable[[_Attempt], _Attempt], start: Vector, confidence: float, n_judges: int) -> _Attempt:
    """The first attempt that is sure enough, or else the surest.

    Of several attempts, one may pass by the luck of the draws. So all but the first need a standard error to spare.
    """
    spare = (confidence * (1 - confidence) / n_judges) ** 0.5

    def unsure(attempts: tuple[_Attempt, _Attempt]) -> Array:
        last, best = attempts
        short = best.probability < xp.where(last.firmness > 0, confidence + spare, confidence)
        return short & (last.firmness + 1 < _MOST_ATTEMPTS)

    def again(attempts: tuple[_Attempt, _Attempt]) -> tuple[_Attempt, _Attempt]:
        found, best = attempt(attempts[0]), attempts[1]
        return found, select((found.firmness == 0) | (found.probability > best.probability), found, best)

    zero = xp.zeros((), start.dtype)
    none = _Attempt(start, xp.int32(-1), zero, xp.int32(0), zero)
    return repeat_while(unsure, again, (none, none))[1]
