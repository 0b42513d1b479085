"""The linear-quadratic regulator under multiplicative noise."""

import functools
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import moving_jvp, stop_gradient
from jaxmals._core.backend import at_once, is_traced, traced_once, usual_promotion, xp
from jaxmals._core.checks import as_floats, check_has_summary, is_one_verdict, known_false, promote, warn
from jaxmals._core.html_tables import html_matrix, html_page
from jaxmals._core.linalg import eps, matmul
from jaxmals._core.precision import as_stored, is_widened
from jaxmals._core.records import Record, all_finite
from jaxmals._core.similarity import Basis
from jaxmals.control.closed_loop import (
    ClosedLoop,
    Gain,
    Square,
    check_has_inputs,
    checked_gain,
    checked_weights,
    compact,
    is_stable,
    of_few_states,
    where_stable,
)
from jaxmals.control.integral import check_targets, summed
from jaxmals.control.policy_iteration import gain_step, optimise
from jaxmals.control.set_point import Goal, InputTarget, best_operating_point, checked_goal, checked_vector, mean_cost
from jaxmals.model.compensator import NOT_HELD, ON_AN_ESTIMATE, TRACED_IN_FLOAT32, solver_line
from jaxmals.model.observed import as_observed
from jaxmals.model.system import System, checked_system, noise_cost

# The probability of stability that is asked for by default: the level of the error bars that it rests on.
LEAST_PROBABILITY = 0.95
# Where rounding keeps P moving, the gain may be off by ten times the last change.
_MOST_CHANGE = 1e-3


class RegulatorDiagnostics(Record):
    """The figures behind a regulator's verdict.

    Attributes:
        radius: the closed loop's mean-square radius. Below 1 is stable.
        iterations: the steps of the search.
        residual: the last one's relative change in P.
        marginal: the plant can be stabilised, but the optimal gain leaves a mode on the unit circle.
        stability_probability: after `robust_lqr`, that of the gain.
        confidence: the one that was asked for.
    """

    radius: Float[Array, ""]
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    marginal: Bool[Array, ""]
    stability_probability: Float[Array, ""] | None = None
    confidence: Float[Array, ""] | None = None


class Regulator(Record):
    """The feedback u = −Kx + feedforward, with its verdict.

    Attributes:
        K: the gain. If none stabilises the plant, it is the least unstable one found.
        P: without offsets or a target, the expected cost from x is xᵀ P x. Infinite if no gain stabilises the plant.
        ok: whether the gain stabilises the plant and is optimal. If not, `summary()` says why.
        diagnostics: the loop's radius, and how the search went.
        feedforward: the constant input, which is zero without a target.
        cost: with a target, the mean cost of a step.
        mean_state: with a target, where the state settles.
        mean_input: with a target, where the input settles.
        K_integral: with integral action, u also has the term −K_integral s, where s starts at zero and sums x − target.
    """

    _for_numbers = "pass its .K. To simulate with its feedforward or its integral action too, write a policy"

    K: Gain
    P: Square
    ok: Bool[Array, ""]
    diagnostics: RegulatorDiagnostics
    feedforward: Float[Array, " m"] = None  # type: ignore[assignment]
    cost: Float[Array, ""] | None = None
    mean_state: Float[Array, " n"] | None = None
    mean_input: Float[Array, " m"] | None = None
    K_integral: Gain | None = None

    def __post_init__(self) -> None:
        if self.feedforward is None:
            zeros = np.zeros(np.shape(self.K)[:-1], getattr(self.K, "dtype", float))
            self._set(feedforward=as_floats(feedforward=zeros)[0])

    def replace(self, **changes: Any) -> Self:
        """A copy with another `feedforward`, and so without the set point's figures. The gains cannot be replaced."""
        remedy = "Pass your own gain as an array, to mean_square_radius, lqr_cost, stability_probability or simulate"
        self._refuse_other_changes(changes, ("feedforward", "ok", "diagnostics"), remedy)
        outdated = dict.fromkeys(("cost", "mean_state", "mean_input") if "feedforward" in changes else ())
        return super().replace(**changes, **outdated)

    def summary(self, *, full: bool = False) -> str:
        """The verdict and what to do next. With `full`, also how the search went."""
        verdict = self._verdict()
        d = self.diagnostics
        robust = f"On the estimated plant its radius is {d.radius:.6g}. Next: try it, or simulate it with gain=K."
        advice = [ON_AN_ESTIMATE if d.stability_probability is None else robust] if self.ok else []
        return "\n".join([verdict, *advice, *([solver_line(d)] if full else [])])

    def _repr_html_(self) -> str | None:
        """The summary and the law, for a notebook. A batch has none, and shows its `repr`."""
        if not is_one_verdict(self.ok):
            return None
        law = "Law: u = −K x + feedforward"
        tables = [html_matrix("K", "ux", self.K), html_matrix("feedforward", "u", self.feedforward)]
        if self.K_integral is not None:
            law = law + " − K_integral s, where s sums x − target"
            tables.append(html_matrix("K_integral", "us", self.K_integral))
        return html_page([*self.summary().splitlines(), law], tables)

    def _verdict(self) -> str:
        check_has_summary("regulator", self, is_batch=self.K.ndim != 2)
        d, integral = jax.device_get(self.diagnostics), self.K_integral is not None
        overflowed = is_stable(d.radius) and not d.marginal and not all_finite((self.P, self.cost))
        if not np.isfinite(d.radius) or overflowed:
            return "LQR: NOT OK. The system or the weights are not finite or not valid, or the solver overflowed."
        if d.stability_probability is not None:
            return self._robust_summary(d)
        if self.ok:
            kind = "LQR with integral action" if integral else "LQR"
            return f"{kind}: ok. The loop is stable in mean square: its radius is {d.radius:.6g}."
        if d.marginal and not integral:
            return (
                "LQR: NOT OK. The plant can be stabilised, but the optimal gain leaves a mode on the unit circle, to "
                "rounding. Q does not weigh that mode (it is undetectable), or weighs it too little for this "
                "precision. K and P are optimal all the same; for a gain that stabilises, give that mode more weight."
            )
        if d.marginal or np.isinf(self.P).all():
            return (
                f"LQR: NOT OK. No gain stabilises the plant in mean square: the least radius found is {d.radius:.6g}. "
                "It has too much noise, or an unstable mode out of the inputs' reach to this precision. If it is an "
                "estimate, gather more data." + f" {NOT_HELD}" * integral
            )
        if d.radius >= 1:
            return (
                f"LQR: NOT OK. The optimal loop is so sensitive that rounding its gain to {self.K.dtype} gives it the "
                f"radius {d.radius:.6g}. Choose other states than those of a companion form, or sample more slowly."
            )
        return (
            f"LQR: NOT OK. The gain stabilises (radius {d.radius:.6g}), but P still changed by {d.residual:.2g} "
            f"after {d.iterations} iterations. The problem is too ill conditioned for this precision."
            + self._precision_remedy()
        )

    def _robust_summary(self, d: RegulatorDiagnostics) -> str:
        figures = f"The gain stabilises {d.stability_probability:.1%} of the plants that the data allow."
        if self.ok:
            return f"Robust LQR: ok. {figures}"
        confidence = LEAST_PROBABILITY if d.confidence is None else float(d.confidence)
        return (
            f"Robust LQR: NOT OK. {figures} The data are too few to be {100 * confidence:.4g}% sure of stability, "
            "or the plant is too noisy for any gain. Gather more data, or excite the plant harder."
        )

    def _precision_remedy(self) -> str:
        return TRACED_IN_FLOAT32 if self.K.dtype == np.float32 else ""


def lqr(
    system: System,
    Q: Float[ArrayLike, "n n"],
    R: Float[ArrayLike, "m m"],
    *,
    target: Float[ArrayLike, "#n"] | None = None,
    input_target: InputTarget = None,
    integral: bool = False,
) -> Regulator:
    """The stabilising feedback u = −Kx that minimises E Σ (xᵀQx + uᵀRu).

    With M = [A B] and H = diag(Q, R) + MᵀPM + E[M̄ᵀPM̄], it solves K = H_uu⁻¹ H_ux and P = H_xx − H_xu K. A number for
    Q or R stands for that multiple of the identity. Both may be singular.

    Args:
        target: a set point. The feedback is then u = −Kx + feedforward, with the least mean of
            (x − target)ᵀQ(x − target) + uᵀRu. Without one, the system's offset and additive noise do not enter.
        input_target: the input that costs nothing, by default zero. The state's mean then falls short of the target,
            to save input. With "mean", R weighs only the input's variation about its own mean.
        integral: also feed back the sum s of x − target, as u = −Kx − K_integral s + feedforward. The targets then hold
            on a real plant whose gain or offset differs from the model's. A state has one if Q weighs it and its
            `target` is not NaN, and there may be as many as there are inputs.

    Examples:
        >>> K = jm.lqr(system, Q=1.0, R=1.0).K
        >>> print(f"{jm.mean_square_radius(system, K):.3f}")
        0.546
    """
    system = checked_system(system)
    check_has_inputs(system)
    Q, R = checked_weights(system, Q, R)
    if integral:
        regulator = _with_integral_action(system, Q, R, target, input_target)
    else:
        system = compact(system)
        regulator = with_set_point(solve_lqr(system, Q, R), system, Q, R, target, input_target)
    if known_false(regulator.ok):
        warn(regulator.summary())
    return regulator


def lqr_cost(
    system: System, K: Float[ArrayLike, "m n"], Q: Float[ArrayLike, "n n"], R: Float[ArrayLike, "m m"]
) -> Float[Array, ""]:
    """E Σ (xᵀQx + uᵀRu) under u = −Kx from x₀ ~ N(0, I), leaving out any offset and additive noise.

    It is infinite, with a zero gradient, if K does not stabilise the system in mean square.
    """
    system = compact(checked_system(system))
    return _lqr_cost(system, checked_gain(system, K), *checked_weights(system, Q, R))


def with_set_point(
    regulator: Regulator, system: System, Q: Square, R: Array, target: ArrayLike | None, input_target: InputTarget
) -> Regulator:
    """The gain is the best at every operating point, so only the feedforward is left to find."""
    if target is None and input_target is None:
        return regulator
    return _with_set_point(regulator, system, checked_goal(system, Q, R, target, input_target))


@at_once(lambda regulator, system, goal: of_few_states(system))
def _with_set_point(regulator: Regulator, system: System, goal: Goal) -> Regulator:
    regulator, system, goal = promote((regulator, system, goal))
    radius, K = regulator.diagnostics.radius, regulator.K
    P = xp.where(is_stable(radius), regulator.P, 0)
    point = best_operating_point(system, ClosedLoop.of(system, K), K, P, noise_cost(system, P), goal, is_stable(radius))
    point = jax.tree.map(lambda mean: xp.where(is_stable(radius), mean, xp.nan), point)
    cost = where_stable(mean_cost(system, P, jax.tree.map(xp.nan_to_num, point), goal), radius)
    means = {"mean_state": point.state, "mean_input": point.input}
    return regulator._with(ok=regulator.ok & all_finite(cost), feedforward=point.feedforward, cost=cost, **means)


def _with_integral_action(
    system: System, Q: Square, R: Array, target: ArrayLike | None, input_target: InputTarget
) -> Regulator:
    given = checked_vector("target", target, system.A, system.n_states)
    # Constants stay on NumPy, so that they can be checked inside `jit` too.
    own: Any = xp if is_traced((given, Q)) else np
    given, weights = own.asarray(given), own.diagonal(own.asarray(Q))
    wanted, state = own.where(weights > 0, given, np.nan), own.where(own.isnan(given), 0, given)
    check_targets(wanted, system.n_inputs, "Give the other states NaN for a target")
    return _integrating(system, checked_goal(system, Q, R, state, input_target), wanted)


@at_once(of_few_states)
def _integrating(system: System, goal: Goal, wanted: Float[Array, " n"]) -> Regulator:
    """The cost and P are the user's, without the weight of the sums. Q spares the mean of a state without a target."""
    system, goal = promote((system, goal))
    n, plain = system.n_states, solve_lqr(system, goal.Q, goal.R)
    observed, aim, picks = summed(as_observed(system), goal, wanted, plain.K, plain.P)
    found, whole = solve_lqr(observed.system, aim.Q, aim.R), observed.system
    radius, of_plant = found.diagnostics.radius, xp.pad(goal.Q, (0, len(picks)))
    P = where_stable(ClosedLoop.of(whole, found.K).system_cost_matrix(of_plant, aim.R, is_stable(radius)), radius)
    # What is left of the goal for the means brings the sums to rest at zero on the model.
    found = _with_set_point(found._with(P=P), whole, aim.replace(Q=aim.Q - of_plant))
    assert found.mean_state is not None
    own = {"K": found.K[:, :n], "P": P[:n, :n], "mean_state": found.mean_state[:n]}
    return found._with(**own, K_integral=matmul(found.K[:, n:], picks))


def solve_lqr(system: System, Q: Square, R: Array) -> Regulator:
    problem = promote((system, Q, R))
    if not is_traced(problem):
        return _solved(*problem)[0]
    regulator, basis, regular = _solved(*stop_gradient(problem))
    K, P = _as_function_of_problem(problem, (regulator.K, regulator.P), basis, regular)
    return regulator._with(K=K, P=P)


@at_once(of_few_states)
def _solved(system: System, Q: Square, R: Array) -> tuple[Regulator, Basis, Bool[Array, ""]]:
    """The regulator, its loop's basis, and whether it is a regular solution, which has derivatives."""
    search, best = optimise(system, Q, R)
    loop, stable = best.policy.loop, search.found
    # A sensitive loop moves when its gain is rounded, and the verdict is on the gain that the user gets.
    radius = (ClosedLoop.of(system, as_stored(best.policy.K)) if is_widened() else loop).moments.radius()
    regular = stable & ~best.marginal
    converged = best.change < min(eps(radius) ** 0.25, _MOST_CHANGE)
    P = xp.where(stable, best.P, radius + xp.inf)
    diagnostics = RegulatorDiagnostics(radius, search.steps + best.steps, best.change, best.marginal)
    ok = regular & converged & (radius < 1) & all_finite(P)
    return Regulator(best.policy.K, P, ok, diagnostics), loop.basis, regular


@jax.custom_jvp
def _as_function_of_problem(
    problem: tuple[System, Square, Array], solution: tuple[Gain, Square], basis: Basis, regular: Bool[Array, ""]
) -> tuple[Gain, Square]:
    return solution


@functools.partial(_as_function_of_problem.defjvp, symbolic_zeros=True)
@usual_promotion()
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """At the solution, a Newton step does not depend on the gain that it starts from. So its derivative is theirs."""
    problem, _, basis, regular = primals
    K, P = _as_function_of_problem(*primals)
    return (K, P), moving_jvp(lambda problem: _newton_step(problem, K, basis, regular), (problem,), tangents[:1])


@traced_once
def _newton_step(
    problem: tuple[System, Square, Array], K: Gain, basis: Basis, regular: Bool[Array, ""]
) -> tuple[Gain, Square]:
    """Without a regular solution, the problem is swapped for a trivial one, so that no NaN reaches a gradient."""
    (system, Q, R), K = jax.tree.map(lambda leaf: xp.where(regular, leaf, 0), (problem, K))
    basis = basis._replace(factor=xp.where(regular, basis.factor, xp.eye(len(Q), dtype=Q.dtype)))
    loop = ClosedLoop.of(system, K, basis)
    P = loop.cost_matrix(loop.weight_in_loop(Q), R)
    return K + gain_step(loop, P, R), loop.weight_in_system(P)


@at_once(of_few_states)
def _lqr_cost(system: System, K: Gain, Q: Square, R: Array) -> Float[Array, ""]:
    system, K, Q, R = promote((system, K, Q, R))
    loop = ClosedLoop.of(system, K)
    radius = loop.moments.rough_radius()
    return where_stable(xp.trace(loop.system_cost_matrix(Q, R, is_stable(radius))), radius)
