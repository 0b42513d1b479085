"""`fit`: the steps of the quasi-likelihood fit put together."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import float_dtype, known_false, warn
from jaxmals._core.compiling import jit_heavy, jit_light, side_by_side
from jaxmals._core.devices import checked_mesh, on_automatic_axes
from jaxmals.estimation.outliers import find_outliers
from jaxmals.estimation.results import findings
from jaxmals.estimation.results.diagnostics import Outliers
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.sparse_noise import SparseNoise
from jaxmals.estimation.transitions import scalar_weights, scoring, state_weights
from jaxmals.estimation.transitions.assembly import assemble_estimate
from jaxmals.estimation.transitions.effort import Effort, choose_effort, sparse_pattern
from jaxmals.estimation.transitions.first_regression import FirstRegression, first_regression
from jaxmals.estimation.transitions.residual_tests import residual_tests
from jaxmals.estimation.transitions.solution import Outcome, outcome
from jaxmals.estimation.transitions.units import Units
from jaxmals.estimation.transitions.whitened import WhitenedData, whiten_data
from jaxmals.estimation.unknowns import Unknowns, known_entries
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts, check_rollouts
from jaxmals.model.shards import on_each_shard, spread_over
from jaxmals.model.transitions import GAP, TransitionTable, in_standard_shape, spanned_transitions

# Below this many transitions times channels³, optimising the program takes longer than many runs of it.
_LITTLE_WORK = 2**20


def fit(
    rollouts: Rollouts,
    *,
    directions: Directions | None = None,
    additive: bool = True,
    refinements: int | None = None,
    drop_outliers: bool = False,
    known_A: Float[ArrayLike, "n n"] | None = None,
    known_B: Float[ArrayLike, "n m"] | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the model from every transition by Gaussian quasi-likelihood, with standard errors.

    Given (x, u), the next state has mean Ax + Bu + offset and a covariance V(x, u) that is linear in the noise
    parameters. The noise need not be Gaussian. Transitions that touch a NaN are left out.

    Args:
        directions: estimate only the variances along these, instead of the full covariances.
        additive: also estimate an offset and additive noise.
        refinements: the most passes of Fisher scoring, with weights V⁻¹, after the two regressions with scalar
            weights. They stop at convergence. By default up to 20, and fewer for large problems. The largest get
            cheaper weights instead if each direction reaches only a few states, as in a network. With very many
            transitions, the default takes the standard errors from a selection of them, to a few per cent.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing. By default
            they stay in, and the summary has a caution.
        known_A, known_B: entries to hold fixed, with NaN at those to estimate. Their noise is estimated all the same.
        mesh: shares the rollouts among all its devices, with the same estimate to rounding. Rollouts that are sharded
            over them already stay where they are.

    Example:
        >>> print(fit(rollouts).summary())
    """
    check_rollouts(rollouts)
    n, m, transitions = (rollouts.states.shape[2], rollouts.inputs.shape[2], rollouts.n_rollouts * rollouts.horizon)
    unknowns = Unknowns.of(n, m, directions, additive, float_dtype(rollouts))
    if transitions <= n + m + unknowns.additive:
        raise ValueError(
            f"rollouts has {transitions} transitions, expected more than {n + m + unknowns.additive} for "
            f"n = {n} states and m = {m} inputs; check that the axes run (rollout, time, channel)"
        )
    unknowns = unknowns.replace(known=known_entries(known_A, known_B, n, m, float_dtype(rollouts)))
    effort = choose_effort(refinements, n, m, unknowns, transitions)
    sparse = sparse_pattern(unknowns, n, m) if refinements is None and effort.refinements == 0 else None
    if (mesh := checked_mesh(mesh)) is None:
        estimate = _fit_on_one_device(on_automatic_axes(rollouts), unknowns, sparse, bool(drop_outliers), effort)
    else:
        shared = spread_over(mesh, rollouts)
        estimate = _fit_on_mesh(shared, rollouts.n_rollouts, unknowns, sparse, bool(drop_outliers), effort, mesh)
    estimate = estimate.replace(state_names=rollouts.state_names, input_names=rollouts.input_names)
    if known_false(estimate.ok):
        warn(findings.failure_message(jax.device_get(estimate)))
    return estimate


def _fit_on_one_device(
    rollouts: Rollouts, unknowns: Unknowns, sparse: SparseNoise | None, drop_outliers: bool, effort: Effort
) -> Estimate:
    standard, spanned = _prepare(rollouts)
    layout = _Layout(rollouts.n_rollouts, rollouts.horizon + 1 + (0 if standard is None else GAP), spanned)
    channels = rollouts.states.shape[2] + rollouts.inputs.shape[2]
    steps = _LIGHT_STEPS if standard is not None and standard.horizon * channels**3 < _LITTLE_WORK else _HEAVY_STEPS
    return side_by_side(_fit, steps, standard or rollouts, layout, unknowns, sparse, drop_outliers, effort)


@jit_heavy("effort", "mesh")
def _fit_on_mesh(
    rollouts: Rollouts,
    n_rollouts: int,
    unknowns: Unknowns,
    sparse: SparseNoise | None,
    drop_outliers: bool,
    effort: Effort,
    mesh: Mesh,
) -> Estimate:
    def fit_shard(shard: Rollouts, given: tuple[int, Unknowns, SparseNoise | None, bool]) -> tuple[None, Estimate]:
        n_rollouts, unknowns, sparse, drop_outliers = given
        layout = _Layout(n_rollouts, shard.horizon + 1, spanned_transitions(shard))
        return None, _fit(_HEAVY_STEPS, shard, layout, unknowns, sparse, drop_outliers, effort)

    return on_each_shard(mesh, fit_shard, rollouts, (n_rollouts, unknowns, sparse, drop_outliers))[1]


@jit_light()
def _prepare(rollouts: Rollouts) -> tuple[Rollouts | None, Array]:
    return in_standard_shape(rollouts), spanned_transitions(rollouts)


class _Layout(NamedTuple):
    """What the rollouts were like before they were joined into a standard shape."""

    n_rollouts: int
    rows_per_rollout: int
    spanned_transitions: Array


class _Prepared(NamedTuple):
    data: WhitenedData
    first: FirstRegression
    units: Units
    outliers: Outliers


def _fit(
    steps: "_Steps",
    rollouts: Rollouts,
    layout: _Layout,
    unknowns: Unknowns,
    sparse: SparseNoise | None,
    drop_outliers: bool,
    effort: Effort,
) -> Estimate:
    """The numbered steps of docs/method.md, as three programs."""
    prepared = steps.regress(rollouts, layout, unknowns, drop_outliers)
    solution = steps.refine(prepared, sparse, effort)
    return steps.conclude(prepared, solution, layout, unknowns)


def _regress(rollouts: Rollouts, layout: _Layout, unknowns: Unknowns, drop_outliers: bool) -> _Prepared:
    # 1. Screen for outliers, and change to units of order one.
    table = TransitionTable.of(rollouts)
    suspect, outliers = find_outliers(table, layout.rows_per_rollout)
    units = Units.of(table, suspect)
    table, scaled = units.of_table(table.without(suspect & drop_outliers)), units.of_unknowns(unknowns)

    # 2. Regress x⁺ on (x, u, 1), each transition divided by its size.
    first = first_regression(table, scaled.additive, scaled.known)
    data = whiten_data(table, scaled, first)
    return _Prepared(data, first, units, outliers.replace(dropped=jnp.asarray(drop_outliers)))


def _refine(prepared: _Prepared, sparse: SparseNoise | None, effort: Effort) -> Outcome:
    # 3. Regress the residuals' outer products on the terms of V, 4. repeat both with weights from V, and 5. find the
    # standard errors.
    data = prepared.data
    if sparse is not None:
        return state_weights.solve(data, sparse)
    return outcome(
        data, prepared.first, scoring.solve(data, effort) if effort.refinements else scalar_weights.solve(data)
    )


def _conclude(prepared: _Prepared, solution: Outcome, layout: _Layout, unknowns: Unknowns) -> Estimate:
    # 6. Test the residuals.
    data, first, units, outliers = prepared
    figures = residual_tests(data, first, solution.coefficients) | {
        "outliers": outliers,
        "n_rollouts": jnp.asarray(layout.n_rollouts, data.colour.dtype),
        "n_dropped": layout.spanned_transitions - first.basis.sizes.count,
    }
    return assemble_estimate(data, first, solution, units, unknowns, figures)


class _Steps(NamedTuple):
    regress: Callable[..., _Prepared]
    refine: Callable[..., Outcome]
    conclude: Callable[..., Estimate]


_LIGHT_STEPS, _HEAVY_STEPS = (
    _Steps(jit()(_regress), jit("effort")(_refine), jit()(_conclude)) for jit in (jit_light, jit_heavy)
)
