"""`fit_model`: the user's parametrisation on the engine of `fit_outputs`."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals._core import progress
from jaxmals._core.arrays import differentiable_if, slopes, without_derivatives
from jaxmals._core.backend import always, at_once, compiled, in_float64, is_traced, xp
from jaxmals._core.checks import known_false, promote
from jaxmals._core.closures import Closure
from jaxmals._core.descent import Vector, begin
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.linalg import einsum, nonzero, safe_norm
from jaxmals._core.precision import is_widened
from jaxmals._core.records import all_finite
from jaxmals.estimation.core.filter_diagnostics import ModelDiagnostics
from jaxmals.estimation.core.outliers import screened
from jaxmals.estimation.core.structure import structure_of
from jaxmals.estimation.filter import bias, influences
from jaxmals.estimation.filter import innovation_tests as checks
from jaxmals.estimation.filter.black_box.options import check_focus, check_has_samples
from jaxmals.estimation.filter.blocks import Blocks, count_samples, make_blocks
from jaxmals.estimation.filter.dependence_tests import dependence_tests
from jaxmals.estimation.filter.derivatives import at_optimum
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage
from jaxmals.estimation.filter.user_model import functions as user_functions
from jaxmals.estimation.filter.user_model import search as user_search
from jaxmals.estimation.filter.user_model.functions import Layout
from jaxmals.estimation.filter.user_model.parameters import PenalisedLikelihood, UserModel
from jaxmals.estimation.results.model_estimate import ModelEstimate
from jaxmals.estimation.results.result import announced
from jaxmals.filtering.on_change import with_held_inputs
from jaxmals.model.observed import ObservedSystem, plant_of
from jaxmals.model.rollouts import Rollouts, check_rollouts
from jaxmals.model.system import System, noises_of


@progress.shown("Fitting")
def fit_model(
    model: Callable[[Any], System | ObservedSystem],
    parameters: Any,
    rollouts: Rollouts,
    *,
    penalty: Callable[[Any], Float[Array, ""]] | None = None,
    focus: Literal["prediction", "simulation"] = "prediction",
    drop_outliers: bool = False,
) -> ModelEstimate:
    """Estimate the parameters of your own model, with standard errors, by the likelihood of `fit_outputs`.

    The result has derivatives with respect to the data, and to whatever `model` and `penalty` close over.

    Args:
        model: a differentiable function from parameters to a `System`, whose states are then measured exactly, or to
            an `ObservedSystem`. All that it does not take from the parameters is held as known, the noise and the
            initial state included.
        parameters: the start, as any pytree of numbers and arrays. Each should have about the right size and sign.
        penalty: a function of the parameters that is added to the negative log-likelihood of all the data. It is
            taken for a prior: ((mass − 2) / 0.1)² / 2 says that the mass is 2 ± 0.1.
        focus: "simulation" fits the parameters that move the mean to a free run, and the others afterwards.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing.

    Examples:
        >>> def lag(p):
        ...     plant = jm.System([[-1 / p["time"]]], [[p["gain"] / p["time"]]], additive_covariance=[[p["noise"]]])
        ...     return jm.discretize(plant, dt=0.1)
        >>> record = jm.simulate(key, lag({"time": 2.0, "gain": 3.0, "noise": 0.01}), design, 100)
        >>> found = jm.fit_model(lag, {"time": 1.0, "gain": 1.0, "noise": 0.1}, record)
        >>> round(float(found.parameters["gain"]))
        3
    """
    check_rollouts(rollouts)
    check_focus(focus, rollouts.inputs.shape[2])
    check_has_samples(rollouts)
    start, layout = user_functions.flattened(parameters, rollouts.states)
    start, rollouts = promote((start, on_automatic_axes(rollouts)))
    system_of = user_functions.traced_model(model, start, layout, rollouts)
    penalty_of = user_functions.traced_penalty(penalty, start, layout)
    estimate = _fit_model(system_of, penalty_of, start, layout, rollouts, focus, bool(drop_outliers))
    if estimate is None:
        user_functions.refuse_start(model, penalty, layout.tree(start))
    names = {"output_names": rollouts.state_names, "input_names": rollouts.input_names}
    return announced(estimate.replace(**names, sample_time=rollouts.sample_time))


@in_float64(widens_closures=True)
def _fit_model(
    system_of: Closure,
    penalty_of: Closure | None,
    start: Vector,
    layout: Layout,
    rollouts: Rollouts,
    focus: str,
    drop_outliers: bool,
) -> ModelEstimate | None:
    """Take the numbered steps of docs/methods/outputs.md, or give None if the search cannot begin at the start."""
    shapes = system_of.result
    if is_widened():
        system_of, penalty_of = system_of.in_float64(), penalty_of and penalty_of.in_float64()

    # 1. Screen for outliers, and centre and scale the data. Measure each parameter by its start.
    progress.report("Preparing the data")
    kept, outliers = screened(with_held_inputs(rollouts), drop_outliers, hold_gaps=True)
    data = make_blocks(kept, rollouts.n_rollouts, True, getattr(shapes, "D", None) is not None, None)
    given, first = _parametrised(system_of, penalty_of, start, data, **_structure(shapes), focus=focus)

    # The search sees no derivatives. Those are attached to its optimum afterwards.
    likelihood, point, usable = _at_start(*without_derivatives((given, first)))
    if known_false(usable) and not known_false(_all_bounded(likelihood.data)):
        return None
    found = _searched(likelihood, point, outliers.kept, focus, isinstance(shapes, ObservedSystem))
    point = _following_the_data(found, given) if is_traced(given) else found.final.optimum.point

    regression = checks.against_regression(found.predictor, structure_of(likelihood.data.searched))
    figures = {"outliers": outliers, "regression": regression}
    return _concluded(found, point, given, figures, layout, focus)


def _structure(shapes: System | ObservedSystem) -> dict[str, Any]:
    plant = plant_of(shapes)
    return {
        "n": plant.n_states,
        "multiplicative": bool(noises_of(plant)),
        "correlated": plant.noise_AB is not None,
        "noisy_gains": getattr(shapes, "noise_C", None) is not None,
    }


@at_once(always, static=("focus", "n", "multiplicative", "correlated", "noisy_gains"))
def _parametrised(
    system_of: Closure, penalty_of: Closure | None, start: Vector, data: Blocks, focus: str, **structure: Any
) -> tuple[PenalisedLikelihood, Vector]:
    """With the first vector."""
    units, n_variances = nonzero(start), len(data.outputs.scale) * (focus == "simulation")
    moving = xp.arange(len(start) + n_variances) < len(start)
    unknowns = UserModel(
        system_of=system_of,
        penalty_of=penalty_of,
        units=units,
        squared=xp.zeros_like(moving),
        moving=moving,
        in_free_run=xp.array(False),
        outputs=data.outputs,
        inputs=data.inputs,
        n_rollouts=xp.asarray(data.n_rollouts, start.dtype),
        **structure,
    )
    return PenalisedLikelihood(unknowns, data), xp.pad(start / units, (0, n_variances), constant_values=1)


@at_once(always)
def _at_start(likelihood: Likelihood, first: Vector) -> tuple[Likelihood, Vector, Bool[Array, ""]]:
    """2. Find the parameters that cannot change their sign. With the first point, and whether it is usable."""
    unknowns, point = user_search.with_fixed_signs(likelihood.unknowns, first)
    likelihood = likelihood.replace(unknowns=unknowns)
    return likelihood, point, xp.isfinite(begin(likelihood.objective([likelihood.data.searched]), point).loss)


@at_once()
def _all_bounded(data: Blocks) -> Bool[Array, ""]:
    return all_finite(data.searched)


class _Searched(NamedTuple):
    """The stages, and the tests of the innovations."""

    predictor: Stage
    free_run: Stage | None
    final: Stage
    bias_removed: Float[Array, ""] | None
    tests: dict[str, Any]


@at_once(always, static=("focus", "has_sensors"))
def _searched(likelihood: Likelihood, start: Vector, kept_outliers: Array, focus: str, has_sensors: bool) -> _Searched:
    # 3. Maximise the likelihood. 4. For a simulation, fit the mean to the free run instead, and then the noise.
    predictor = user_search.best_predictor(likelihood, start)
    free_run, final = user_search.for_simulation(predictor) if focus == "simulation" else (None, predictor)

    # 5. Test the innovations, and remove the filter's bias. Only a model that fits can simulate that.
    unknowns, tests = final.unknowns, checks.innovation_tests(final, own_model=True) | checks.error_sizes(final)
    approximate = has_sensors and (unknowns.multiplicative or unknowns.noisy_gains)
    bias_removed = xp.full_like(final.optimum.loss, xp.nan) if approximate else None
    if focus == "prediction":
        flawed = checks.are_flawed(tests) | kept_outliers
        origin, multiplicative = xp.zeros(unknowns.n, start.dtype), xp.array(unknowns.multiplicative)
        tests |= dependence_tests(final, origin, multiplicative, unknowns.correlated, flawed)
        if approximate:
            final, bias_removed = bias.removed_if(~flawed & checks.in_open_loop(tests), final)
    return _Searched(predictor, free_run, final, bias_removed, tests)


@compiled()
def _following_the_data(found: _Searched, given: Likelihood) -> Vector:
    """The final point, with the derivatives that keep each stage at its optimum as what is `given` changes."""
    corrected = None if found.free_run or found.bias_removed is None else jnp.isfinite(found.bias_removed)
    stages = [found.final] if found.free_run is None else [found.predictor, found.free_run, found.final]
    point = stages[0].optimum.point
    for stage in stages:
        moving = stage.unknowns.moving
        point = at_optimum(
            _with_derivatives(stage, given), jnp.where(moving, stage.optimum.point, point), moving, corrected
        )
        point = differentiable_if(stage.optimum.settled, point)
    return point


def _with_derivatives(stage: Stage, given: Likelihood) -> Likelihood:
    functions = {"system_of": given.unknowns.system_of, "penalty_of": given.unknowns.penalty_of}
    return given.replace(unknowns=stage.unknowns.replace(**functions))


@at_once(always, static="focus")
def _concluded(
    found: _Searched, point: Vector, given: Likelihood, figures: dict[str, Any], layout: Layout, focus: str
) -> ModelEstimate:
    """6. Find the standard errors. Only `point` and the `given` have derivatives."""
    progress.report("Standard errors")
    _, free_run, final, bias_removed, tests = found
    unknowns, data, k = final.unknowns, final.likelihood.data, len(final.unknowns.units)
    removed = xp.zeros_like(final.optimum.loss) if bias_removed is None else bias_removed
    changes, lost = influences.of_likelihood(final, unknowns.moving, removed > 0, tests.get("between_rollouts"))
    if free_run is not None:
        of_mean = influences.of_free_run(free_run, free_run.unknowns.moving, final)
        changes, lost = xp.vstack([of_mean.changes, changes]), of_mean.undetermined | lost
    errors = xp.where(lost[:k], xp.inf, safe_norm(unknowns.parameters(changes), 0))
    deviations = jax.tree.map(
        lambda along: einsum("sj,j...->s...", changes, along), slopes(unknowns.system, final.vector)
    )

    vector = unknowns.unfactored(point)
    system = _with_derivatives(final, given).unknowns.system(vector)
    optima = [stage.optimum for stage in (free_run, final) if stage is not None]
    diagnostics = ModelDiagnostics(
        n_rollouts=unknowns.n_rollouts,
        n_samples=count_samples(data.everything),
        n_unknowns=xp.int32(k),
        finite=all_finite((system, deviations, final.optimum.loss)),
        settled=xp.stack([optimum.settled for optimum in optima]).all(),
        steps=final.optimum.steps,
        last_step=xp.stack([optimum.last_step for optimum in optima]).max(),
        undetermined=lost[:k].any(),
        bias_removed=xp.nan_to_num(removed),
        bias_remains=xp.isnan(removed),
        **figures,
        **tests,
    )
    parameters, stderr = layout.tree(unknowns.parameters(vector)), layout.tree(errors)
    return ModelEstimate(parameters, stderr, system, diagnostics.verdict(), diagnostics, deviations, focus)
