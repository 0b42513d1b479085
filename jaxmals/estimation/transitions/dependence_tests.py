"""The tests for rollouts that differ and for noise that hits A and B together, on the residuals of transitions."""

from collections.abc import Callable

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.linalg import diagonal, safe_sqrt
from jaxmals.estimation.checks.differing_rollouts import (
    BetweenRollouts,
    GroupSums,
    dispersion,
    judge_rollouts,
    n_groups,
)
from jaxmals.estimation.checks.joint_noise import CrossTerms, Sample, cross_scores, judge_cross_terms
from jaxmals.estimation.core.quadratic_terms import MOST_CHANNELS, affordable_samples
from jaxmals.estimation.core.subsamples import by_importance
from jaxmals.estimation.core.unknowns import split_variances
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.model.sides import Side
from jaxmals.model.transitions import TransitionTable

# Runs of steps are summed at once. One that crosses the end of a rollout then misplaces 3 % of it at most.
_RUNS_IN_ROLLOUT = 16


def group_sums(
    table: TransitionTable, lengths: Int[Array, " rollout"], block: WhitenedBlock, e: Float[Array, "n batch"]
) -> GroupSums | None:
    if table.n_rollouts == 1:
        return None
    batch = len(block.root)
    runs = ceil_div(batch, max(table.rows_per_rollout // _RUNS_IN_ROLLOUT, 1))
    steps = ceil_div(batch, runs)

    def in_runs(series: Float[Array, "k batch"]) -> Float[Array, "k run step"]:
        return xp.pad(series, [(0, 0), (0, runs * steps - batch)]).reshape(len(series), runs, steps)

    middles = block.source.numbers[xp.minimum(steps // 2 + steps * xp.arange(runs), batch - 1)]
    own, step = xp.divmod(middles, table.rows_per_rollout)
    half, count = (
        (2 * step >= lengths[own]).astype(xp.int32),
        n_groups(table.n_rollouts, len(e) * len(block.regressors)),
    )
    return GroupSums.of(in_runs(e), in_runs(block.regressors), half, table.rollout_of(middles), count)


def between_rollouts(
    table: TransitionTable, lengths: Int[Array, " rollout"], sums: GroupSums | None, flawed: Bool[Array, ""]
) -> BetweenRollouts | None:
    if sums is None:
        return None
    return judge_rollouts(dispersion(sums), table.devices.sum(xp.sum(lengths > 0, dtype=sums.scores.dtype)), flawed)


def cross_terms(
    data: WhitenedData,
    coefficients: Float[Array, "n d"],
    variances: Float[Array, " r"],
    residuals: Callable[[WhitenedBlock], Float[Array, "n batch"]],
    flawed: Bool[Array, ""],
) -> CrossTerms | None:
    """The `variances` along the directions are valid ones. Wrong directions of [A B] leave cross terms unexplained."""
    table, n, m = data.table, data.table.n_states, data.table.n_inputs
    if m == 0:
        return None
    count, selection = affordable_samples(n, m), None
    if table.devices.size * len(table.live) > count:
        selection = by_importance(table.devices, table.live[None, :-1].astype(coefficients.dtype), count)

    def gather(block: WhitenedBlock) -> tuple[None, Sample]:
        z = block.source.z - data.basis.centre[:, None]
        return None, Sample(z[:n], z[n:], residuals(block), block.root)

    effects = data.nominal(coefficients)[:, : n + m] * safe_sqrt(diagonal(data.first.covariance))
    directions, joint = data.unknowns.directions, None
    if directions is not None and directions.AB is not None:
        joint = directions.AB * safe_sqrt(split_variances(variances, directions)[Side.AB])[:, None, None]
    scores = cross_scores(data.scan(gather, 0, selection)[1], effects, joint, table.devices)
    # A test of each state alone leaves out terms, so what it finds is less sure.
    return judge_cross_terms(scores, data.unknowns.correlated and joint is None, flawed | (n + m > MOST_CHANNELS))
