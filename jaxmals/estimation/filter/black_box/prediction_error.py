"""`fit_outputs`: the steps of the fit to noisy outputs put together."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxmals._core import progress
from jaxmals._core.arrays import stop_gradient, without_derivatives
from jaxmals._core.backend import always, at_once, in_float64, is_traced, xp
from jaxmals._core.checks import promote
from jaxmals._core.descent import Vector
from jaxmals._core.devices import checked_mesh, on_automatic_axes
from jaxmals._core.records import all_finite
from jaxmals.estimation.core.filter_diagnostics import OutputDiagnostics
from jaxmals.estimation.core.outliers import screened
from jaxmals.estimation.core.scaling import Units
from jaxmals.estimation.core.structure import structure_of
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.filter import bias, influences
from jaxmals.estimation.filter import innovation_tests as checks
from jaxmals.estimation.filter.black_box import assembly, noise_choice, search, starts
from jaxmals.estimation.filter.black_box.assembly import DataUnits
from jaxmals.estimation.filter.black_box.dead_time import choose_delay
from jaxmals.estimation.filter.black_box.free_run import FreeRun, for_simulation
from jaxmals.estimation.filter.black_box.noise_choice import NoiseChoice
from jaxmals.estimation.filter.black_box.options import Options, checked_options, highest_order
from jaxmals.estimation.filter.black_box.state_space import DYNAMICS, StateSpace
from jaxmals.estimation.filter.blocks import Blocks, count_samples, make_blocks
from jaxmals.estimation.filter.dependence_tests import dependence_tests
from jaxmals.estimation.filter.derivatives import following_the_data
from jaxmals.estimation.filter.gain_test import unfitted_origin
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage, polish, race
from jaxmals.estimation.results.estimate import OutputEstimate
from jaxmals.estimation.results.result import announced
from jaxmals.filtering.on_change import with_held_inputs
from jaxmals.model.delay import longest_delay, with_late_inputs
from jaxmals.model.digits import Region, lost_in_covariances, safe_to_round
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.shards import everywhere, spread_over


@progress.shown("Fitting")
def fit_outputs(
    rollouts: Rollouts,
    *,
    n_states: int | Literal["auto"] | None = None,
    additive: bool = True,
    multiplicative: bool | None = None,
    correlated: bool = False,
    multiplicative_sensors: bool = False,
    directions: Directions | None = None,
    delay: int | Sequence[int] | Literal["auto"] = 0,
    feedthrough: bool | Literal["auto"] = False,
    focus: Literal["prediction", "simulation"] = "prediction",
    drop_outliers: bool = False,
    mesh: Mesh | None = None,
) -> OutputEstimate:
    """Estimate a system from noisy measurements y = Cx + Du + output_offset + v of it, which are `rollouts.states`.

    It maximises the Gaussian likelihood of a Kalman filter's innovations, from several starts. Single samples may
    be missing, trials may differ in length, and the loop may be closed.

    Args:
        n_states: None if the channels are the states (C = I). A number, or "auto", for that many hidden states.
        additive: also estimate offsets and additive process noise.
        multiplicative: whether A and B are noisy. By default that noise stays only if the data support it.
        correlated: let that noise hit A and B together. The data are tested for it anyway.
        multiplicative_sensors: also estimate noise on C, for sensors whose error grows with the signal.
        directions: estimate only the variances along these. They need `n_states=None`.
        delay: the steps by which the inputs act late: one number, one for each input, or "auto" for up to 128. It costs
            no unknown. `.delay` reports it, and `.system` has it as further states.
        feedthrough: also estimate D. With "auto", only for the inputs that the data show to need it.
        focus: "simulation" gives the dynamics with the least error in a free run, and then fits their noise. If
            those would grow, or run worse on unseen data, the one-step model's dynamics stay.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing.
        mesh: shares the rollouts among all its devices, as for `fit`.

    Examples:
        >>> hidden = jm.fit_outputs(log, n_states=2)
        >>> hidden.C.shape
        (1, 2)
    """
    noise = bool(additive), multiplicative, bool(correlated), bool(multiplicative_sensors), directions
    options, asked = checked_options(rollouts, n_states, *noise, delay, feedthrough, focus)
    estimate = _fit_outputs(promote(rollouts), asked, options, bool(drop_outliers), checked_mesh(mesh))
    names = {"output_names": rollouts.state_names, "input_names": rollouts.input_names}
    return announced(estimate.replace(**names, sample_time=rollouts.sample_time))


@in_float64()
def _fit_outputs(
    rollouts: Rollouts, asked: Unknowns, options: Options, drop_outliers: bool, mesh: Mesh | None
) -> OutputEstimate:
    """The numbered steps of docs/methods/outputs.md."""
    # 1. Screen for outliers, and centre and scale the data.
    progress.report("Preparing the data")
    placed = on_automatic_axes(rollouts) if mesh is None else spread_over(mesh, rollouts)
    kept, outliers = screened(with_held_inputs(placed), drop_outliers, hold_gaps=True, mesh=mesh)
    recorded = make_blocks(kept, rollouts.n_rollouts, options.additive, False, mesh)

    # 2. Let a long regression choose what is left to it.
    structure = structure_of(without_derivatives(recorded.searched), max(options.delay, default=0))
    options = options.with_structure(structure)

    def posed(options: Options) -> tuple[Likelihood, DataUnits]:
        if not any(options.delay + options.direct):
            return _parametrised(recorded, asked, options)
        late = with_late_inputs(kept, options.delay)
        data = make_blocks(late, rollouts.n_rollouts, options.additive, any(options.direct), mesh)
        return _parametrised(data, asked, options)

    # 3. Find the best predictor with constant noise, and hold it against the regression.
    likelihood, units = posed(options)
    predictor, order_scores = _best_predictor(without_derivatives(likelihood), options)
    if "delay" in options.open and structure is not None:
        longest = longest_delay(rollouts.horizon)
        options, predictor = choose_delay(predictor, options, structure, lambda other: posed(other)[0], longest)
        likelihood, units = posed(options)
    regression = checks.against_regression(predictor, structure, options)

    # The search sees no derivatives. Those are attached to its optimum afterwards.
    found = _searched(predictor, outliers.kept, options)
    point = found.final.optimum.point
    if is_traced(likelihood):
        corrected = jnp.isfinite(found.bias_removed) if _may_remove_bias(found.final.unknowns, options) else None
        point = following_the_data(found.free_run, found.final, likelihood, found.choice.kept, corrected)
    figures = {"outliers": outliers, "order_scores": order_scores, "regression": regression}
    return everywhere(mesh, _concluded(found, point, likelihood, units, figures, options))


def _held(options: Options, n_rollouts: int) -> tuple[str, ...]:
    held: tuple[str, ...] = () if options.additive else ("offset", "output_offset", "origin", "additive")
    return (*held, "initial_spread") if n_rollouts == 1 else held


@at_once(always)
def _parametrised(data: Blocks, asked: Unknowns, options: Options) -> tuple[Likelihood, DataUnits]:
    """With constant noise."""
    y, u = data.outputs, data.inputs
    unknowns = StateSpace(
        output_origin=y.origin,
        input_origin=u.origin,
        directions=Units(y.scale, u.scale).of_unknowns(asked).directions,
        n_rollouts=xp.asarray(data.n_rollouts, y.scale.dtype),
        n=options.n,
        hidden=options.hidden,
        direct=options.direct,
        correlated=asked.correlated,
        held=_held(options, data.n_rollouts),
    )
    return Likelihood(unknowns, data), DataUnits(y.scale, u.scale, asked)


@at_once(always)
def _best_predictor(likelihood: Likelihood, options: Options) -> tuple[Stage, Float[Array, " order"] | None]:
    """With the scores of the orders, if that was open."""
    share_programs = options.multiplicative is not False and not options.noisy_gains
    if "n_states" in options.open:
        highest = highest_order(likelihood.data.rows, likelihood.unknowns.p)
        return search.choose_order(likelihood, highest, share_programs)
    return search.constant_noise(search.in_room(likelihood, options.n, share_programs)), None


class _Searched(NamedTuple):
    """The stages, the figures that decided between them, and the tests of the innovations."""

    free_run: FreeRun | None
    constant: Stage
    final: Stage
    choice: NoiseChoice
    bias_removed: Float[Array, ""]
    tests: dict[str, Any]


@at_once(always)
def _searched(predictor: Stage, kept_outliers: Bool[Array, ""], options: Options) -> _Searched:
    """The next numbered steps of docs/methods/outputs.md."""
    held = _held(options, predictor.likelihood.data.n_rollouts)
    likelihood = predictor.likelihood.replace(unknowns=predictor.unknowns.replace(held=held))

    # 4. For a simulation, fit the dynamics to the free run instead, and hold them from here on.
    stage, free_run, seed = predictor, None, predictor.optimum.point
    if options.focus == "simulation":
        free_run = for_simulation(polish("Constant noise", predictor))
        seed = free_run.stage.optimum.point
        seed = xp.where(free_run.check.passed, starts.with_process_noise(likelihood.unknowns, seed), seed)
        likelihood = likelihood.replace(unknowns=likelihood.unknowns.holding(*DYNAMICS))
    if free_run is not None or not options.additive:
        stage = race("Constant noise", likelihood, [seed], finalists=1)
    constant = polish("Constant noise", stage)

    # 5. Add any noise on C, and try noise on A and B. Their starts take a share of the additive noise, if need be that
    # of the seed.
    with_additive = {} if options.additive else constant.unknowns.unpack(seed)
    if options.noisy_gains:
        constant = noise_choice.noisy_gains(constant, constant.fields | with_additive)
    final, zero = constant, xp.zeros_like(constant.optimum.loss)
    choice = NoiseChoice(xp.array(False), zero, zero, zero + 1, xp.array(False))
    if options.multiplicative is not False:
        final, choice = noise_choice.multiplicative_noise(
            constant, constant.fields | with_additive, options.multiplicative is True
        )

    # 6. Test the innovations, and remove the filter's bias where that can be done.
    tests, bias_removed, unknowns = checks.innovation_tests(final), zero + xp.nan, final.unknowns
    if options.focus == "prediction":
        origin, modelled = unfitted_origin(final, choice.kept), unknowns.correlated and unknowns.directions is None
        tests |= dependence_tests(final, origin, choice.kept, modelled, checks.are_flawed(tests) | kept_outliers)
    if _may_remove_bias(unknowns, options):
        final, bias_removed = bias.removed_if((choice.kept | options.noisy_gains) & checks.in_open_loop(tests), final)
    return _Searched(free_run, constant, final, choice, bias_removed, tests)


@at_once(always)
def _concluded(
    found: _Searched, point: Vector, given: Likelihood, units: DataUnits, figures: dict[str, Any], options: Options
) -> OutputEstimate:
    """7. Find the standard errors, and return to the data's units. Only `point` and the `given` have derivatives."""
    progress.report("Standard errors")
    free_run, constant, final, choice, bias_removed, tests = found
    data, hidden = final.likelihood.data, final.unknowns.hidden
    estimated = final.free(choice.kept, factored=False)
    changes = influences.of_likelihood(final, estimated, xp.isfinite(bias_removed), tests.get("between_rollouts"))
    if free_run is not None:
        of_dynamics = influences.of_free_run(free_run.stage, free_run.free(factored=False), constant)
        changes = influences.combined(free_run.stage.unknowns, final.unknowns, of_dynamics, changes)
    stderr, deviations = assembly.errors_and_deviations(final, stop_gradient(units), changes)
    unknowns = final.unknowns.replace(directions=given.unknowns.directions)
    entries, system = assembly.entries_and_system(Likelihood(unknowns, given.data, final.likelihood.room), point, units)
    if not hidden:
        spread = xp.append(data.outputs.scale, data.inputs.scale)
        region = Region(xp.append(data.outputs.centre, data.inputs.centre), xp.diag(spread**2))
        tests = tests | {"few_digits": tests["few_digits"] | lost_in_covariances(system.system, region)}
        system = system._with(system=safe_to_round(system.system, region))

    optima = [final.optimum] + ([] if free_run is None else [free_run.stage.optimum])
    free = constant.unknowns.free() if free_run is None else free_run.free(factored=True)
    diagnostics = OutputDiagnostics(
        n_rollouts=unknowns.n_rollouts,
        n_samples=count_samples(data.everything),
        n_unknowns=xp.int32(free.sum()),
        finite=all_finite((system, deviations, final.optimum.loss)) & assembly.representable(system, units, unknowns),
        settled=xp.stack([optimum.settled for optimum in optima]).all(),
        steps=sum((optimum.steps for optimum in optima), xp.int32(0)),
        last_step=xp.stack([optimum.last_step for optimum in optima]).max(),
        constant=xp.append(data.outputs.constant, data.inputs.constant),
        undetermined=xp.array(False) if hidden else ~all_finite(stderr),
        multiplicative=choice.kept,
        multiplicative_gain=None if options.multiplicative is False else choice.gain,
        multiplicative_price=choice.price if options.multiplicative is None else None,
        multiplicative_explodes=choice.explodes,
        bias_removed=xp.nan_to_num(bias_removed),
        bias_remains=(choice.kept | options.noisy_gains) & xp.isnan(bias_removed),
        multiplicative_harm=None if options.multiplicative is False else choice.harm,
        lean_noise=xp.array(options.lean_noise),
        free_run=None if free_run is None else free_run.check,
        **figures,
        **checks.input_conditioning(data, unknowns.n),
        **tests,
    )
    undelayed = None
    if any(options.delay):
        undelayed, system = assembly.with_dead_time(system, options.delay, given.data, choice.kept)
    return OutputEstimate(
        **entries,
        system=system,
        delay=options.delay,
        _undelayed=undelayed,
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=None if hidden else stderr,
        _deviations=deviations,
        hidden=hidden,
        focus=options.focus,
    )


def _may_remove_bias(unknowns: StateSpace, options: Options) -> bool:
    """A black-box model of a real rig is too rough for its own simulation to say how it is biased."""
    return (unknowns.multiplicative or unknowns.noisy_gains) and not unknowns.hidden and options.focus == "prediction"
