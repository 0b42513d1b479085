"""`fit_outputs`: the steps of the fit to noisy outputs put together."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import always, at_once, is_concrete, is_traced, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import check_count, float_dtype, promote
from jaxmals._core.descent import Vector
from jaxmals._core.devices import checked_mesh, on_automatic_axes
from jaxmals._core.loops import progress, when
from jaxmals._core.records import all_finite
from jaxmals.estimation.checks.finding import SIGNIFICANCE
from jaxmals.estimation.checks.residuals import not_white
from jaxmals.estimation.inference.outliers import screened
from jaxmals.estimation.inference.scaling import Units
from jaxmals.estimation.inference.unknowns import Unknowns
from jaxmals.estimation.outputs import assembly, bias, checks, influences, search, starts
from jaxmals.estimation.outputs.assembly import DataUnits
from jaxmals.estimation.outputs.blocks import Blocks, count_samples, make_blocks
from jaxmals.estimation.outputs.dependence_tests import dependence_tests
from jaxmals.estimation.outputs.derivatives import following_the_data
from jaxmals.estimation.outputs.objective import Likelihood
from jaxmals.estimation.outputs.parametrisation import DYNAMICS, StateSpace
from jaxmals.estimation.outputs.search import NoiseChoice, Stage
from jaxmals.estimation.results.diagnostics import INPUT_LAGS, Outliers, OutputDiagnostics
from jaxmals.estimation.results.estimate import OutputEstimate, announced
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts, channel_names, check_rollouts
from jaxmals.model.shards import everywhere, spread_over

# Each step of the search solves for all of them at once.
_MOST_UNKNOWNS = 1000


def fit_outputs(
    rollouts: Rollouts,
    *,
    n_states: int | Literal["auto"] | None = None,
    additive: bool = True,
    multiplicative: bool | None = None,
    correlated: bool = False,
    multiplicative_sensors: bool = False,
    directions: Directions | None = None,
    feedthrough: bool = False,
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
        feedthrough: also estimate D.
        focus: "simulation" gives the dynamics with the least error in a free run, and then fits their noise.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing.
        mesh: shares the rollouts among all its devices, as for `fit`.

    Example:
        >>> print(fit_outputs(rollouts, n_states="auto").summary())
    """
    options = _Options(n_states, bool(additive), multiplicative, bool(multiplicative_sensors), bool(feedthrough), focus)
    n, asked = _checked(rollouts, options, directions, bool(correlated))
    rollouts, mesh = promote(rollouts), checked_mesh(mesh)

    # 1. Screen for outliers, and centre and scale the data.
    progress.info("Preparing the data")
    placed = on_automatic_axes(rollouts) if mesh is None else spread_over(mesh, rollouts)
    kept, outliers = screened(placed, bool(drop_outliers), hold_gaps=True, mesh=mesh)
    data = make_blocks(kept, rollouts.n_rollouts, options.additive, options.feedthrough, mesh)
    likelihood, units = _parametrised(data, asked, n, options)

    # Steps 2 to 5 see no derivatives. Those are attached to the optimum afterwards.
    found = _searched(stop_gradient(likelihood) if is_traced(likelihood) else likelihood, outliers.kept, options)
    point = found.final.optimum.point
    if is_traced(likelihood):
        corrected = jnp.isfinite(found.bias_removed) if _may_remove_bias(found.final.unknowns, options) else None
        point = following_the_data(found.free_run, found.final, likelihood, found.choice.kept, corrected)
    estimate = _concluded(found, point, likelihood, units, outliers, options).replace(
        output_names=rollouts.state_names, input_names=rollouts.input_names, sample_time=rollouts.sample_time
    )
    return announced(everywhere(mesh, estimate))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Options:
    n_states: int | str | None
    additive: bool
    multiplicative: bool | None
    noisy_gains: bool
    feedthrough: bool
    focus: str


@at_once(always, static="n")
def _parametrised(data: Blocks, asked: Unknowns, n: int, options: _Options) -> tuple[Likelihood, DataUnits]:
    """With constant noise."""
    y, u = data.outputs, data.inputs
    held: tuple[str, ...] = () if options.additive else ("offset", "output_offset", "origin", "additive")
    unknowns = StateSpace(
        output_origin=y.origin,
        input_origin=u.origin,
        directions=Units(y.scale, u.scale).of_unknowns(asked).directions,
        n_rollouts=xp.asarray(data.n_rollouts, y.scale.dtype),
        n=n,
        hidden=options.n_states is not None,
        feedthrough=options.feedthrough and len(u.scale) > 0,
        correlated=asked.correlated,
        held=(*held, "initial_spread") if data.n_rollouts == 1 else held,
    )
    return Likelihood(unknowns, data), DataUnits(y.scale, u.scale, asked)


class _Searched(NamedTuple):
    """The stages, the figures that decided between them, and the tests of the innovations."""

    free_run: Stage | None
    constant: Stage
    final: Stage
    order_scores: Float[Array, " order"] | None
    choice: NoiseChoice
    bias_removed: Float[Array, ""]
    tests: dict[str, Any]


@at_once(always)
def _searched(likelihood: Likelihood, kept_outliers: Bool[Array, ""], options: _Options) -> _Searched:
    """The numbered steps of docs/outputs.md."""
    # 2. Find the best predictor with constant noise, and its order if that is open.
    unknowns, order_scores, try_multiplicative = likelihood.unknowns, None, options.multiplicative is not False
    share_programs = try_multiplicative and not options.noisy_gains
    if options.n_states == "auto":
        highest = _highest_order(likelihood.data.rows, unknowns.p)
        stage, order_scores = search.choose_order(likelihood, highest, share_programs)
    else:
        stage = search.constant_noise(search.in_room(likelihood, unknowns.n, share_programs))
    likelihood = stage.likelihood.replace(unknowns=stage.unknowns.replace(held=unknowns.held))

    # 3. For a simulation, fit the dynamics to the free run instead, and hold them from here on.
    free_run, seed = None, stage.optimum.point
    if options.focus == "simulation":
        free_run = search.free_run(likelihood, seed)
        seed = starts.with_process_noise(likelihood.unknowns, free_run.optimum.point)
        likelihood = likelihood.replace(unknowns=likelihood.unknowns.holding(*DYNAMICS))
    if free_run is not None or not options.additive:
        stage = search.race("Constant noise", likelihood, [seed], finalists=1)
    constant = search.polish("Constant noise", stage)

    # 4. Add any noise on C, and try noise on A and B. Their starts take a share of the additive noise, if need be that
    # of the seed.
    with_additive = {} if options.additive else constant.unknowns.unpack(seed)
    if options.noisy_gains:
        constant = search.noisy_gains(constant, constant.fields | with_additive)
    final, zero = constant, xp.zeros_like(constant.optimum.loss)
    choice = NoiseChoice(xp.array(False), zero, zero, xp.array(False))
    if try_multiplicative:
        final, choice = search.multiplicative_noise(
            constant, constant.fields | with_additive, options.multiplicative is True
        )

    # 5. Test the innovations, and remove the filter's bias where that can be done.
    tests, optimum, bias_removed = checks.innovation_tests(final), final.optimum, zero + xp.nan
    if options.focus == "prediction":
        flawed = not_white(tests["past_residuals"], tests["other_inputs"], feedback=True) | kept_outliers
        tests |= dependence_tests(final, choice.kept, flawed | tests["at_rounding"].any())
    if _may_remove_bias(final.unknowns, options):
        open_loop = xp.all(tests["other_inputs"].pvalues[INPUT_LAGS.index(-1)] > SIGNIFICANCE)
        as_it_is = optimum, bias_removed
        biased = choice.kept | options.noisy_gains
        optimum, bias_removed = when(biased & open_loop, lambda: bias.without_bias(*final), lambda: as_it_is)
    return _Searched(free_run, constant, final._replace(optimum=optimum), order_scores, choice, bias_removed, tests)


@at_once(always)
def _concluded(
    found: _Searched, point: Vector, given: Likelihood, units: DataUnits, outliers: Outliers, options: _Options
) -> OutputEstimate:
    """6. Find the standard errors, and return to the data's units. Only `point` and the `given` have derivatives."""
    progress.info("Standard errors")
    free_run, constant, final, order_scores, choice, bias_removed, tests = found
    data, hidden = final.likelihood.data, final.unknowns.hidden
    inflation = 1 + xp.isfinite(bias_removed).astype(point.dtype) / bias.n_copies(data)
    changes = influences.of_likelihood(final, choice.kept, inflation, tests.get("between_rollouts"))
    if free_run is not None:
        of_dynamics = influences.of_free_run(free_run, constant)
        changes = influences.combined(free_run.unknowns, final.unknowns, of_dynamics, changes)
    stderr, deviations = assembly.errors_and_deviations(final, stop_gradient(units), changes)
    unknowns = final.unknowns.replace(directions=given.unknowns.directions)
    entries, system = assembly.entries_and_system(Likelihood(unknowns, given.data, final.likelihood.room), point, units)

    optima = [stage.optimum for stage in (free_run, final) if stage is not None]
    diagnostics = OutputDiagnostics(
        n_rollouts=unknowns.n_rollouts,
        n_samples=count_samples(data.everything),
        n_unknowns=xp.int32((free_run or constant).unknowns.free().sum()),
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
        order_scores=order_scores,
        outliers=outliers,
        **checks.input_conditioning(data, unknowns.n),
        **tests,
    )
    return OutputEstimate(
        **entries,
        system=system,
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=None if hidden else stderr,
        _deviations=deviations,
        hidden=hidden,
        focus=options.focus,
    )


def _checked(
    rollouts: Rollouts, options: _Options, directions: Directions | None, correlated: bool
) -> tuple[int, Unknowns]:
    """The number of states to begin with, and the unknowns that are asked for."""
    check_rollouts(rollouts)
    (_, rows, p), m, n_states = rollouts.states.shape, rollouts.inputs.shape[2], options.n_states
    if options.focus not in ("prediction", "simulation"):
        raise ValueError(f"focus must be 'prediction' or 'simulation', got {options.focus!r}")
    if options.multiplicative is not None and not isinstance(options.multiplicative, bool):
        raise ValueError(f"multiplicative must be True, False or None, got {options.multiplicative!r}")
    if m == 0 and options.focus == "simulation":
        raise ValueError("focus='simulation' needs inputs: without any, a free run only comes to rest")
    if directions is not None and (n_states is not None or options.multiplicative is False):
        raise ValueError("directions need the channels to be the states (n_states=None), and multiplicative noise")
    if correlated and options.multiplicative is False:
        raise ValueError("correlated=True describes the noise on A and B, which multiplicative=False leaves out")
    if isinstance(n_states, str) and n_states != "auto":
        raise ValueError(f"n_states must be None, a number or 'auto', got {n_states!r}")
    if isinstance(n_states, str) and not is_concrete(rollouts):
        raise ValueError("n_states='auto' sets array shapes: choose the order outside jit, vmap and grad, and pass it")
    n = p if n_states is None else 1 if isinstance(n_states, str) else check_count("n_states", n_states)
    if rows < 3 or (n_states is not None and n > _highest_order(rows, p)):
        raise ValueError(
            f"rollouts has trials of {rows} rows, too short to tell {n} states from the sensors' noise: expected at "
            f"least {2 * ceil_div(n, p) + 1}. Check that the axes run (rollout, time, channel)"
        )
    asked = Unknowns.of(n, m, directions, options.additive, correlated, float_dtype(rollouts))
    sizes: Any = {"output_origin": np.zeros(p), "input_origin": np.zeros(m), "n_rollouts": np.ones(()), "n": n}
    largest = StateSpace(
        **sizes,
        directions=asked.directions,
        hidden=n_states is not None,
        feedthrough=options.feedthrough,
        multiplicative=options.multiplicative is not False,
        correlated=asked.correlated,
        noisy_gains=options.noisy_gains,
    )
    if (count := len(largest.free())) > _MOST_UNKNOWNS:
        raise ValueError(
            f"the model has {count:,} unknowns, and at most {_MOST_UNKNOWNS:,} are supported. Use fewer states, "
            "known directions, or multiplicative=False"
        )
    if not is_traced(recorded := _has_samples(rollouts)) and not np.all(np.asarray(recorded)):
        names = channel_names(rollouts.state_names, "y", p) + channel_names(rollouts.input_names, "u", m)
        raise ValueError(f"the channel {names[np.asarray(recorded).argmin()]} has no finite sample. Leave it out")
    return n, asked


@at_once()
def _has_samples(rollouts: Rollouts) -> Bool[Array, " p+m"]:
    return xp.concatenate([xp.isfinite(series).any((0, 1)) for series in (rollouts.states, rollouts.inputs)])


def _highest_order(rows: int, p: int) -> int:
    """A trial must have room for a window of the past and one of the future, each with as many samples as states."""
    return (rows - 1) // 2 * p


def _may_remove_bias(unknowns: StateSpace, options: _Options) -> bool:
    """A black-box model of a real rig is too rough for its own simulation to say how it is biased."""
    return (unknowns.multiplicative or unknowns.noisy_gains) and not unknowns.hidden and options.focus == "prediction"
