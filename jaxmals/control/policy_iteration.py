"""Solving the Riccati equation: a search for a stabilising gain, then Newton's method."""

import functools
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import traced_once, xp
from jaxmals._core.linalg import diagonal, eps, gram, matmul, nonzero, psd_factor, safe_divide
from jaxmals._core.loops import placeholder, repeat, repeat_while, when, when_any
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import select
from jaxmals._core.spectrum import count_inside
from jaxmals.control.closed_loop import ClosedLoop, Gain, Square, is_stable
from jaxmals.model.sides import Side
from jaxmals.model.system import System

# Each step of the search halves its margin, and Newton's method at worst halves its error: both end at rounding first.
# An attempt tries the open loop, and then fifty gains.
_TRIED_IN_ATTEMPT, _MOST_NEWTON_STEPS = 51, 200
# The first margin of the search.
_BRISK = 0.5


class Policy(NamedTuple):
    """A gain in the system's coordinates, with its closed loop.

    `assured_radius` allows for the rounding of BK, through which a huge gain seems to move a mode out of its reach.
    """

    K: Gain
    loop: ClosedLoop
    radius: Float[Array, ""]
    assured_radius: Float[Array, ""]

    @classmethod
    @functools.partial(traced_once, static="cls")
    def of(cls, system: System, K: Gain, margin: Float[Array, ""]) -> "Policy":
        """Judge a gain. Its radius must serve for a discount that lies this share below the inverse."""
        loop = ClosedLoop.of(system, K)
        feedback = matmul(abs(loop.inverse_basis), abs(system.B), abs(K), abs(loop.basis.matrix))
        rounding = stored_eps(K) * (32 + 2 * feedback.sum())
        radius = loop.moments.rough_radius(margin)
        return cls(K, loop, radius, radius + rounding)


@traced_once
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


class Search(NamedTuple):
    """The search for a stabilising gain, with the `best` policy so far, its assured radius, and the `next_gain` to try.

    Any gain is stable under a discount that lies a `margin` below 1 / radius. That discounted cost is dominated by the
    worst mode, so improving on it lowers the radius. Each cost matrix is the next step's state weight: as in inverse
    iteration the worst mode's weight then grows geometrically, however weakly the inputs reach it. `cost_factor` is a
    factor of that matrix, in the system's coordinates.
    """

    best: Policy
    least_radius: Float[Array, ""]
    next_gain: Gain
    cost_factor: Square
    input_weight: Float[Array, "m m"]
    margin: Float[Array, ""]
    tried: Int[Array, ""]

    @classmethod
    def start(cls, system: System) -> "Search":
        no_gain, unknown = xp.zeros_like(system.B.T), xp.asarray(xp.inf, system.A.dtype)
        no_weight = xp.zeros((system.n_inputs, system.n_inputs), no_gain.dtype)
        room = placeholder(Policy.of, system, no_gain, unknown)
        return cls(
            room, unknown, no_gain, xp.zeros_like(system.A), no_weight, xp.full_like(unknown, _BRISK), xp.int32(0)
        )

    @property
    def found(self) -> Bool[Array, ""]:
        return self.least_radius < 1

    @property
    def goes_on(self) -> Bool[Array, ""]:
        return (self.least_radius >= 1) & (self.tried < 2 * _TRIED_IN_ATTEMPT)

    @property
    def steps(self) -> Int[Array, ""]:
        """Count the gains that were tried, apart from the open loop with which each attempt begins."""
        return self.tried - 1 - (self.tried > _TRIED_IN_ATTEMPT)

    def after(self, policy: Policy) -> "Search":
        """Take in the policy of the next gain."""
        better = (self.tried == 0) | (policy.assured_radius < self.least_radius)
        best, least_radius = select(better, (policy, policy.assured_radius), (self.best, self.least_radius))
        search = self._replace(best=best, least_radius=least_radius, tried=self.tried + 1)
        return when(search.goes_on, lambda: search._improving_on(policy), lambda: search)

    def _improving_on(self, policy: Policy) -> "Search":
        K, loop, radius, _ = policy
        step, identity = (self.tried - 1) % _TRIED_IN_ATTEMPT, xp.eye(K.shape[1], dtype=K.dtype)
        # A brisk gain is the best start for Newton's method. But for a plant that is sampled fast it may be too large
        # for this precision, so a second attempt goes at the plant's own pace.
        pace = xp.where(self.tried == 1, _BRISK, xp.clip(radius - 1, 1e-3, 0.1))
        first_weight = xp.diag(nonzero(xp.sum(loop.B**2, axis=0))) / (2 * pace) ** 2
        # Every mode keeps some weight, or nothing would hold it back. The inputs get cheaper only gradually, since
        # a gain far larger than needed can be too sensitive for this precision.
        carried = gram(matmul(loop.basis.matrix.T, self.cost_factor))
        later = self.margin, carried / nonzero(xp.trace(carried)) + 64 * eps(K) * identity, self.input_weight / 4
        margin, Q, R = select(step == 0, (pace, identity, first_weight), later)

        discount = 1 / (radius * (1 + margin))
        P = discount * loop.cost_matrix(Q, R, discount)
        next_gain = xp.where(step + 1 < _TRIED_IN_ATTEMPT, K + gain_step(loop, P, R), 0)
        cost_factor = matmul(loop.inverse_basis.T, psd_factor(P))
        margin = xp.maximum(margin / 2, 256 * eps(K))
        return self._replace(next_gain=next_gain, cost_factor=cost_factor, input_weight=R, margin=margin)


def stabilise(system: System) -> Policy:
    """Give a stabilising gain if there is one, and else the least unstable gain that was found."""

    def advance(search: Search) -> Search:
        return search.after(Policy.of(system, search.next_gain, search.margin))

    return repeat_while(lambda search: search.goes_on, advance, Search.start(system)).best


class Iterate(NamedTuple):
    """Policy iteration from a stabilising gain, which is Newton's method on the Riccati equation.

    It holds the last stable policy, with its cost matrix and the `margin` of its radius below one. `change` is the last
    relative change of P, and `marginal` says that the radius is closing in on one.
    """

    policy: Policy
    P: Square
    margin: Float[Array, ""]
    next_gain: Gain
    change: Float[Array, ""]
    marginal: Bool[Array, ""]
    finished: Bool[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def before(cls, search: Search) -> "Iterate":
        """Make room for the policy that this search will find."""
        unknown, no = search.least_radius, xp.array(False)
        return cls(
            search.best, search.cost_factor, xp.zeros_like(unknown), search.next_gain, unknown, no, no, xp.int32(-1)
        )

    def after(self, policy: Policy, Q: Square, R: Float[Array, "m m"]) -> "Iterate":
        """Take in the policy of the next gain."""
        loop, first, margin = policy.loop, self.steps < 0, 1 - policy.radius
        P = loop.cost_matrix(loop.weight_in_loop(Q), R)
        change = xp.where(first, self.change, _relative_change(self.P, loop, P))
        # Towards a solution with a mode on the unit circle, each step takes a fixed share of the margin that is left.
        marginal = margin < 0.95 * self.margin
        at_rounding = (change < 8 * eps(P)) | ((change >= self.change) & (change < eps(P) ** 0.25))
        finished = (at_rounding & ~marginal) | (self.steps + 1 >= _MOST_NEWTON_STEPS)
        next_gain = policy.K + gain_step(loop, P, R)
        following = Iterate(
            policy, loop.weight_in_system(P), margin, next_gain, change, marginal, finished, self.steps + 1
        )
        stopped = self._replace(marginal=policy.radius < 1 + stored_eps(P) ** 0.25, finished=xp.array(True))
        return select(first | (is_stable(policy.radius) & xp.isfinite(change)), following, stopped)


def optimise(system: System, Q: Square, R: Float[Array, "m m"]) -> tuple[Search, Iterate]:
    """Search for a stabilising gain and, if there is one, improve on it. If not, the iterate has the search's best.

    Judging a gain is most of the program, so the two stages take turns in one loop.
    """

    def goes_on(stages: tuple[Search, Iterate]) -> Array:
        search, iterate = stages
        return search.goes_on | (search.found & ~iterate.finished)

    def advance(stages: tuple[Search, Iterate]) -> tuple[Search, Iterate]:
        search, iterate = stages
        policy = Policy.of(system, select(search.found, iterate.next_gain, search.next_gain), search.margin)
        search = when(search.found, lambda: stages[0], lambda: stages[0].after(policy))
        return search, when(search.found, lambda: iterate.after(policy, Q, R), lambda: iterate)

    start = Search.start(system)
    search, last = repeat_while(goes_on, advance, (start, Iterate.before(start)))
    policy = select(search.found, last.policy, search.best)
    marginal = search.found & (last.marginal | _held_by_rounding(system, policy, Q))
    return search, last._replace(policy=policy, marginal=marginal, steps=xp.maximum(last.steps, 0))


def _held_by_rounding(system: System, policy: Policy, Q: Square) -> Bool[Array, ""]:
    """Whether the gain holds a mode just inside the unit circle only because Q's rounding error weighs it."""
    loop, margin = policy.loop, 1 - policy.radius
    identity, weight = xp.eye(len(Q), dtype=Q.dtype), loop.weight_in_loop(Q)
    near = margin < 16 * stored_eps(Q) ** 0.5
    X = repeat(3 * near, lambda _, mode: margin * loop.moments.total(mode), identity)
    unweighted = xp.sum(weight * X) <= 16 * stored_eps(Q) * xp.trace(weight) * xp.trace(X)
    # An unweighted mode near the circle is no problem. The gain leaves it where it is, or mirrors it.
    return when_any(
        near & unweighted, lambda: near & unweighted & _moved_from_circle(system.A, margin), lambda: xp.array(False)
    )


def _moved_from_circle(A: Square, margin: Float[Array, ""]) -> Bool[Array, ""]:
    """Tell whether A has a mode that is nearer to the unit circle than the loop's, and none that is just as far."""
    # Rings of the squared modulus, in units of the margin: around 1, and around the margin on either side of it.
    rings = xp.array([[-1 / 2, 1 / 2], [-17 / 16, -15 / 16], [15 / 16, 17 / 16]], A.dtype)
    counts = count_inside(A, xp.sqrt(1 + margin * rings.ravel()), clearance=margin / 64)
    on_circle, left_inside, mirrored = counts[1::2] > counts[::2]
    return on_circle & ~left_inside & ~mirrored


def _relative_change(before: Square, loop: ClosedLoop, P: Square) -> Float[Array, ""]:
    """The largest change in one state's cost, against the terms that make up that cost, so that units drop out."""
    terms = diagonal(matmul(abs(loop.inverse_basis).T, abs(P) + eps(P) ** 0.5 * abs(P).max(), abs(loop.inverse_basis)))
    return safe_divide(abs(diagonal(loop.weight_in_system(P) - before)), terms).max()
