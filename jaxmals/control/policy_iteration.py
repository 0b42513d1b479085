"""Solving the Riccati equation: a search for a stabilising gain, then Newton's method."""

import functools
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.linalg import diagonal, eps, gram, matmul, nonzero, psd_factor, safe_divide
from jaxmals._core.loops import repeat, repeat_while, scan
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import select
from jaxmals.control.closed_loop import ClosedLoop, Gain, Square, is_stable
from jaxmals.model.sides import Side
from jaxmals.model.system import System

# Each step of the search halves its margin, and Newton's method at worst halves its error: both end at rounding first.
_MOST_SEARCH_STEPS, _MOST_NEWTON_STEPS = 50, 200


class Policy(NamedTuple):
    """A gain in the system's coordinates, with its closed loop.

    `assured_radius` allows for the rounding of BK, through which a huge gain seems to move a mode out of its reach.
    """

    K: Gain
    loop: ClosedLoop
    radius: Float[Array, ""]
    assured_radius: Float[Array, ""]

    @classmethod
    def of(cls, system: System, K: Gain) -> "Policy":
        loop = ClosedLoop.of(system, K)
        feedback = matmul(abs(loop.inverse_basis), abs(system.B), abs(K), abs(loop.basis.matrix))
        rounding = stored_eps(K) * (32 + 2 * feedback.sum())
        radius = loop.rough_radius
        return cls(K, loop, radius, radius + rounding)


def gain_step(loop: ClosedLoop, P: Square, R: Float[Array, "m m"], cross: Gain | float = 0.0) -> Gain:
    """What takes the loop's gain to (R + BᵀPB + E[B̄ᵀPB̄])⁻¹ (BᵀPA + E[B̄ᵀPĀ]), the best against the cost matrix P.

    A cost with a further term 2 uᵀ `cross` x adds that to the second factor. It is in the loop's coordinates.
    """
    m, input_cost = len(R), R
    for side, cost in loop.moments.input_costs(P).items():
        input_cost = input_cost + cost[-m:, -m:]
        if side is Side.AB:
            cross = cross + cost[-m:, :-m]
    curvature = input_cost + matmul(loop.B.T, P, loop.B)
    slope = matmul(loop.B.T, P, loop.nominal) + cross - matmul(input_cost, loop.K)
    # A singular R can leave some input without any effect on the cost. Damping keeps its gain as it is, and
    # does not move the solution.
    scale = stop_gradient(xp.sqrt(nonzero(xp.abs(diagonal(curvature)))))[:, None]
    damped = curvature / scale / scale.T + 4 * len(R) * eps(R) * xp.eye(len(R), dtype=R.dtype)
    return matmul(xp.linalg.solve(damped, slope / scale) / scale, loop.inverse_basis)


class _Search(NamedTuple):
    best: Policy
    policy: Policy
    state_weight: Square
    input_weight: Float[Array, "m m"]
    steps: Int[Array, ""]


def stabilise(system: System) -> tuple[Policy, Int[Array, ""]]:
    """A stabilising gain if there is one, else the least unstable gain found; and the steps taken.

    Any gain is stable under a discount just below 1 / radius. That discounted cost is dominated by the worst
    mode, so improving on it lowers the radius. Each cost matrix is the next step's state weight: as in inverse
    iteration the worst mode's weight then grows geometrically, however weakly the inputs reach it.
    """
    identity = xp.eye(system.n_states, dtype=system.A.dtype)

    open_loop = Policy.of(system, xp.zeros_like(system.B.T))

    def improve(pace: Array, search: _Search) -> _Search:
        best, (K, loop, radius, _), Q, R, steps = search
        margin = xp.maximum(pace * 0.5 ** steps.astype(K.dtype), 256 * eps(K))
        discount = 1 / (radius * (1 + margin))
        P = discount * loop.cost_matrix(Q, R, discount)
        policy = Policy.of(system, K + gain_step(loop, P, R))

        carried = gram(matmul(matmul(loop.inverse_basis, policy.loop.basis.matrix).T, psd_factor(P)))
        # Every mode keeps some weight, or nothing would hold it back. The inputs get cheaper only gradually, since
        # a gain far larger than needed can be too sensitive for this precision.
        state_weight = carried / xp.trace(carried) + 64 * eps(K) * identity
        best = select(policy.assured_radius < best.assured_radius, policy, best)
        return _Search(best, policy, state_weight, R / 4, steps + 1)

    def unstable(search: _Search) -> Array:
        return (search.best.assured_radius >= 1) & (search.steps < _MOST_SEARCH_STEPS)

    def attempt(best: Policy, pace: Array) -> tuple[Policy, Array]:
        input_weight = xp.diag(nonzero(xp.sum(open_loop.loop.B**2, axis=0))) / (2 * pace) ** 2
        start = _Search(best, open_loop, identity, input_weight, xp.int32(0))
        search = repeat_while(unstable, functools.partial(improve, pace), start)
        return search.best, search.steps

    # A brisk gain is the best start for Newton's method. But for a plant that is sampled fast it may be too large
    # for this precision, so a second attempt goes at the plant's own pace.
    paces = xp.stack([xp.full_like(open_loop.radius, 0.5), xp.clip(open_loop.radius - 1, 1e-3, 0.1)])
    best, steps = scan(attempt, open_loop, paces)
    return best, steps.sum(dtype=xp.int32)


class Iterate(NamedTuple):
    """A stable policy with its cost matrix, in its loop's coordinates, and how Newton's method is faring.

    `change` is the last relative change of P. `marginal` says that the radius is closing in on one.
    """

    policy: Policy
    P: Square
    change: Float[Array, ""]
    marginal: Bool[Array, ""]
    finished: Bool[Array, ""]
    steps: Int[Array, ""]


def newton(system: System, start: Policy, Q: Square, R: Float[Array, "m m"]) -> Iterate:
    """Policy iteration from a stabilising gain, which is Newton's method on the Riccati equation."""

    def cost_matrix(policy: Policy) -> Square:
        return policy.loop.cost_matrix(policy.loop.weight_in_loop(Q), R)

    def improve(last: Iterate) -> Iterate:
        policy = Policy.of(system, last.policy.K + gain_step(last.policy.loop, last.P, R))
        P = cost_matrix(policy)
        change = _relative_change(last.policy.loop.weight_in_system(last.P), policy.loop, P)
        # Towards a solution with a mode on the unit circle, each step takes a fixed share of the margin that is left.
        marginal = 1 - policy.radius < 0.95 * (1 - last.policy.radius)
        at_rounding = (change < 8 * eps(P)) | ((change >= last.change) & (change < eps(P) ** 0.25))
        following = Iterate(policy, P, change, marginal, at_rounding & ~marginal, last.steps + 1)
        stopped = last._replace(marginal=policy.radius < 1 + stored_eps(P) ** 0.25, finished=xp.array(True))
        usable = is_stable(policy.radius) & xp.isfinite(change)
        return select(usable, following, stopped)

    def improving(last: Iterate) -> Array:
        return ~last.finished & (last.steps < _MOST_NEWTON_STEPS)

    unknown = xp.asarray(xp.inf, Q.dtype)
    first = Iterate(start, cost_matrix(start), unknown, xp.array(False), ~(start.assured_radius < 1), xp.int32(0))
    last = repeat_while(improving, improve, first)
    return last._replace(
        marginal=(last.marginal | _held_by_rounding(system, last.policy, Q)) & (start.assured_radius < 1)
    )


def _held_by_rounding(system: System, policy: Policy, Q: Square) -> Bool[Array, ""]:
    """Whether the gain holds a mode just inside the unit circle only because Q's rounding error weighs it."""
    loop, margin = policy.loop, 1 - policy.radius
    identity, weight = xp.eye(len(Q), dtype=Q.dtype), loop.weight_in_loop(Q)
    near = margin < 16 * stored_eps(Q) ** 0.5
    X = repeat(3 * near, lambda _, mode: margin * loop.moments.total(mode), identity)
    unweighted = xp.sum(weight * X) <= 16 * stored_eps(Q) * xp.trace(weight) * xp.trace(X)
    # An unweighted mode near the circle is no problem. The gain leaves it where it is, or mirrors it.
    distances = xp.abs(1 - xp.abs(xp.linalg.eigvals(system.A)) ** 2)
    from_circle = (distances < margin / 2).any() & ~(xp.abs(distances - margin) < margin / 16).any()
    return near & unweighted & from_circle


def _relative_change(before: Square, loop: ClosedLoop, P: Square) -> Float[Array, ""]:
    """The largest change in one state's cost, against the terms that make up that cost, so that units drop out."""
    terms = diagonal(matmul(abs(loop.inverse_basis).T, abs(P) + eps(P) ** 0.5 * abs(P).max(), abs(loop.inverse_basis)))
    return safe_divide(abs(diagonal(loop.weight_in_system(P) - before)), terms).max()
