"""The tests of the innovations for rollouts that differ, for noise that hits A and B together, and for noise on C."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import collapse, rsqrt
from jaxmals._core.backend import at_once, few_numbers, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.linalg import matmul, nonzero, safe_divide, safe_sqrt
from jaxmals._core.loops import in_turn, mapped, summed, when
from jaxmals.estimation.checks.differing_rollouts import (
    BetweenRollouts,
    GroupSums,
    dispersion,
    judge_rollouts,
    n_groups,
)
from jaxmals.estimation.checks.joint_noise import CrossScores, CrossTerms, Sample, cross_scores, judge_cross_terms
from jaxmals.estimation.core.quadratic_terms import MOST_LAGS, affordable_samples
from jaxmals.estimation.core.significance import chance
from jaxmals.estimation.core.subsamples import evenly_spaced
from jaxmals.estimation.filter.blocks import testable
from jaxmals.estimation.filter.passes import Filtered
from jaxmals.estimation.filter.sensor_gains import can_test_gains, noisy_gains
from jaxmals.estimation.filter.stages import Stage
from jaxmals.filtering.kalman import Row

# The exact test for noise on C takes a pass of its own. It is made where a rough one has no more than this chance.
_WORTH_TESTING = 0.01


class _Steps(NamedTuple):
    """The innovations of each row but the first, with the state and the input of the row before.

    `signals` are the outputs that were expected, from their true zero. An error that is not `measured` is zero.
    """

    states: Float[Array, "n rollout step"]
    inputs: Float[Array, "m rollout step"]
    errors: Float[Array, "p rollout step"]
    variances: Float[Array, "p rollout step"]
    measured: Bool[Array, "p rollout step"]
    signals: Float[Array, "p rollout step"]

    @property
    def surprises(self) -> Float[Array, "p rollout step"]:
        return self.errors * rsqrt(self.variances)


class DependenceTests(NamedTuple):
    """The fields of `FilterDiagnostics` that hold these tests. One that was not made is None."""

    between_rollouts: BetweenRollouts | None = None
    cross_terms: CrossTerms | None = None
    noisy_gains: Bool[Array, " p"] | None = None


def dependence_tests(stage: Stage, multiplicative: Bool[Array, ""], flawed: Bool[Array, ""]) -> DependenceTests:
    """Make the tests that apply to this model. `flawed` says that another check has failed."""
    likelihood, unknowns, model = stage.likelihood, stage.unknowns, stage.model
    blocks, (n, m), p = likelihood.data.everything, model.B.shape, len(model.C)

    def steps_of(block: Row) -> _Steps:
        return _steps(likelihood.filtered(model, block), block, likelihood.data.outputs.origin)

    between = None
    if likelihood.data.n_rollouts > 1:
        count, lanes = n_groups(likelihood.data.n_rollouts, p * (n + m + 1)), blocks[0].outputs.shape[2]
        numbers = np.arange(lanes * len(blocks), dtype=np.int32).reshape(lanes, len(blocks)).T
        sums = summed(
            lambda item: _group_sums(steps_of(item[0]), item[1], count), list(zip(blocks, numbers, strict=True))
        )
        between = judge_rollouts(dispersion(sums), xp.asarray(likelihood.data.n_rollouts, model.A.dtype), flawed)
        flawed = flawed | between.differ

    enough = ceil_div(affordable_samples(n, m), likelihood.data.rows * likelihood.data.lanes)
    effects = matmul(model.C, xp.hstack([model.A, model.B]))
    lags = min(ceil_div(n, p), MOST_LAGS) if unknowns.multiplicative and m > 0 else 0
    cross, rough = _noise_scores(mapped(steps_of, blocks[:enough]), effects, lags)

    gains = None
    if not unknowns.noisy_gains and can_test_gains(stage):
        gains = when(rough < _WORTH_TESTING, lambda: noisy_gains(stage), lambda: xp.zeros(p, bool))
    terms = None if cross is None else judge_cross_terms(cross, unknowns.fits_all_cross_terms, flawed | ~multiplicative)
    if terms is not None and gains is not None:
        # Noise on C explains the cross terms away. But wrong joint directions can fake it, so then both are named.
        stands = ~gains.any() | unknowns.correlated
        terms = terms.replace(found=terms.found & stands, alone=terms.alone & ~gains.any())
    return DependenceTests(between, terms, gains)


@at_once(lambda found, block, _: few_numbers(block))
def _steps(found: Filtered, block: Row, origin: Float[Array, " p"]) -> _Steps:
    (errors, variances), tested = found.innovations, testable(block)
    later = tested * errors, xp.broadcast_to(variances, errors.shape), tested, block.outputs - errors + origin[:, None]
    before = (
        xp.where(tested[1:].any(1, keepdims=True), series[:-1], 0) for series in (found.states.mean, block.inputs)
    )
    return _Steps(*(series.transpose(1, 2, 0) for series in (*before, *(series[1:] for series in later))))


@at_once(static="count")
def _group_sums(steps: _Steps, rollouts: Int[Any, " rollout"], count: int) -> GroupSums:
    times = xp.arange(steps.errors.shape[2])
    second = 2 * times > xp.max(steps.measured.any(0) * times, axis=1, keepdims=True)
    surprises = xp.concatenate([steps.surprises * ~second, steps.surprises * second], axis=1)
    regressors = xp.tile(xp.vstack([steps.states, steps.inputs, xp.ones_like(steps.errors[:1])]), (1, 2, 1))
    return GroupSums.of(surprises, regressors, xp.repeat(xp.arange(2), len(rollouts)), xp.tile(rollouts, 2), count)


@at_once(static="lags")
def _noise_scores(blocks: _Steps, effects: Array, lags: int) -> tuple[CrossScores | None, Float[Array, ""]]:
    """Score the cross terms up to so many steps back, and give the least chance of any sign of noise on C.

    The signs are those terms, errors that grow with the signal, and a filter that trusts a large signal too much.
    """
    steps = jax.tree.map(lambda series: collapse(series.swapaxes(0, 1), 1, 3), blocks)
    z, counts = steps.surprises, nonzero(steps.measured.sum((1, 2), keepdims=True, dtype=steps.errors.dtype))

    def mean(series: Array) -> Array:
        return xp.where(steps.measured, series, 0).sum((1, 2), keepdims=True) / counts

    sizes = safe_divide(steps.signals**2, steps.signals**2 + mean(steps.signals**2))
    sizes = xp.where(steps.measured, sizes - mean(sizes), 0)
    signs = [(z**2 - mean(z**2)) * sizes, z[..., 1:] * (z * sizes)[..., :-1]]
    rough = xp.stack([safe_divide(xp.abs(sign.sum((1, 2))), safe_sqrt(xp.sum(sign**2, (1, 2)))) for sign in signs])
    least = chance(rough.max(), rough.size)
    if not lags:
        return None, least

    typical = mean(steps.variances)
    expected = xp.where(steps.measured, safe_divide(steps.variances, typical), 0)
    root = safe_sqrt(safe_divide(steps.measured.sum(0, dtype=z.dtype), expected.sum(0)))
    kept = evenly_spaced(root.size, 2 * affordable_samples(len(steps.states), len(steps.inputs)))

    def at_lag(lag: Array) -> CrossScores:
        weight = root * (xp.arange(root.shape[1]) >= lag)
        states, inputs = (xp.roll(series, lag, axis=2) for series in (steps.states, steps.inputs))
        sample = Sample(states, inputs, z * xp.sqrt(expected) * weight, weight, expected * weight**2)
        return cross_scores(jax.tree.map(lambda series: collapse(series, -2)[..., kept], sample), effects)

    cross = in_turn(at_lag, xp.arange(lags)).joined()
    return cross, xp.minimum(least, chance(cross.scores.max(), cross.n_tests))
