"""The steps of every fit through the filter, numbered as in docs/methods/outputs.md.

An `Estimator` brings a parametrisation, its starts and the form of its result. All else happens here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxmals._core import progress
from jaxmals._core.arrays import without_derivatives
from jaxmals._core.backend import always, at_once, in_float64, is_traced, xp
from jaxmals._core.descent import Vector
from jaxmals._core.devices import checked_mesh, on_automatic_axes
from jaxmals.estimation.checks.check import Choices, Evidence, FilterRun, InputTimes, sample_of
from jaxmals.estimation.checks.heavy_tails import HeavyTails
from jaxmals.estimation.checks.table import Judgement, fit_and_mend, judged, judgement
from jaxmals.estimation.core.outliers import Outliers, drops_outliers, screened
from jaxmals.estimation.core.structure import LongRegression
from jaxmals.estimation.filter import bias
from jaxmals.estimation.filter.blocks import Blocks, count_samples, make_blocks, testable
from jaxmals.estimation.filter.dependence_tests import DependenceTests, dependence_tests
from jaxmals.estimation.filter.derivatives import following_the_data
from jaxmals.estimation.filter.influences import Influences, influences_of
from jaxmals.estimation.filter.innovation_tests import InnovationTests, innovation_tests, input_conditioning
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Search, Stage
from jaxmals.estimation.results.diagnostics import FilterDiagnostics
from jaxmals.estimation.results.result import Result, announced
from jaxmals.filtering.kalman import Gaussian
from jaxmals.filtering.on_change import with_held_inputs
from jaxmals.model.delay import Delay, with_late_inputs
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.shards import everywhere, spread_over

Estimate = TypeVar("Estimate", bound=Result, covariant=True)
Decisions = TypeVar("Decisions")


class Recording(NamedTuple):
    """The rollouts after the screen for outliers. On a mesh, empty ones may follow the first `n_rollouts`."""

    rollouts: Rollouts
    n_rollouts: int
    mesh: Mesh | None

    def in_blocks(self, centred: bool, feedthrough: bool, delay: Delay = ()) -> Blocks:
        """Scale the data and lay them out for the filter, with each input in the row at which it acts."""
        return make_blocks(with_late_inputs(self.rollouts, delay), self.n_rollouts, centred, feedthrough, self.mesh)


class Searched(NamedTuple):
    """What an estimator has found. Only the `given` likelihood carries the user's derivatives.

    The inputs' `times` are None if they are to be read from the model's own zeros. A model for simulation is
    checked from the `first_state` that the user gets, if that is wider than the fitted one.
    """

    given: Likelihood
    search: Search
    regression: LongRegression
    times: InputTimes | None = None
    feedthrough_open: bool = False
    first_state: Gaussian | None = None


class Fit(NamedTuple):
    """What the engine has made of a search. `point` is the optimum of the `final` stage, with its derivatives."""

    final: Stage
    point: Vector
    influences: Influences
    diagnostics: FilterDiagnostics


class Estimator(Protocol[Decisions, Estimate]):
    """A pytree with the arguments of one call. `Decisions` are what else its search has to tell its result."""

    def search(self, recording: Recording) -> tuple[Searched, Decisions]:
        """Find the model with the highest likelihood."""

    def estimate(self, fit: Fit, given: Likelihood, decisions: Decisions) -> Estimate:
        """Return to the user's terms and units."""


def fit_through_filter(
    estimator_for: Callable[[Choices], Estimator[Decisions, Estimate]],
    rollouts: Rollouts,
    choices: Choices,
    mesh: Mesh | None,
) -> Estimate:
    """Fit checked rollouts and mend what can be, name the result's channels after theirs, and warn if it is not ok."""
    mesh = checked_mesh(mesh)

    def fit_with(choices: Choices) -> Estimate:
        return _fit(
            estimator_for(choices), rollouts, drops_outliers(choices.drop_outliers, rollouts), choices.keep_inputs, mesh
        )

    names = {"output_names": rollouts.state_names, "input_names": rollouts.input_names}
    return announced(fit_and_mend(fit_with, choices).replace(**names, sample_time=rollouts.sample_time))


@in_float64(widens_closures=True)
def _fit(
    estimator: Estimator[Decisions, Estimate],
    rollouts: Rollouts,
    drop_outliers: bool,
    keep_inputs: bool,
    mesh: Mesh | None,
) -> Estimate:
    # 1. Hold the inputs that were logged on change, and screen for outliers.
    progress.report("Preparing the data")
    placed = on_automatic_axes(rollouts) if mesh is None else spread_over(mesh, rollouts)
    kept, outliers = screened(
        with_held_inputs(placed), drop_outliers, hold_gaps=True, keep_inputs=keep_inputs, mesh=mesh
    )

    # 2. Search. This sees no derivatives.
    searched, decisions = estimator.search(Recording(kept, rollouts.n_rollouts, mesh))
    given, search = searched.given, searched.search

    # 3. Test the innovations. 4. Remove the filter's bias.
    tested = _tested(search, without_derivatives(outliers).kept)

    # 5. Attach the derivatives to the optimum.
    point = tested.search.final.optimum.point
    if is_traced(given):
        removed = xp.isfinite(tested.bias_removed) if _may_remove_bias(search) else None
        point = following_the_data(tested.search, given, removed)

    # 6. Find the standard errors.
    influences, diagnostics = _errors_and_figures(tested, outliers, searched.regression)
    fit = Fit(tested.search.final, point, influences, diagnostics)
    estimate: Any = estimator.estimate(fit, given, decisions)

    # 7. Make the remaining checks.
    figures, sample = without_derivatives(estimate.diagnostics), everywhere(mesh, sample_of(kept))
    outcome = _checked(figures, tested.search, sample, searched.times, searched.first_state, searched.feedthrough_open)
    return everywhere(mesh, judged(estimate, outcome))


@at_once(always, static="feedthrough_open")
def _checked(
    diagnostics: Any,
    search: Search,
    sample: Rollouts,
    times: InputTimes | None,
    first_state: Gaussian | None,
    feedthrough_open: bool,
) -> Judgement:
    likelihood, model = search.final.likelihood, search.final.model
    model = model if first_state is None else model._replace(initial=first_state)
    block = likelihood.data.everything[0]

    def run() -> FilterRun:
        (errors, variances), states = likelihood.filtered(model, block)
        tested = testable(block)
        return FilterRun(model, block, states.mean, errors * tested, xp.broadcast_to(variances, errors.shape), tested)

    times = InputTimes.of(model.A, model.B, model.C, model.D) if times is None else times
    return judgement(diagnostics, Evidence(sample, run, times, search.free_run is not None, feedthrough_open))


class _Tested(NamedTuple):
    """A search with the tests of its innovations. `bias_removed` is in standard errors, and NaN if none was."""

    search: Search
    innovations: InnovationTests
    dependence: DependenceTests
    bias_removed: Float[Array, ""]


@at_once(always)
def _tested(search: Search, outliers_kept: Bool[Array, ""]) -> _Tested:
    progress.report("Testing the innovations")
    final = search.final
    innovations, dependence = innovation_tests(final), DependenceTests()
    flawed = innovations.flawed | outliers_kept
    if search.free_run is None:
        dependence = dependence_tests(final, search.multiplicative, flawed)
    bias_removed = xp.full_like(final.optimum.loss, xp.nan)
    if _may_remove_bias(search):
        # Only a model that fits can simulate its own bias, and only under inputs that do not follow the outputs.
        final, bias_removed = bias.removed_if(_is_biased(search) & ~flawed & innovations.open_loop, final)
    return _Tested(search._replace(final=final), innovations, dependence, bias_removed)


def _is_biased(search: Search) -> Bool[Array, ""]:
    unknowns = search.final.unknowns
    return (search.multiplicative | unknowns.noisy_gains) & unknowns.has_sensor_noise


def _may_remove_bias(search: Search) -> bool:
    unknowns = search.final.unknowns
    approximate = (unknowns.multiplicative or unknowns.noisy_gains) and unknowns.has_sensor_noise
    return approximate and unknowns.can_simulate_bias and search.free_run is None


@at_once(always)
def _errors_and_figures(
    tested: _Tested, outliers: Outliers, regression: LongRegression
) -> tuple[Influences, FilterDiagnostics]:
    progress.report("Standard errors")
    search, innovations, dependence, bias_removed = tested
    final, data = search.final, search.final.likelihood.data
    influences = influences_of(search, xp.isfinite(bias_removed), dependence.between_rollouts)
    optima = [stage.optimum for stage in (search.free_run, final) if stage is not None]
    inputs, lagged_inputs = input_conditioning(data, final.unknowns.n)
    of_innovations = innovations._asdict()
    return influences, FilterDiagnostics(
        n_rollouts=xp.asarray(data.n_rollouts, final.optimum.loss.dtype),
        n_samples=count_samples(data.everything),
        n_unknowns=xp.int32(final.unknowns.free().sum()),
        finite=xp.isfinite(final.optimum.loss),
        settled=xp.stack([optimum.settled for optimum in optima]).all(),
        steps=sum((optimum.steps for optimum in optima), xp.int32(0)),
        last_step=xp.stack([optimum.last_step for optimum in optima]).max(),
        undetermined=influences.undetermined.any(),
        bias_removed=xp.nan_to_num(bias_removed),
        bias_remains=_is_biased(search) & xp.isnan(bias_removed),
        outliers=outliers,
        regression=regression,
        constant=xp.append(data.outputs.constant, data.inputs.constant),
        inputs=inputs,
        lagged_inputs=lagged_inputs,
        _figures=HeavyTails.keeping(HeavyTails.Figures(of_innovations.pop("kurtosis"))),
        **of_innovations,
        **dependence._asdict(),
    )
