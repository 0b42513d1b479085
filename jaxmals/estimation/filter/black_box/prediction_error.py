"""`fit_outputs`: the parametrisation of all state-space models on the engine."""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmals._core import progress
from jaxmals._core.arrays import stop_gradient, without_derivatives
from jaxmals._core.backend import always, at_once, xp
from jaxmals._core.checks import promote
from jaxmals._core.records import Record, all_finite
from jaxmals.estimation.checks.check import Choices, InputTimes
from jaxmals.estimation.checks.free_run import FreeRunCheck
from jaxmals.estimation.core.scaling import Units
from jaxmals.estimation.core.structure import structure_of
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.filter.arguments import MOST_UNKNOWNS
from jaxmals.estimation.filter.black_box import assembly, noise_choice, search, starts
from jaxmals.estimation.filter.black_box.assembly import DataUnits
from jaxmals.estimation.filter.black_box.free_run import for_simulation
from jaxmals.estimation.filter.black_box.input_times import choose_input_times, refitted, rows_to_skip
from jaxmals.estimation.filter.black_box.noise_choice import NoiseChoice
from jaxmals.estimation.filter.black_box.options import (
    MOST_CHOSEN_DELAY,
    Options,
    checked_options,
    highest_automatic_order,
    without_unaffordable,
)
from jaxmals.estimation.filter.black_box.state_space import DYNAMICS, StateSpace
from jaxmals.estimation.filter.blocks import Blocks, without_first_rows
from jaxmals.estimation.filter.comparison import against_regression
from jaxmals.estimation.filter.engine import Fit, Recording, Searched, fit_through_filter
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Search, Stage, polish
from jaxmals.estimation.results.diagnostics import OutputDiagnostics
from jaxmals.estimation.results.estimate import OutputEstimate
from jaxmals.model.delay import longest_delay
from jaxmals.model.digits import Region, lost_in_covariances, safe_to_round
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts


@progress.shown("Fitting")
def fit_outputs(
    rollouts: Rollouts,
    *,
    n_states: int | Literal["auto"] | None = None,
    additive: bool = True,
    multiplicative: bool | None = None,
    correlated: bool | None = None,
    multiplicative_sensors: bool | None = None,
    directions: Directions | None = None,
    delay: int | Sequence[int] | Literal["auto"] | None = None,
    feedthrough: bool | Literal["auto"] | None = None,
    focus: Literal["prediction", "simulation"] = "prediction",
    drop_outliers: bool | None = None,
    mesh: Mesh | None = None,
) -> OutputEstimate:
    """Estimate a system from noisy measurements y = Cx + Du + output_offset + v of it, which are `rollouts.states`.

    It maximises the Gaussian likelihood of a Kalman filter's innovations, from several starts. Single samples may
    be missing, trials may differ in length, and the loop may be closed.

    The options from `multiplicative` to `drop_outliers` that are None are left to the data, and the summary says what
    came of them. Under `jit`, `vmap` and `grad` only the first is. The others are then off, and an estimate that needs
    one of them is not ok.

    Args:
        n_states: None if the channels are the states (C = I). A number, or "auto", for up to 30 hidden states.
        additive: also estimate offsets and additive process noise.
        multiplicative: whether A and B are noisy. By default that noise stays only if the data support it.
        correlated: let that noise hit A and B together.
        multiplicative_sensors: also estimate noise on C, for sensors whose error grows with the signal.
        directions: estimate only the variances along these. They need `n_states=None`.
        delay: the steps by which the inputs act late: one number, or one for each input. It costs no unknown. `.delay`
            reports it, and `.system` has it as further states. "auto" is like None, but is refused under a trace.
        feedthrough: also estimate D. With None or "auto", only for the inputs that the data show to need it.
        focus: "simulation" gives the dynamics with the least error in a free run, and then fits their noise. If
            those would grow, or run worse on unseen data, the one-step model's dynamics stay.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing.
        mesh: shares the rollouts among all its devices, as for `fit`.

    Examples:
        >>> hidden = jm.fit_outputs(log, n_states=2)
        >>> hidden.C.shape
        (1, 2)
    """

    def estimator_for(choices: Choices) -> _BlackBox:
        joint, noisy_gains = bool(choices.correlated), bool(choices.multiplicative_sensors)
        noise = bool(additive), multiplicative, joint, noisy_gains, directions
        return _BlackBox(*checked_options(rollouts, n_states, *noise, delay, feedthrough, focus))

    choices = Choices(drop_outliers, correlated, multiplicative_sensors)
    first = estimator_for(choices)
    choices = without_unaffordable(choices, first.options, first.asked, rollouts)
    return fit_through_filter(estimator_for, promote(rollouts), choices, mesh)


class _Decisions(NamedTuple):
    """What the search has decided, with the figures behind that. The `options` have the dead time and feedthrough."""

    options: Options
    order_scores: Float[Array, " order"] | None
    free_run: FreeRunCheck | None
    noise: NoiseChoice
    n_unknowns: Array


class _BlackBox(Record):
    """The engine's `Estimator` for a call of `fit_outputs`."""

    options: Options
    asked: Unknowns

    def search(self, recording: Recording) -> tuple[Searched, _Decisions]:
        """Take the steps that docs/methods/outputs.md lists for the black box."""
        recorded = recording.in_blocks(self.options.additive, feedthrough=False)

        def likelihood_for(options: Options, skipped: int = 0) -> Likelihood:
            data = recorded
            if any(options.delay + options.direct):
                data = recording.in_blocks(options.additive, any(options.direct), options.delay)
            return _parametrised(without_first_rows(data, skipped) if skipped else data, self.asked, options)

        # 1. Let a long regression propose what is left to the data.
        structure = structure_of(without_derivatives(recorded.searched), max(self.options.delay, default=0))
        options = proposed = self.options.with_structure(structure)

        # 2. Find the best predictor with constant noise, settle the inputs' times, and hold it against the regression.
        skipped = rows_to_skip(proposed, structure)
        given = likelihood_for(proposed, skipped)
        highest = (
            highest_automatic_order(options, self.asked, recording.rollouts) if "n_states" in options.open else None
        )
        predictor, order_scores = _best_predictor(without_derivatives(given), highest)
        if structure is not None:
            longest = min(longest_delay(recording.rollouts.horizon), MOST_CHOSEN_DELAY)
            aligned = structure._replace(errors=np.roll(structure.errors, -skipped, axis=0))
            posed = functools.partial(likelihood_for, skipped=skipped)
            options, predictor = choose_input_times(predictor, proposed, aligned, posed, longest)
        if skipped or options != proposed:
            given = likelihood_for(options)
        if skipped:
            predictor = refitted("Constant noise", predictor, without_derivatives(given))
        times = InputTimes(np.array(options.delay, np.int32), np.array(options.direct, bool))
        regression = against_regression(predictor, structure, times.direct)
        # Where the fits themselves have been compared, the regression has had its say.
        if structure is not None and "delay" in options.open:
            has_chosen = (regression.delay >= 0) & (regression.delay <= MOST_CHOSEN_DELAY) | (times.delay > 0)
            regression = regression.replace(delay=np.where(has_chosen, times.delay, regression.delay))

        stages, decisions = _later_stages(predictor, options)
        first_state = assembly.first_state(stages.final) if options.focus == "simulation" else None
        searched = Searched(given, stages, regression, times, "feedthrough" in options.open, first_state)
        return searched, decisions._replace(order_scores=order_scores)

    def estimate(self, fit: Fit, given: Likelihood, decisions: _Decisions) -> OutputEstimate:
        return _estimate(fit, given, self.asked, decisions)


def _held(options: Options) -> tuple[str, ...]:
    return () if options.additive else ("offset", "output_offset", "origin", "additive")


@at_once(always)
def _parametrised(data: Blocks, asked: Unknowns, options: Options) -> Likelihood:
    """Pose the likelihood under constant noise."""
    y, u = data.outputs, data.inputs
    unknowns = StateSpace(
        output_origin=y.origin,
        input_origin=u.origin,
        directions=Units(y.scale, u.scale).of_unknowns(asked).directions,
        n_rollouts=xp.asarray(data.n_rollouts, y.scale.dtype),
        n=options.n,
        hidden=options.hidden,
        direct=options.direct,
        starts_vary=data.n_rollouts > 1,
        correlated=asked.correlated,
        held=_held(options),
    )
    return Likelihood(unknowns, data)


@at_once(always, static="highest")
def _best_predictor(likelihood: Likelihood, highest: int | None) -> tuple[Stage, Float[Array, " order"] | None]:
    """Fit the given order, or the best one up to the `highest`. The second result then has each order's score."""
    if highest is None:
        return search.constant_noise(likelihood, search.usual_starts(likelihood)), None
    return search.choose_order(likelihood, highest)


@at_once(always)
def _later_stages(predictor: Stage, options: Options) -> tuple[Search, _Decisions]:
    likelihood = predictor.likelihood.replace(unknowns=predictor.unknowns.replace(held=_held(options)))

    # 3. For a simulation, fit the dynamics to the free run instead, and hold them from here on.
    stage, free_run, seed = predictor, None, predictor.optimum.point
    if options.focus == "simulation":
        free_run = for_simulation(polish("Constant noise", predictor))
        seed = free_run.stage.optimum.point
        seed = xp.where(free_run.check.passed, starts.with_process_noise(likelihood.unknowns, seed), seed)
        likelihood = likelihood.replace(unknowns=likelihood.unknowns.holding(*DYNAMICS))
    if free_run is not None or not options.additive:
        stage = search.race("Constant noise", likelihood, [seed], finalists=1)
    constant = polish("Constant noise", stage)

    # 4. Add any noise on C, and try noise on A and B. Their starts take a share of the additive noise, if need be that
    # of the seed.
    with_additive = {} if options.additive else constant.unknowns.unpack(seed)
    if options.noisy_gains:
        constant = noise_choice.noisy_gains(constant, constant.fields | with_additive)
    final, choice = constant, NoiseChoice.without_search(constant.optimum.loss)
    if options.multiplicative is not False:
        forced = options.multiplicative is True
        final, choice = noise_choice.multiplicative_noise(constant, constant.fields | with_additive, forced)

    earlier = () if free_run is None else (free_run.stage,)
    n_unknowns = xp.int32((*earlier, constant)[0].unknowns.free().sum())
    decisions = _Decisions(options, None, free_run and free_run.check, choice, n_unknowns)
    return Search(final, earlier, constant, choice.kept), decisions


@at_once(always)
def _estimate(fit: Fit, given: Likelihood, asked: Unknowns, decisions: _Decisions) -> OutputEstimate:
    """Return to the data's units. Only `fit.point`, the `given` likelihood and what is `asked` have derivatives."""
    options, noise, data = decisions.options, decisions.noise, fit.final.likelihood.data
    unknowns = fit.final.unknowns.following(given.unknowns)
    units = DataUnits(given.data.outputs.scale, given.data.inputs.scale, asked)
    stderr, deviations = assembly.errors_and_deviations(fit.final, stop_gradient(units), fit.influences)
    # A result has the same arrays whether its noise stays or not, unless that was too large to try.
    tried = options.multiplicative is not False and unknowns.replace(multiplicative=True).size <= MOST_UNKNOWNS
    entries, system = assembly.entries_and_system(
        fit.final.likelihood.replace(unknowns=unknowns, data=given.data), fit.point, units, tried
    )
    few_digits = fit.diagnostics.few_digits
    if few_digits is not None and not unknowns.hidden:
        spread = xp.append(data.outputs.scale, data.inputs.scale)
        region = Region(xp.append(data.outputs.centre, data.inputs.centre), xp.diag(spread**2))
        few_digits = few_digits | lost_in_covariances(system.system, region)
        system = system._with(system=safe_to_round(system.system, region))

    finite = all_finite((system, deviations)) & assembly.representable(system, units, unknowns)
    shared = fit.diagnostics.replace(
        n_unknowns=decisions.n_unknowns,
        finite=fit.diagnostics.finite & finite,
        undetermined=xp.array(False) if unknowns.hidden else ~all_finite(stderr),
        few_digits=few_digits,
        mended=options.mended,
    )
    left_out = options.multiplicative is False
    diagnostics = OutputDiagnostics(
        **vars(shared),
        multiplicative=noise.kept,
        multiplicative_gain=None if left_out else noise.gain,
        multiplicative_price=noise.price if options.multiplicative is None else None,
        multiplicative_harm=None if left_out else noise.harm,
        multiplicative_explodes=noise.explodes,
        no_search=noise.no_search if options.multiplicative is None else None,
        lean_noise=xp.array(options.lean_noise),
        order_scores=decisions.order_scores,
        free_run=decisions.free_run,
    )
    undelayed = None
    if any(options.delay):
        undelayed, system = assembly.with_dead_time(system, options.delay, given.data, noise.kept)
        if not any(direct and not steps for direct, steps in zip(options.direct, options.delay, strict=True)):
            # Feedthrough behind a dead time reads a state, so a row does not need its own input.
            system = system._with(D=None)
    return OutputEstimate(
        **entries,
        system=system,
        delay=options.delay,
        _undelayed=undelayed,
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=None if unknowns.hidden else stderr,
        _deviations=deviations,
        hidden=unknowns.hidden,
        focus=options.focus,
    )
