"""`fit_outputs`: the steps of the fit to noisy outputs put together."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool

from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import check_count, float_dtype, is_traced, known_false, promote, warn
from jaxmals._core.compiling import jit_light
from jaxmals._core.devices import checked_mesh, on_automatic_axes
from jaxmals._core.loops import progress, when
from jaxmals.estimation.outliers import screened
from jaxmals.estimation.outputs import assembly, bias, checks, influences, search, starts
from jaxmals.estimation.outputs.blocks import Blocks, have_same_gaps, make_blocks, spare_lanes
from jaxmals.estimation.outputs.derivatives import following_the_data
from jaxmals.estimation.outputs.parameters import Givens, Structure
from jaxmals.estimation.outputs.search import Choice, Stage, Task
from jaxmals.estimation.results import output_findings
from jaxmals.estimation.results.check_wording import SIGNIFICANCE
from jaxmals.estimation.results.diagnostics import INPUT_LAGS
from jaxmals.estimation.results.output_entries import OutputDiagnostics
from jaxmals.estimation.results.output_estimate import OutputEstimate
from jaxmals.filtering.signals import may_lack_inputs
from jaxmals.model.directions import Directions, checked_directions
from jaxmals.model.rollouts import Rollouts, channel_names, check_rollouts
from jaxmals.model.shards import everywhere, spread_over

_MOST_UNKNOWNS = 1000


def fit_outputs(
    rollouts: Rollouts,
    *,
    n_states: int | Literal["auto"] | None = None,
    additive: bool = True,
    multiplicative: bool | None = None,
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
        directions: estimate only the variances along these. They need `n_states=None`.
        feedthrough: also estimate D.
        focus: "simulation" gives the dynamics with the least error in a free run, and then fits their noise.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing.
        mesh: shares the rollouts among all its devices, as for `fit`.

    Example:
        >>> print(fit_outputs(rollouts, n_states="auto").summary())
    """
    options = _Options(n_states, bool(additive), multiplicative, bool(feedthrough), focus)
    structure, directions = _checked(rollouts, options, directions)
    mesh = checked_mesh(mesh)
    estimate = everywhere(
        mesh, _fit_outputs(promote(rollouts), structure, options, directions, bool(drop_outliers), mesh)
    )
    if known_false(estimate.ok):
        warn(output_findings.failure_message(jax.device_get(estimate)))
    return estimate


class _Options(NamedTuple):
    n_states: int | str | None
    additive: bool
    multiplicative: bool | None
    feedthrough: bool
    focus: str


def _fit_outputs(
    rollouts: Rollouts,
    simple: Structure,
    options: _Options,
    directions: Directions | None,
    drop_outliers: bool,
    mesh: Mesh | None,
) -> OutputEstimate:
    """The numbered steps of docs/outputs.md. They see no derivatives: those are attached to the optimum afterwards."""
    # 1. Screen for outliers, and centre and scale the data.
    progress.info("Preparing the data")
    placed = on_automatic_axes(rollouts) if mesh is None else spread_over(mesh, rollouts)
    kept, outliers = screened(placed, drop_outliers, True, mesh)
    blocks = make_blocks(kept, rollouts.n_rollouts, options.additive, options.feedthrough, may_lack_inputs(kept), mesh)
    spare = spare_lanes(blocks, rollouts.n_rollouts)
    simple = dataclasses.replace(simple, same_gaps=have_same_gaps(blocks, spare), spare_lanes=spare)
    units = assembly.DataUnits(blocks.outputs, blocks.inputs, directions)
    task = _task(rollouts, lax.stop_gradient(blocks), units, options)

    # 2. Find the best predictor with constant noise, and its order if that is open.
    order_scores = None
    if options.n_states == "auto":
        simple, predictor, order_scores = search.choose_order(simple, task, _highest_order(rollouts))
    else:
        predictor = search.constant_noise(simple, task)

    # 3. For a simulation, fit the dynamics to the free run instead, and hold them from here on.
    free_run, seed = None, predictor.point
    if options.focus == "simulation":
        free_run = search.free_run(simple, task, predictor)
        task, seed = search.noise_task(task), starts.with_process_noise(simple, free_run.fit.point)
    if free_run is not None or not options.additive:
        predictor = search.race("Constant noise", simple, task, [seed], finalists=1)
    final = constant = Stage(simple, task, search.polish("Constant noise", simple, task, predictor))

    # 4. Try multiplicative noise.
    choice = Choice(jnp.array(False), jnp.zeros_like(predictor.loss), jnp.zeros_like(predictor.loss), jnp.array(False))
    if options.multiplicative is not False:
        structure = _with_multiplicative_noise(simple, directions)
        seed = final.fit.point if options.additive else seed
        fit, choice = search.multiplicative_noise(
            simple, structure, task, seed, final.fit, options.multiplicative is True
        )
        final = Stage(structure, task, fit)

    # 5. Test the innovations, and remove the filter's bias where that can be done.
    tests = checks.innovation_tests(final.structure, final.fit.point, task.givens, task.blocks.first)
    bias_removed, corrected = jnp.full_like(final.fit.loss, jnp.nan), None
    if _may_remove_bias(final.structure, options):
        open_loop = jnp.all(tests["other_inputs"].pvalues[INPUT_LAGS.index(-1)] > SIGNIFICANCE)
        correct = functools.partial(bias.without_bias, *final)
        fit, bias_removed = when(choice.kept & open_loop, correct, (final.fit, bias_removed))
        final, corrected = final._replace(fit=fit), jnp.isfinite(bias_removed)

    # 6. Find the standard errors, and return to the data's units.
    progress.info("Standard errors")
    inflation = 1 + jnp.isfinite(bias_removed) / bias.n_copies(simple, task.blocks.everything)
    found = influences.of_likelihood(final, choice.kept, inflation, rollouts.n_rollouts)
    if free_run is not None:
        of_dynamics = influences.of_free_run(free_run, constant, rollouts.n_rollouts)
        found = influences.combined(simple, final.structure, of_dynamics, found)
    stderr, deviations = assembly.errors_and_deviations(
        final.structure, final.vector, task.givens, lax.stop_gradient(units), found, options.additive
    )
    point = final.fit.point
    if is_traced(blocks):
        point = following_the_data(free_run, final, blocks.everything, choice.kept, corrected)
    entries, system = assembly.entries_and_system(
        final.structure, point, task.givens, units, blocks.first, options.additive
    )
    fits = [stage.fit for stage in (free_run, final) if stage is not None]
    diagnostics = OutputDiagnostics(
        n_rollouts=task.givens.n_rollouts,
        n_samples=task.n_samples,
        finite=_all_finite((system, deviations, final.fit.loss)),
        settled=jnp.stack([fit.settled for fit in fits]).all(),
        last_step=jnp.stack([fit.last_step for fit in fits]).max(),
        steps=sum((fit.steps for fit in fits), jnp.int32(0)),
        n_unknowns=jnp.int32(simple.mask(task.held if free_run is None else free_run.task.held).sum()),
        constant=jnp.append(blocks.outputs.constant, blocks.inputs.constant),
        inputs=checks.input_conditioning(task.blocks.everything),
        lagged_inputs=checks.lagged_input_conditioning(task.blocks.everything, simple.n),
        undetermined=jnp.array(False) if simple.hidden else ~_all_finite(stderr),
        multiplicative=choice.kept,
        multiplicative_gain=None if options.multiplicative is False else choice.gain,
        multiplicative_price=choice.price if options.multiplicative is None else None,
        multiplicative_explodes=choice.explodes,
        bias_removed=jnp.nan_to_num(bias_removed),
        bias_remains=choice.kept & jnp.isnan(bias_removed),
        order_scores=order_scores,
        outliers=outliers,
        **tests,
    )
    return OutputEstimate(
        **entries,
        system=system,
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=None if simple.hidden else stderr,
        _deviations=deviations,
        hidden=simple.hidden,
        focus=options.focus,
        output_names=rollouts.state_names,
        input_names=rollouts.input_names,
        sample_time=rollouts.sample_time,
    )


def _checked(
    rollouts: Rollouts, options: _Options, directions: Directions | None
) -> tuple[Structure, Directions | None]:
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
    if isinstance(n_states, str) and n_states != "auto":
        raise ValueError(f"n_states must be None, a number or 'auto', got {n_states!r}")
    if isinstance(n_states, str) and is_traced(rollouts):
        raise ValueError("n_states='auto' sets array shapes: choose the order outside jit, vmap and grad, and pass it")
    n = p if n_states is None else 1 if isinstance(n_states, str) else check_count("n_states", n_states)
    if rows < 3 or (n_states is not None and n > _highest_order(rollouts)):
        raise ValueError(
            f"rollouts has trials of {rows} rows, too short to tell {n} states from the sensors' noise: expected at "
            f"least {2 * ceil_div(n, p) + 1}. Check that the axes run (rollout, time, channel)"
        )
    structure = Structure(n, m, p, hidden=n_states is not None, feedthrough=options.feedthrough and m > 0)
    directions = checked_directions(directions, n, m, float_dtype(rollouts))
    largest = structure if options.multiplicative is False else _with_multiplicative_noise(structure, directions)
    if (unknowns := len(largest.mask(()))) > _MOST_UNKNOWNS:
        raise ValueError(
            f"the model has {unknowns:,} unknowns, and at most {_MOST_UNKNOWNS:,} are supported. Use fewer states, "
            "known directions, or multiplicative=False"
        )
    if not is_traced(rollouts):
        with jax.ensure_compile_time_eval():
            _check_values(rollouts)
    return structure, directions


def _check_values(rollouts: Rollouts) -> None:
    names = channel_names(rollouts.state_names, "y", rollouts.states.shape[2])
    names += channel_names(rollouts.input_names, "u", rollouts.inputs.shape[2])
    for name, recorded in zip(names, jax.device_get(_has_samples(rollouts)), strict=True):
        if not recorded:
            raise ValueError(f"the channel {name} has no finite sample. Leave it out")


@jit_light()
def _has_samples(rollouts: Rollouts) -> Bool[Array, " p+m"]:
    return jnp.concatenate([jnp.isfinite(series).any((0, 1)) for series in (rollouts.states, rollouts.inputs)])


def _highest_order(rollouts: Rollouts) -> int:
    """A trial must have room for a window of the past and one of the future, each with as many samples as states."""
    return rollouts.horizon // 2 * rollouts.states.shape[2]


def _with_multiplicative_noise(simple: Structure, directions: Directions | None) -> Structure:
    counts = None if directions is None else (len(directions.A), len(directions.B))
    return dataclasses.replace(simple, multiplicative=True, n_directions=counts)


def _may_remove_bias(structure: Structure, options: _Options) -> bool:
    """A black-box model of a real rig is too rough for its own simulation to say how it is biased."""
    return structure.multiplicative and not structure.hidden and options.focus == "prediction"


def _task(rollouts: Rollouts, blocks: Blocks, units: assembly.DataUnits, options: _Options) -> Task:
    directions = None if units.directions is None else lax.stop_gradient(units.scaled_directions()[0])
    givens = Givens(
        blocks.outputs.origin, blocks.inputs.origin, directions, jnp.asarray(rollouts.n_rollouts, rollouts.states.dtype)
    )
    held: tuple[str, ...] = () if options.additive else ("offset", "output_offset", "origin", "additive")
    return Task(blocks, givens, (*held, "initial_spread") if rollouts.n_rollouts == 1 else held)


@jit_light()
def _all_finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
