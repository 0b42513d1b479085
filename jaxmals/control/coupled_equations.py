"""De Koning's equations for output feedback, as a fixed point. docs/control.md has them.

With the noise's share held fixed, they are the two Riccati equations of a plant without multiplicative noise. Each
pass takes a Newton step on both, and then works that share out anew.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.linalg import diagonal, eps, outer, safe_divide
from jaxmals._core.records import select
from jaxmals._core.stein import sandwiched
from jaxmals.control.closed_loop import ClosedLoop, Gain, Square
from jaxmals.control.policy_iteration import gain_step, stabilise
from jaxmals.control.set_point import Goal, best_operating_point
from jaxmals.model.noise import noise_weight
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.system import System, step_covariance

_MOST_PASSES, _PATIENCE = 20_000, 20


class Solution(NamedTuple):
    """The gains; P + P̂, which is what a unit of noise in the state costs; and E[x xᵀ] and E[u uᵀ]."""

    K: Gain
    L: Float[Array, "n p"]
    feedforward: Float[Array, " m"]
    noise_cost: Square
    states: Square
    inputs: Float[Array, "m m"]


class Progress(NamedTuple):
    """`stalled` counts the passes since the `change` was at its `least`."""

    solution: Solution
    peaks: Float[Array, "2 n"]
    change: Float[Array, ""]
    least: Float[Array, ""]
    stalled: Int[Array, ""]
    passes: Int[Array, ""]


def _nominal_pair(observed: ObservedSystem) -> tuple[System, System]:
    """The plant without noise, and its dual, whose regulator is the filter."""
    bare = dict.fromkeys(("noise_A", "noise_B", "offset", "additive_covariance"))
    A, B = observed.system.A, observed.system.B
    return System._unchecked(A=A, B=B, **bare), System._unchecked(A=A.T, B=observed.C.T, **bare)


def _newton_step(nominal: System, K: Gain, Q: Square, R: Array) -> tuple[ClosedLoop, Square, Gain, Square]:
    """The loop of K and its cost matrix P; the better gain; and KᵀGK for that gain, with G = R + BᵀPB."""
    loop = ClosedLoop.of(nominal, K)
    P = loop.cost_matrix(loop.weight_in_loop(Q), R)
    better = K + gain_step(loop, P, R)
    return loop, loop.weight_in_system(P), better, sandwiched(better.T, R + sandwiched(loop.B.T, P))


def one_pass(observed: ObservedSystem, goal: Goal, last: Solution) -> Solution:
    plant, (nominal, dual) = observed.system, _nominal_pair(observed)
    Q = goal.Q + noise_weight(plant.noise_A, last.noise_cost, plant.n_states)
    R = goal.R + noise_weight(plant.noise_B, last.noise_cost, plant.n_inputs)
    W = step_covariance(plant, last.states, last.inputs)
    control, P, K, KGK = _newton_step(nominal, last.K, Q, R)
    estimation, S, L_transposed, LHL = _newton_step(dual, last.L.T, W, observed.sensor_covariance)
    P_hat, S_hat = estimation.second_moment(KGK), control.second_moment(LHL)
    point = best_operating_point(plant, control, last.K, P + P_hat, goal)
    states, inputs = S + S_hat + outer(point.state, point.state), sandwiched(K, S_hat) + outer(point.input, point.input)
    return Solution(K, L_transposed.T, point.feedforward, P + P_hat, states, inputs)


def solve(observed: ObservedSystem, goal: Goal) -> tuple[Progress, Bool[Array, ""], Bool[Array, ""]]:
    """The last pass, and whether the nominal plant is stabilisable and detectable. It has no derivative."""
    observed, goal = lax.stop_gradient((observed, goal))
    control, estimation = (stabilise(system)[0] for system in _nominal_pair(observed))
    stabilisable, detectable = control.assured_radius < 1, estimation.assured_radius < 1
    rounding = eps(goal.Q)

    def improve(last: Progress) -> Progress:
        solution = one_pass(observed, goal, last.solution)
        before, sizes = (jnp.abs(diagonal(jnp.stack([s.noise_cost, s.states]))) for s in (last.solution, solution))
        # A moment may tend to zero, or be rounding error beside the others, and then never settles relative to itself.
        peaks = jnp.maximum(last.peaks, sizes)
        floor = rounding * peaks + rounding**0.5 * sizes.max(1, keepdims=True)
        change = safe_divide(jnp.abs(sizes - before), sizes + floor).max()
        stalled = jnp.where(change < last.least, 0, last.stalled + 1)
        following = Progress(solution, peaks, change, jnp.minimum(change, last.least), stalled, last.passes + 1)
        # Without a solution the moments grow for ever, while the gains tend to the least unstable ones.
        bounded = sizes.max() < jnp.finfo(sizes.dtype).max ** 0.4 * jnp.maximum(1, first_size)
        return select(bounded, following, last._replace(change=jnp.full_like(change, jnp.nan)))

    def improving(last: Progress) -> Array:
        at_rounding = (last.change < 16 * rounding) | ((last.stalled >= _PATIENCE) & (last.change < rounding**0.3))
        return stabilisable & detectable & ~at_rounding & ~jnp.isnan(last.change) & (last.passes < _MOST_PASSES)

    nothing, unknown = jnp.zeros_like(goal.Q), jnp.asarray(jnp.inf, goal.Q.dtype)
    first_size = jnp.maximum(goal.Q.max(), observed.sensor_covariance.max())
    start = Solution(control.K, estimation.K.T, jnp.zeros_like(goal.R[0]), nothing, nothing, jnp.zeros_like(goal.R))
    first = Progress(start, jnp.stack([nothing[0]] * 2), unknown, unknown, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(improving, improve, first), stabilisable, detectable


def as_function_of_problem(observed: ObservedSystem, goal: Goal, solution: Solution, regular: Array) -> Solution:
    """The solution, with the implicit derivative of a fixed point. Unless it is `regular`, that derivative is zero."""
    problem = select(regular, (observed, goal), lax.stop_gradient((observed, goal)))
    vector, unravel = ravel_pytree(solution)

    def mismatch(vector: Array) -> Array:
        return ravel_pytree(one_pass(*problem, unravel(vector)))[0] - vector

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    root = lax.custom_root(mismatch, vector, lambda _, found: found, solve_linear)
    return unravel(jnp.where(regular, root, vector))
