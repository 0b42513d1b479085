"""How chance moves an estimate: the scores of stretches of data, times the inverse information."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import collapse, rsqrt
from jaxmals._core.backend import xp
from jaxmals._core.descent import Matrix, Vector, damped_solve, least_damping
from jaxmals._core.linalg import diagonal, gram, matmul, outer, psd_factor, safe_divide, safe_sqrt
from jaxmals.estimation.checks.differing_rollouts import BetweenRollouts, from_whole_rollouts
from jaxmals.estimation.core.sandwich import MOST_PARTS, Partition
from jaxmals.estimation.filter.bias import n_copies, simulated_gradients
from jaxmals.estimation.filter.blocks import count_samples, in_stretches
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.passes import Information
from jaxmals.estimation.filter.stages import Search, Stage

# Enough for the standard errors to be known to a few per cent.
_MOST_BLOCKS = 8
# The scores are summed within stretches of the data, which may then be dependent within each. These many give each
# variance to an eighth.
_LEAST_STRETCHES = 128
# Fewer trials than this say too little of their own spread, and so many are simulated instead.
_ENOUGH_TRIALS, _REPEATS = 16, 64
# If so many times the damping takes half of an unknown's variance away, the damping holds it, and not the data.
_FIRMER = 10
# Information that is not this many times the damping may be rounding error, as that on the state's basis is.
_ABOVE_DAMPING = 100
# A variance of the scores is too low for chance at this share of the limit that holds for very many of them.
_BELOW_CHANCE = 0.5


class Influences(NamedTuple):
    """Changes of the unfactored vector whose outer products sum to its covariance, and the entries no data reach."""

    changes: Float[Array, "stretch j"]
    undetermined: Bool[Array, " j"]


def influences_of(search: Search, bias_removed: Bool[Array, ""], between: BetweenRollouts | None) -> Influences:
    """Find those of the fitted model. Dynamics that come from a free run move independently of its noise."""
    of_final = _of_likelihood(search.final, bias_removed, between)
    if (free_run := search.free_run) is None:
        return of_final
    of_free_run = _of_free_run(free_run, search.typical)

    def inherited(vectors: Array) -> Array:
        nothing = xp.zeros((*vectors.shape[:-1], len(of_final.undetermined)), vectors.dtype)
        return search.final.unknowns.inheriting(nothing, free_run.unknowns, vectors, factored=False)

    changes = xp.vstack([inherited(of_free_run.changes), of_final.changes])
    return Influences(changes, inherited(of_free_run.undetermined) | of_final.undetermined)


def _of_likelihood(stage: Stage, bias_removed: Bool[Array, ""], between: BetweenRollouts | None) -> Influences:
    """Removing the bias adds the variance of its simulation. If the rollouts differ, the stretches are whole ones."""
    data = stage.likelihood.data
    per_block, share = sampled_information(stage.likelihood, stage.vector)
    scores = _in_stretches(per_block, int(np.clip(data.n_rollouts, _LEAST_STRETCHES, MOST_PARTS)))
    if between is not None:
        lanes = len(per_block.scores) * data.everything[0].outputs.shape[2]
        each = per_block.scores.reshape(lanes, -1, scores.shape[1]).sum(1)
        whole = Partition(len(scores), xp.arange(lanes)).sums(each.T)
        scores = xp.where(between.differ, from_whole_rollouts(whole, scores, between.count * share), scores)
    fisher = per_block.matrix.sum(0)
    inflation = 1 + bias_removed.astype(share.dtype) / n_copies(data)
    scores = xp.vstack([scores, _unseen_scores(fisher, scores, stage.unknowns.free(factored=False))])
    return _solved(stage, fisher, scores * xp.sqrt(inflation), share)


def _of_free_run(stage: Stage, typical: Stage) -> Influences:
    """A free run's errors stay dependent for long, so only whole trials will do as stretches.

    If those are few, they are made by repeating the experiment on the `typical` model.
    """
    per_block, share = sampled_information(stage.likelihood, stage.vector)
    if (trials := stage.likelihood.data.n_rollouts) >= _ENOUGH_TRIALS:
        scores = _in_stretches(per_block, min(trials, MOST_PARTS))
    else:
        scores = simulated_gradients(stage.likelihood, stage.vector, typical.model, _REPEATS)
        scores = (scores - scores.mean(0)) / (_REPEATS - 1) ** 0.5
    return _solved(stage, per_block.matrix.sum(0), scores, share)


def sampled_information(likelihood: Likelihood, vector: Vector) -> tuple[Information, Float[Array, ""]]:
    """Give the information of each of some blocks, and their share of all samples."""
    data = likelihood.data
    used = data.everything[:_MOST_BLOCKS]
    return likelihood.information(vector, used), count_samples(used) / count_samples(data.everything)


def _in_stretches(per_block: Information, count: int) -> Float[Array, "stretch j"]:
    return in_stretches(collapse(per_block.scores, 0, 2), collapse(per_block.counts, 0, 2), count)


def _unseen_scores(fisher: Matrix, scores: Float[Array, "stretch j"], free: Bool[Array, " j"]) -> Matrix:
    """Make further scores, with the spread that the model expects, wherever the data's own fall short beyond chance.

    If a few samples decide an unknown, as those before a step do, the fit makes their score zero. The sandwich would
    then call that unknown certain. By chance alone, k whitened scores of S stretches have no variance below
    (1 − √(k / S))² (Marchenko and Pastur).
    """
    scale = free * rsqrt(1 + diagonal(fisher))
    sizes, axes = xp.linalg.eigh(fisher * outer(scale, scale))
    informed = sizes > _ABOVE_DAMPING * least_damping(fisher)
    roots = safe_sqrt(informed * sizes)
    spreads, directions = xp.linalg.eigh(gram(safe_divide(matmul(scores * scale, axes), roots).T))
    crowding = informed.sum(dtype=sizes.dtype) / len(scores)
    short = spreads < _BELOW_CHANCE * xp.maximum(1 - xp.sqrt(crowding), 0) ** 2
    missing = matmul(directions * short * safe_sqrt(1 - spreads), directions.T)
    return safe_divide(matmul(axes, missing * roots, axes.T), scale)


def _solved(stage: Stage, fisher: Matrix, scores: Float[Array, "stretch j"], share: Float[Array, ""]) -> Influences:
    """Divide the scores of a share of the data by their information. A prior counts as further data."""
    free = xp.asarray(stage.unknowns.free(factored=False))
    if (prior := stage.unknowns.prior_information(stage.vector)) is not None:
        fisher, scores = fisher + share * prior, xp.vstack([scores, psd_factor(share * prior).T])
    unit, damping = xp.eye(len(fisher), dtype=fisher.dtype), least_damping(fisher)
    inverse, firmer = (damped_solve(fisher, unit, free, factor * damping) for factor in (1, _FIRMER))
    return Influences(matmul(scores * xp.sqrt(share), inverse), abs(diagonal(inverse)) > 2 * diagonal(firmer))
