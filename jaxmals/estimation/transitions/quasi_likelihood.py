"""`fit`: the steps of the quasi-likelihood fit put together."""

from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxmals._core import progress
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import stop_gradient, without_derivatives
from jaxmals._core.backend import always, at_once, compiled, few_numbers, in_float64, is_concrete, xp
from jaxmals._core.checks import promote
from jaxmals._core.devices import checked_mesh, on_automatic_axes
from jaxmals._core.linalg import power_of_two
from jaxmals._core.precision import float_dtype
from jaxmals.estimation.checks.check import Choices, Evidence, sample_of
from jaxmals.estimation.checks.table import Judgement, fit_and_mend, judged, judgement
from jaxmals.estimation.core.outliers import Outliers, drops_outliers, find_outliers
from jaxmals.estimation.core.scaling import Extent, Units
from jaxmals.estimation.core.unknowns import Unknowns, known_entries
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.results.result import announced
from jaxmals.estimation.transitions.assembly import in_users_units
from jaxmals.estimation.transitions.dead_time import with_dead_times
from jaxmals.estimation.transitions.full_weights import FullWeights
from jaxmals.estimation.transitions.residual_tests import residual_tests
from jaxmals.estimation.transitions.scalar_weights import ScalarWeights
from jaxmals.estimation.transitions.weights import Weights, can_be_joint, choose_weights, transition_cost
from jaxmals.estimation.transitions.whitened import whiten_data
from jaxmals.filtering.on_change import with_held_inputs
from jaxmals.model.digits import Region, safe_to_round
from jaxmals.model.directions import Directions, directions_from
from jaxmals.model.rollouts import Rollouts, check_rollouts
from jaxmals.model.shards import everywhere, on_each_shard, spread_over
from jaxmals.model.sides import Side
from jaxmals.model.transitions import TransitionTable, spanned_transitions

# In multiplications of a pass. NumPy takes a few seconds for such a fit, and compiling it would take over ten.
_MOST_WORK_AT_ONCE, _COST_OF_ANY_TRANSITION = 2**30, 4000


@progress.shown("Fitting")
def fit(
    rollouts: Rollouts,
    *,
    directions: Directions | None = None,
    additive: bool = True,
    correlated: bool | None = None,
    refinements: int | None = None,
    drop_outliers: bool | None = None,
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
        correlated: also estimate `reduced_AB`, for noise that hits A and B together. By default it is estimated if the
            data show it.
        refinements: the most passes of Fisher scoring, with weights V⁻¹, after the two regressions with scalar
            weights. They stop at convergence. By default up to 20, and fewer for large problems. The largest get
            cheaper weights instead if each direction reaches only a few states, as in a network. With very many
            transitions, the default takes the standard errors from a selection of them, to a few per cent.
        drop_outliers: leave out the samples that `.diagnostics.outliers` lists, as if they were missing. That is the
            default outside `jit`, `vmap` and `grad`. An estimate that keeps any is not ok.
        known_A: entries to hold fixed, with NaN at those to estimate. Their noise is estimated all the same.
        known_B: the same for B.
        mesh: shares the rollouts among all its devices, with the same estimate to rounding. Rollouts that are sharded
            over them already stay where they are.

    Examples:
        >>> print(jm.fit(rollouts).summary())
        Quasi-likelihood estimate: ok
        ...
    """
    check_rollouts(rollouts)
    n, m, transitions = (rollouts.states.shape[2], rollouts.inputs.shape[2], rollouts.n_rollouts * rollouts.horizon)
    dtype, mesh = float_dtype(rollouts), checked_mesh(mesh)
    if transitions <= (least := n + m + bool(additive)):
        raise ValueError(
            f"rollouts has {transitions} transitions, expected more than {least} for n = {n} states and m = {m} "
            "inputs; check that the axes run (rollout, time, channel)"
        )
    known = known_entries(known_A, known_B, n, m, dtype)
    if is_concrete(rollouts):
        # A trace is spared this. It leaves those transitions out, which loses data but is not wrong.
        rollouts = with_held_inputs(on_automatic_axes(rollouts), across_gaps=False)

    def fit_with(choices: Choices) -> Estimate:
        unknowns = Unknowns.of(n, m, directions, additive, bool(choices.correlated), dtype).replace(known=known)
        weights = choose_weights(refinements, n, m, unknowns, transitions)
        others = drops_outliers(choices.drop_outliers, rollouts), unknowns, weights, rollouts.n_rollouts
        if mesh is None:
            estimate = _fit_and_round(on_automatic_axes(rollouts), *others)
        else:
            estimate = _fit_on_mesh(mesh, spread_over(mesh, rollouts), *others)
        estimate = with_dead_times(estimate, rollouts)
        sample = everywhere(mesh, sample_of(on_automatic_axes(rollouts)))
        return judged(estimate, everywhere(mesh, _measured(without_derivatives(estimate.diagnostics), sample)))

    if correlated is None and (directions is not None or not can_be_joint(refinements, n, m, additive)):
        correlated = False
    return announced(fit_and_mend(fit_with, Choices(drop_outliers, correlated)))


@at_once(always)
def _measured(diagnostics: Diagnostics, sample: Rollouts) -> Judgement:
    return judgement(diagnostics, Evidence(sample))


@compiled(static=("mesh", "drop_outliers"))
def _fit_on_mesh(mesh: Mesh, rollouts: Rollouts, drop_outliers: bool, *others: Any) -> Estimate:
    def of_shard(shard: Rollouts, *others: Any) -> tuple[None, Estimate]:
        return None, _fit(shard, drop_outliers, *others)[0]

    return on_each_shard(mesh, of_shard, rollouts, *others)[1]


def _is_small(rollouts: Rollouts, _drop_outliers: bool, unknowns: Unknowns, weights: Weights, *_: Any) -> bool:
    (count, horizon, m), n = rollouts.inputs.shape, rollouts.states.shape[2]
    cost = transition_cost(unknowns, n, m) if isinstance(weights, FullWeights) else n**2 * (n + m)
    return few_numbers(rollouts) and count * horizon * (cost + _COST_OF_ANY_TRANSITION) <= _MOST_WORK_AT_ONCE


@in_float64(_is_small)
def _fit_and_round(rollouts: Rollouts, *others: Any) -> Estimate:
    estimate, region = _fit(rollouts, *others)
    return estimate._with(_valid=safe_to_round(estimate.system, region))


@at_once(_is_small, static="drop_outliers", wide=True)
def _fit(
    rollouts: Rollouts, drop_outliers: bool, unknowns: Unknowns, weights: Weights, n_rollouts: int
) -> tuple[Estimate, Region]:
    """The steps of docs/methods/fit.md. On a mesh, the rollouts are one device's share of `n_rollouts`."""
    # 1. Screen for outliers, and change to units of order one.
    table, units, outliers = _screened_and_scaled(rollouts, drop_outliers)
    # 2. Regress x⁺ on (x, u, 1), each transition divided by its size.
    data = whiten_data(table, units.of_unknowns(unknowns), isinstance(weights, FullWeights) and weights.reaches_optimum)
    # 3. Regress the residuals' outer products on the terms of V, and 4. repeat both with weights from V.
    fitted = weights.solve(data)

    # 5. Test the residuals.
    figures = residual_tests(data, fitted.coefficients, fitted.valid_noise.variances, outliers) | {
        "n_rollouts": xp.asarray(n_rollouts, table.values.dtype),
        "n_dropped": spanned_transitions(rollouts) - table.devices.sum(table.live.sum(dtype=np.int32)),
        "delay": xp.zeros(table.n_inputs, np.int32),
    }
    # 6. Find the standard errors.
    estimate, region = in_users_units(data, fitted, units, unknowns, figures)
    return estimate.replace(state_names=rollouts.state_names, input_names=rollouts.input_names), region


def _screened_and_scaled(rollouts: Rollouts, drop_outliers: bool) -> tuple[TransitionTable, Units, Outliers]:
    """Powers of two round nothing."""
    table = TransitionTable.of(rollouts)
    suspect, outliers = find_outliers(table)
    # A fit that keeps them must not depend on the screen, so that it is compiled only if the verdict is used.
    dropped = suspect if drop_outliers else xp.zeros_like(suspect)
    scale = power_of_two(Extent.of(table.values, ~dropped, table.devices).level)
    scaled = table.without(dropped).replace(values=table.values / scale[:, None])
    return scaled, Units(*xp.split(scale, [table.n_states])), outliers.replace(dropped=xp.asarray(drop_outliers))


@at_once()
def tests_of_transitions(rollouts: Rollouts, asked: Unknowns) -> dict[str, Any]:
    """What only single transitions show, for an estimator that does not look at them.

    They get a plain regression. Its noise matters only along directions of [A B], whose cross terms are to be tested.
    """
    rollouts, asked = promote(stop_gradient((rollouts, asked)))
    table, units, outliers = _screened_and_scaled(rollouts, drop_outliers=False)
    n, m, dtype = table.n_states, table.n_inputs, table.values.dtype
    if asked.correlated and asked.directions is not None:
        data = whiten_data(table, units.of_unknowns(asked.replace(additive=True)))
        variances = ScalarWeights().solve(data).valid_noise.variances
    else:
        constant_noise = directions_from({Side.A: xp.zeros((0, n, n), dtype), Side.B: xp.zeros((0, n, m), dtype)})
        data, variances = whiten_data(table, Unknowns(constant_noise, {}, True, asked.correlated)), xp.zeros(0, dtype)
    tests = residual_tests(data, xp.zeros_like(data.baseline), variances, outliers)
    return {name: tests[name] for name in ("outliers", "between_rollouts", "cross_terms")}
