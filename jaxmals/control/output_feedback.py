"""`lqg` and `lqg_cost`."""

import jax
from jaxtyping import Array, Float

from jaxmals._core import progress
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import at_once, on_numpy, xp
from jaxmals._core.checks import check_type, known_false, promote, warn
from jaxmals._core.linalg import eps, matmul
from jaxmals._core.precision import as_stored, stored_eps
from jaxmals._core.records import all_finite
from jaxmals._core.spectrum import spectral_radius
from jaxmals.control import coupled_equations
from jaxmals.control.closed_loop import (
    ClosedLoop,
    check_has_inputs,
    checked_weights,
    is_stable,
    of_few_states,
    where_stable,
)
from jaxmals.control.coupled_equations import CoupledGains
from jaxmals.control.delay_lines import Shortened, through_own_lines
from jaxmals.control.integral import check_targets, summed
from jaxmals.control.regulator import solve_lqr
from jaxmals.control.set_point import (
    Goal,
    InputTarget,
    OperatingPoint,
    checked_goal,
    checked_vector,
    mean_cost,
    operating_point,
    with_output_target,
)
from jaxmals.model.compensator import Compensator, CompensatorDiagnostics, check_compensator, joined
from jaxmals.model.observed import ObservedSystem, checked_model


@progress.shown("Designing the controller")
def lqg(
    observed: ObservedSystem,
    Q: Float[ArrayLike, "n n"],
    R: Float[ArrayLike, "m m"],
    *,
    target: Float[ArrayLike, "#n"] | None = None,
    output_target: Float[ArrayLike, "#p"] | None = None,
    input_target: InputTarget = None,
    integral: bool = False,
) -> Compensator:
    """The compensator x̂⁺ = F x̂ + L y, u = −K x̂ + feedforward with the least mean of (x − target)ᵀQ(x − target) + uᵀRu.

    Under multiplicative noise the filter and the regulator do not separate, so it solves for both together. The
    model's offsets always enter.

    Args:
        target: a set point for the state, by default zero.
        output_target: instead, a set point for the outputs, with NaN for those that have none. It stands for the least
            state that gives them, so Q should weigh just those outputs: Q = Cᵀ diag(weights) C.
        input_target: as for `lqr`. With "mean", the outputs do not fall short of their target to save input.
        integral: also sum the errors of the readings that have an `output_target`, so that these hold on a real plant
            whose gain or offsets differ from the model's. There may be as many as there are inputs. The compensator's
            last state is then a constant that carries the targets, so it must start at `.initial_state`.

    Examples:
        >>> compensator = jm.lqg(rig, Q=rig.C.T @ rig.C, R=0.1, output_target=[2.0], input_target="mean")
    """
    observed = _checked_observed(observed)
    if integral and target is not None:
        raise ValueError("integral action can only sum what is measured: give output_target in place of target")
    wanted = None
    if integral:
        output_target = wanted = checked_vector("output_target", output_target, observed.C, observed.n_outputs)
        check_targets(wanted, observed.n_inputs, "Give the other outputs NaN for a target")
    compensator = _lqg(observed, _checked_goal(observed, Q, R, target, output_target, input_target), wanted)
    if known_false(compensator.ok):
        warn(compensator.summary())
    return compensator


def lqg_cost(
    observed: ObservedSystem,
    compensator: Compensator,
    Q: Float[ArrayLike, "n n"],
    R: Float[ArrayLike, "m m"],
    *,
    target: Float[ArrayLike, "#n"] | None = None,
    output_target: Float[ArrayLike, "#p"] | None = None,
    input_target: InputTarget = None,
) -> Float[Array, ""]:
    """The mean cost of a step, as `lqg` defines it, once the loop has settled. Q weighs the state of `observed`.

    The compensator may be of another order than the plant. The cost is infinite, with a zero gradient, if the loop is
    not stable in mean square.

    Examples:
        >>> weaker = rig.replace(system=rig.system.replace(B=0.8 * system.B))
        >>> regret = jm.lqg_cost(weaker, jm.lqg(rig, 1.0, 1.0), 1.0, 1.0) - jm.lqg(weaker, 1.0, 1.0).cost
    """
    observed = _checked_observed(observed)
    check_compensator("compensator", compensator, observed)
    return _judged(observed, compensator, _checked_goal(observed, Q, R, target, output_target, input_target))[0]


def _checked_observed(observed: ObservedSystem) -> ObservedSystem:
    model = checked_model(observed)
    remedy = "if the whole state is measured, use lqr. Otherwise add sensors with ObservedSystem(system, C, ...)"
    check_type("observed", model, ObservedSystem, remedy=remedy)
    assert isinstance(model, ObservedSystem)
    check_has_inputs(model.system)
    return model


def _checked_goal(
    observed: ObservedSystem,
    Q: ArrayLike,
    R: ArrayLike,
    target: ArrayLike | None,
    output_target: ArrayLike | None,
    input_target: InputTarget,
) -> Goal:
    if target is not None and output_target is not None:
        raise ValueError("give either target or output_target, not both")
    goal = checked_goal(observed.system, *checked_weights(observed.system, Q, R), target, input_target)
    return goal if output_target is None else with_output_target(goal, observed, output_target)


@at_once(of_few_states)
def _lqg(observed: ObservedSystem, goal: Goal, wanted: Float[Array, " p"] | None) -> Compensator:
    """The errors of any readings that are `wanted` are summed."""
    observed, goal = promote((observed, goal))
    whole, aim = (observed, goal) if wanted is None else _with_summed_readings(observed, goal, wanted)
    short = Shortened.of(whole, aim) if on_numpy() else None
    solved = whole if short is None else short.observed
    last, stabilisable, detectable = coupled_equations.solve(solved, aim if short is None else short.goal)
    converged = last.change < eps(goal.Q) ** 0.3
    solution = last.solution
    if short is not None:
        solution = coupled_equations.with_whole_lines(short, solution)
    if not on_numpy():
        solution = coupled_equations.as_function_of_problem(whole, aim, solution, converged)
    # The verdict is on the compensator that the user gets.
    compensator = jax.tree.map(as_stored, _assembled(whole, solution, aim.summing))
    cost, radius, mean_output, mean_input = _judged(observed, compensator, goal)
    ok = converged & all_finite(cost) & (radius < 1 - stored_eps(radius) ** 0.75)
    # A line of waiting inputs adds only poles at zero, and the filter has no error in the sums, which come last.
    plant, n = solved.system, solved.n_states - (whole.n_states - observed.n_states)
    of_filter = (plant.A - matmul(last.solution.L, solved.C))[:n, :n]
    loops = stop_gradient([of_filter, plant.A - matmul(plant.B, last.solution.K)])
    figures = {
        "cost": cost,
        "mean_output": mean_output,
        "mean_input": mean_input,
        "ok": ok,
        "diagnostics": CompensatorDiagnostics(
            radius, last.passes, last.change, stabilisable, detectable, *map(spectral_radius, loops)
        ),
    }
    return compensator._with(**figures)


def _with_summed_readings(observed: ObservedSystem, goal: Goal, wanted: Array) -> tuple[ObservedSystem, Goal]:
    plain = solve_lqr(observed.system, goal.Q, goal.R)
    whole, aim, picks = summed(observed, goal, wanted, plain.K, plain.P)
    return whole, aim.replace(summing=xp.pad(picks, [(observed.n_states, 0), (0, 0)]))


def _assembled(observed: ObservedSystem, solution: CoupledGains, summing: Float[Array, "n p"] | None) -> Compensator:
    """The filter x̂⁺ = A x̂ + Bu + offset + L(y − ŷ) under u = −K x̂ + feedforward, as a compensator.

    Its constant terms go into the feedforward, by a shift of the origin of x̂. A sum has no origin that would do, so
    with sums they go into a further state that is always 1.
    """
    plant, K, L = observed.system, solution.K, solution.L
    # The solver finds these rows only to rounding, and the sums would then leak.
    L = L if summing is None else xp.where(summing.any(1, keepdims=True), summing, L)
    B = plant.B if observed.D is None else plant.B - matmul(L, observed.D)
    F = plant.A - matmul(B, K) - matmul(L, observed.C)
    constant = matmul(B, solution.feedforward) + (0 if plant.offset is None else plant.offset)
    constant = constant - (0 if observed.output_offset is None else matmul(L, observed.output_offset))
    if summing is None:
        origin = xp.linalg.solve(xp.eye(len(F), dtype=F.dtype) - F, constant)
        origin = xp.where(xp.isfinite(origin) | constant.any(), origin, 0)
        feedforward, initial_state = solution.feedforward - matmul(K, origin), observed.initial_mean - origin
    else:
        F = xp.vstack([xp.column_stack([F, constant]), xp.eye(1, len(F) + 1, len(F), dtype=F.dtype)])
        L, K = xp.pad(L, [(0, 1), (0, 0)]), xp.pad(K, [(0, 0), (0, 1)])
        feedforward, initial_state = solution.feedforward, xp.pad(observed.initial_mean, (0, 1), constant_values=1)
    figures = dict.fromkeys(("cost", "mean_output", "mean_input", "ok", "diagnostics"))
    return Compensator._unchecked(F=F, L=L, K=K, feedforward=feedforward, initial_state=initial_state, **figures)


@at_once(of_few_states)
def _judged(observed: ObservedSystem, compensator: Compensator, goal: Goal) -> tuple[Array, Array, Array, Array]:
    """Give the cost, the radius, the mean output and the mean input of the closed loop, whose state is (x, x̂, v)."""
    observed, compensator, goal = promote((observed, compensator, goal))
    short = Shortened.of(observed, goal) if on_numpy() else None
    if short is not None and (late := through_own_lines(compensator, short.lines)) is not None:
        observed, compensator, goal = short.observed, late, short.goal
    whole, gain = joined(observed, compensator)
    extra = (0, whole.n_states - observed.n_states)
    goal = goal.replace(
        Q=xp.pad(goal.Q, extra), state=xp.pad(goal.state, extra), per_input=xp.pad(goal.per_input, [extra, (0, 0)])
    )
    loop = ClosedLoop.of(whole.system, gain)
    radius = loop.moments.radius()
    stable = is_stable(radius)
    point = operating_point(whole.system, loop, gain, compensator.feedforward, stable)
    cost = mean_cost(whole.system, loop.system_cost_matrix(goal.Q, goal.R, stable), point, goal)
    mean_output, mean_input = (xp.where(stable, mean, xp.nan) for mean in (_mean_output(whole, point), point.input))
    return where_stable(cost, radius), radius, mean_output, mean_input


def _mean_output(observed: ObservedSystem, point: OperatingPoint) -> Float[Array, " p"]:
    output = matmul(observed.C, point.state) + (0 if observed.output_offset is None else observed.output_offset)
    return output if observed.D is None else output + matmul(observed.D, point.input)
