"""De Koning's equations for output feedback, as a fixed point. docs/methods/control.md has them.

With the noise's share held fixed, they are the two Riccati equations of a plant without multiplicative noise. Each
pass takes a Newton step on both, and then works that share out anew.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import add_at, stop_gradient
from jaxmals._core.backend import at_once, on_numpy, xp
from jaxmals._core.linalg import block_diag, diagonal, eps, matmul, or_zeros, outer, safe_divide, sandwiched
from jaxmals._core.loops import repeat_while
from jaxmals._core.records import select
from jaxmals.control.closed_loop import ClosedLoop, Gain, Square
from jaxmals.control.delay_lines import Shortened
from jaxmals.control.late_inputs import Wait
from jaxmals.control.policy_iteration import gain_step, stabilise
from jaxmals.control.set_point import Goal, best_operating_point, operating_point
from jaxmals.model.noise import noise_spread, noise_weight
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.sides import state_to_z
from jaxmals.model.system import System, noise_cost, noise_fields, step_covariance

# Near the limit of what can be held, the passes converge very slowly. So many without progress show rounding error.
_MOST_PASSES, _PATIENCE = 20_000, 20
# Nearly all plants need far fewer. These take NumPy about as long as compiling the rest does.
_PASSES_AT_ONCE = 1000


class CoupledGains(NamedTuple):
    """The gains; what a unit of noise costs in the state, P + P̂, and in its estimate, P̂; and the moments of (x, u)."""

    K: Gain
    L: Float[Array, "n p"]
    feedforward: Float[Array, " m"]
    state_cost: Square
    estimate_cost: Square
    mean: Float[Array, " n+m"]
    covariance: Float[Array, "n+m n+m"]


class Iteration(NamedTuple):
    """`stalled` counts the passes since the `change` was at its `least`."""

    solution: CoupledGains
    peaks: Float[Array, "2 n"]
    change: Float[Array, ""]
    least: Float[Array, ""]
    stalled: Int[Array, ""]
    passes: Int[Array, ""]


def _summing(observed: ObservedSystem, goal: Goal) -> Float[Array, "n p"]:
    return or_zeros(goal.summing, observed.C.shape[::-1], observed.C.dtype)


def _nominal_pair(observed: ObservedSystem, goal: Goal) -> tuple[System, System]:
    """The plant without noise, and its dual, whose regulator is the filter. The controller's sums keep no error."""
    bare = noise_fields({}) | {"offset": None, "additive_covariance": None}
    A, B, of_sums = observed.system.A, observed.system.B, xp.diag(_summing(observed, goal).sum(1))
    return System._unchecked(A=A, B=B, **bare), System._unchecked(A=(A - of_sums).T, B=observed.C.T, **bare)


def _newton_step(nominal: System, K: Gain, weights: Float[Array, "n+m n+m"]) -> tuple[ClosedLoop, Square, Gain, Square]:
    """The loop of K and its cost matrix P, for a step that costs zᵀ weights z; the better gain; and its KᵀGK."""
    loop, n = ClosedLoop.of(nominal, K), nominal.n_states
    R, cross = weights[n:, n:], matmul(weights[n:, :n], loop.basis.matrix)
    mixed = matmul(loop.K.T, cross)
    P = loop.cost_matrix(loop.weight_in_loop(weights[:n, :n]) - mixed - mixed.T, R)
    better = K + gain_step(loop, P, R, cross)
    return loop, loop.weight_in_system(P), better, sandwiched(better.T, R + sandwiched(loop.B.T, P))


def _noise_cost(observed: ObservedSystem, goal: Goal, gains: CoupledGains) -> Float[Array, "n+m n+m"]:
    """What the multiplicative noise at z costs: M̄z enters the state, and C̄x its estimate and any sums."""
    cost, n = noise_cost(observed.system, gains.state_cost), observed.n_states
    if observed.noise_C is None:
        return cost
    summing = _summing(observed, goal)
    of_reading = sandwiched((gains.L - summing).T, gains.estimate_cost)
    of_reading = of_reading + sandwiched(summing.T, gains.state_cost - gains.estimate_cost)
    return add_at(cost, np.s_[:n, :n], noise_weight(observed.noise_C, of_reading))


def _weights(observed: ObservedSystem, goal: Goal, gains: CoupledGains) -> Float[Array, "n+m n+m"]:
    return block_diag(goal.Q, goal.R) + _noise_cost(observed, goal, gains)


def one_pass(observed: ObservedSystem, goal: Goal, last: CoupledGains) -> CoupledGains:
    plant, n, (nominal, dual) = observed.system, observed.n_states, _nominal_pair(observed, goal)
    second = last.covariance + outer(last.mean, last.mean)
    W, V = step_covariance(plant, second), observed.sensor_covariance
    if observed.noise_C is not None:
        V = V + noise_spread(observed.noise_C, second[:n, :n])
    weights = _weights(observed, goal, last)
    control, P, K, KGK = _newton_step(nominal, last.K, weights)
    of_sensors = sandwiched(xp.vstack([_summing(observed, goal), xp.eye(len(V), dtype=V.dtype)]), V)
    estimation, S, L_transposed, LHL = _newton_step(dual, last.L.T, add_at(of_sensors, np.s_[:n, :n], W))
    while_waiting: Array | float = 0.0
    if any(goal.lateness):
        # What the filter learns runs its course until the inputs can answer, and costs as much more.
        AB = xp.hstack([plant.A, plant.B])
        wait = Wait.of(AB, weights, P, goal.lateness)
        KGK = KGK + sandwiched(plant.A.T, wait.P - P) - (wait.P - P)
        P = wait.P
        while_waiting, LHL = wait.moments(AB, LHL)
    P_hat, S_hat = estimation.second_moment(KGK), control.second_moment(LHL)
    gains = last._replace(K=K, L=L_transposed.T, state_cost=P + P_hat, estimate_cost=P_hat)

    point = best_operating_point(plant, control, last.K, P + P_hat, _noise_cost(observed, goal, gains), goal)
    of_estimate = sandwiched(state_to_z(K), S_hat)
    covariance = add_at(while_waiting + of_estimate, np.s_[:n, :n], S)
    return gains._replace(feedforward=point.feedforward, mean=point.mean, covariance=covariance)


def with_whole_lines(short: Shortened, solution: CoupledGains) -> CoupledGains:
    """Turn the gains of a shortened problem into those of the whole model. The other fields stay as they are."""
    observed, goal, kept, lines = short
    plant, weights = observed.system, _weights(observed, goal, solution)
    AB = xp.hstack([plant.A, plant.B])
    loop, P, _, _ = _newton_step(_nominal_pair(observed, goal)[0], solution.K, weights)
    K = Wait.of(AB, weights, P, goal.lateness).gain(AB, solution.K, goal.lateness)
    point = operating_point(plant, loop, solution.K, solution.feedforward)
    means = xp.concatenate([point.state, xp.repeat(point.input, np.array(goal.lateness))])
    # The end of a line acts first.
    order = np.argsort([*kept, *(state for line in lines for state in reversed(line))])
    L = xp.pad(solution.L, [(0, sum(goal.lateness)), (0, 0)])
    return solution._replace(K=K[:, order], L=L[order], feedforward=point.input + matmul(K, means))


def solve(observed: ObservedSystem, goal: Goal) -> tuple[Iteration, Bool[Array, ""], Bool[Array, ""]]:
    """The last pass, and whether the nominal plant is stabilisable and detectable. It has no derivative."""
    observed, goal = stop_gradient((observed, goal))
    control, estimation = (stabilise(system) for system in _nominal_pair(observed, goal))
    stabilisable, detectable = control.assured_radius < 1, estimation.assured_radius < 1

    nothing, unknown = xp.zeros_like(goal.Q), xp.asarray(xp.inf, goal.Q.dtype)
    at_rest = 0 * block_diag(goal.Q, goal.R)
    start = CoupledGains(control.K, estimation.K.T, xp.zeros_like(goal.R[0]), nothing, nothing, at_rest[0], at_rest)
    last = Iteration(start, xp.stack([nothing[0]] * 2), unknown, unknown, xp.int32(0), xp.int32(0))
    most = xp.int32(_MOST_PASSES) * (stabilisable & detectable)
    if on_numpy():
        last = _iterate(observed, goal, last, xp.minimum(most, _PASSES_AT_ONCE))
    return _iterate(observed, goal, last, most), stabilisable, detectable


def _improving(last: Iteration) -> Bool[Array, ""]:
    rounding = eps(last.change)
    at_rounding = (last.change < 16 * rounding) | ((last.stalled >= _PATIENCE) & (last.change < rounding**0.3))
    return ~at_rounding & ~xp.isnan(last.change)


@at_once(lambda observed, goal, last, most: most <= _PASSES_AT_ONCE or not _improving(last))
def _iterate(observed: ObservedSystem, goal: Goal, first: Iteration, most: Int[Array, ""]) -> Iteration:
    n, rounding, first_size = len(goal.Q), eps(goal.Q), xp.maximum(goal.Q.max(), observed.sensor_covariance.max())

    def improve(last: Iteration) -> Iteration:
        solution = one_pass(observed, goal, last.solution)
        # The mean counts only through the noise that it causes. With inputs to spare, rounding moves it at no cost.
        before, sizes = (
            xp.abs(diagonal(xp.stack([s.state_cost, s.covariance[:n, :n]]))) for s in (last.solution, solution)
        )
        # A moment may tend to zero, or be rounding error beside the others, and then never settles relative to itself.
        peaks = xp.maximum(last.peaks, sizes)
        floor = rounding * peaks + rounding**0.5 * sizes.max(1, keepdims=True)
        change = safe_divide(xp.abs(sizes - before), sizes + floor).max()
        stalled = xp.where(change < last.least, 0, last.stalled + 1)
        following = Iteration(solution, peaks, change, xp.minimum(change, last.least), stalled, last.passes + 1)
        # Without a solution the moments grow for ever, while the gains tend to the least unstable ones.
        bounded = sizes.max() < xp.finfo(sizes.dtype).max ** 0.4 * xp.maximum(1, first_size)
        return select(bounded, following, last._replace(change=xp.full_like(change, xp.nan)))

    return repeat_while(lambda last: _improving(last) & (last.passes < most), improve, first)


def as_function_of_problem(
    observed: ObservedSystem, goal: Goal, solution: CoupledGains, regular: Array
) -> CoupledGains:
    """The solution, with the implicit derivative of a fixed point. Unless it is `regular`, that derivative is zero."""
    problem = select(regular, (observed, goal), stop_gradient((observed, goal)))
    vector, unravel = ravel_pytree(solution)

    def mismatch(vector: Array) -> Array:
        return ravel_pytree(one_pass(*problem, unravel(vector)))[0] - vector

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return xp.linalg.solve(jax.jacfwd(linear)(right), right)

    root = lax.custom_root(mismatch, vector, lambda _, found: found, solve_linear)
    return unravel(xp.where(regular, root, vector))
