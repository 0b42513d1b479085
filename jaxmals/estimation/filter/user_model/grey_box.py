"""`fit_model`: the user's own parametrisation on the engine."""

from collections.abc import Callable
from typing import Any, Literal

import jax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxmals._core import progress
from jaxmals._core.arrays import slopes, without_derivatives
from jaxmals._core.backend import always, at_once, xp
from jaxmals._core.checks import known_false, promote
from jaxmals._core.closures import Closure
from jaxmals._core.descent import Vector, begin
from jaxmals._core.linalg import einsum, nonzero, safe_norm
from jaxmals._core.precision import is_widened
from jaxmals._core.records import Record, all_finite, static
from jaxmals.estimation.checks.check import Choices
from jaxmals.estimation.core.structure import structure_of
from jaxmals.estimation.filter.arguments import check_focus, check_has_samples
from jaxmals.estimation.filter.blocks import Blocks
from jaxmals.estimation.filter.comparison import against_regression
from jaxmals.estimation.filter.engine import Fit, Recording, Searched, fit_through_filter
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Search, Stage
from jaxmals.estimation.filter.user_model import functions, search
from jaxmals.estimation.filter.user_model.functions import Layout
from jaxmals.estimation.filter.user_model.parameters import UserModel
from jaxmals.estimation.results.diagnostics import ModelDiagnostics
from jaxmals.estimation.results.model_estimate import ModelEstimate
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
    drop_outliers: bool | None = None,
    mesh: Mesh | None = None,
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
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as for `fit`.
        mesh: shares the rollouts among all its devices, as for `fit`.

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
    start, layout = functions.flattened(parameters, rollouts.states)
    start, rollouts = promote((start, rollouts))
    start = functions.as_it_will_vary(start, layout, rollouts, model, penalty)
    system_of = functions.traced_model(model, start, layout, rollouts)
    estimator = _GreyBox(system_of, functions.traced_penalty(penalty, start, layout), start, layout, focus)
    try:
        return fit_through_filter(lambda _: estimator, rollouts, Choices(drop_outliers), mesh)
    except _UnusableStartError:
        pass
    functions.refuse_start(model, penalty, layout.tree(start))


class _UnusableStartError(Exception):
    """The loss or its gradient is not finite at the user's start."""


class _GreyBox(Record):
    """The engine's `Estimator` for the user's functions of a vector of parameters."""

    system_of: Closure
    penalty_of: Closure | None
    start: Vector
    layout: Layout
    focus: str = static()

    def search(self, recording: Recording) -> tuple[Searched, None]:
        data = recording.in_blocks(centred=True, feedthrough=getattr(self.system_of.result, "D", None) is not None)
        estimator = self
        if is_widened():
            penalty_of = self.penalty_of and self.penalty_of.in_float64()
            estimator = self.replace(system_of=self.system_of.in_float64(), penalty_of=penalty_of)
        given, first = _parametrised(estimator, data)

        likelihood, point, usable = _at_start(*without_derivatives((given, first)))
        if known_false(usable) and not known_false(_all_bounded(likelihood.data)):
            raise _UnusableStartError
        predictor, stages = _stages(likelihood, point, self.focus)
        return Searched(given, stages, against_regression(predictor, structure_of(likelihood.data.searched))), None

    def estimate(self, fit: Fit, given: Likelihood, decisions: None) -> ModelEstimate:
        return _estimate(fit, given, self.layout, self.focus)


@at_once(always)
def _parametrised(estimator: _GreyBox, data: Blocks) -> tuple[Likelihood, Vector]:
    """Measure each parameter in units of its start. The second result is that start as an unfactored vector."""
    start, system = estimator.start, estimator.system_of.result
    plant, units = plant_of(system), nonzero(start)
    n_variances = len(data.outputs.scale) if estimator.focus == "simulation" else 0
    moving = xp.arange(len(start) + n_variances) < len(start)
    unknowns = UserModel(
        system_of=estimator.system_of,
        penalty_of=estimator.penalty_of,
        units=units,
        squared=xp.zeros_like(moving),
        moving=moving,
        in_free_run=xp.array(False),
        outputs=data.outputs,
        inputs=data.inputs,
        n=plant.n_states,
        multiplicative=bool(noises_of(plant)),
        correlated=plant.noise_AB is not None,
        noisy_gains=getattr(system, "noise_C", None) is not None,
        has_sensor_noise=isinstance(system, ObservedSystem),
    )
    return Likelihood(unknowns, data), xp.pad(start / units, (0, n_variances), constant_values=1)


@at_once(always)
def _at_start(likelihood: Likelihood, first: Vector) -> tuple[Likelihood, Vector, Bool[Array, ""]]:
    """Find the parameters that cannot change their sign. Also give the first point, and whether it is usable."""
    unknowns, point = search.with_fixed_signs(likelihood.unknowns, first)
    likelihood = likelihood.replace(unknowns=unknowns)
    return likelihood, point, xp.isfinite(begin(likelihood.objective([likelihood.data.searched]), point).loss)


@at_once()
def _all_bounded(data: Blocks) -> Bool[Array, ""]:
    return all_finite(data.searched)


@at_once(always, static="focus")
def _stages(likelihood: Likelihood, start: Vector, focus: str) -> tuple[Stage, Search]:
    """Find the best one-step predictor. For a simulation, go on to fit the mean to the free run, and then the noise."""
    predictor = search.best_predictor(likelihood, start)
    multiplicative = xp.array(likelihood.unknowns.multiplicative)
    if focus == "prediction":
        return predictor, Search(predictor, (), predictor, multiplicative)
    free_run, final = search.for_simulation(predictor)
    return predictor, Search(final, (predictor, free_run), final, multiplicative)


@at_once(always, static="focus")
def _estimate(fit: Fit, given: Likelihood, layout: Layout, focus: str) -> ModelEstimate:
    unknowns, changes = fit.final.unknowns, fit.influences.changes
    undetermined = fit.influences.undetermined[: len(unknowns.units)]
    errors = xp.where(undetermined, xp.inf, safe_norm(unknowns.parameters(changes), 0))
    per_unknown = slopes(unknowns.system, fit.final.vector)
    deviations = jax.tree.map(lambda along: einsum("sj,j...->s...", changes, along), per_unknown)

    vector = unknowns.unfactored(fit.point)
    system = unknowns.following(given.unknowns).system(vector)
    shared = fit.diagnostics.replace(
        n_unknowns=xp.int32(len(undetermined)),
        finite=fit.diagnostics.finite & all_finite((system, deviations)),
        undetermined=undetermined.any(),
    )
    diagnostics = ModelDiagnostics(**vars(shared))
    parameters, stderr = layout.tree(unknowns.parameters(vector)), layout.tree(errors)
    return ModelEstimate(parameters, stderr, system, diagnostics.verdict(), diagnostics, deviations, focus)
