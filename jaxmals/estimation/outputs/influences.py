"""How chance moves the estimate of `fit_outputs`: the scores of stretches of data, times the inverse information."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmals._core.compiling import jit_light
from jaxmals._core.descent import Matrix, Vector, damped_solve, least_damping
from jaxmals._core.linalg import diagonal, matmul
from jaxmals._core.loops import mapped, summed
from jaxmals.estimation.outputs.blocks import count_samples
from jaxmals.estimation.outputs.objective import Information, information, loss_and_gradient
from jaxmals.estimation.outputs.parameters import DYNAMICS, Structure
from jaxmals.estimation.outputs.repeats import repeated
from jaxmals.estimation.outputs.search import Stage

# Enough for the standard errors to be known to a few percent.
_MOST_BLOCKS = 8
# The scores are summed within this many stretches of the data, which may then be dependent within each.
_MOST_STRETCHES, _LEAST_STRETCHES = 512, 128
_ENOUGH_TRIALS, _REPEATS = 16, 64


class Influences(NamedTuple):
    """Changes of the plain vector whose outer products sum to its covariance, and the entries that no data reach."""

    changes: Float[Array, "stretch k"]
    undetermined: Bool[Array, " k"]


def of_likelihood(stage: Stage, multiplicative: Array, inflation: Array, n_rollouts: int) -> Influences:
    """`inflation` multiplies the variances."""
    per_block, share = _information(stage)
    scores = _in_stretches(per_block, int(np.clip(n_rollouts, _LEAST_STRETCHES, _MOST_STRETCHES)))
    return _solved(per_block.matrix, scores, stage.free(multiplicative, factored=False), share * inflation)


def of_free_run(stage: Stage, with_noise: Stage, n_rollouts: int) -> Influences:
    """A free run's errors stay dependent for long, so only whole trials will do as stretches.

    If those are few, they are made by repeating the experiment on the model `with_noise`.
    """
    per_block, share = _information(stage)
    if n_rollouts >= _ENOUGH_TRIALS:
        scores = _in_stretches(per_block, min(n_rollouts, _MOST_STRETCHES))
    else:
        scores = _repeated_scores(stage, with_noise)
    return _solved(per_block.matrix, scores, stage.free(False, factored=False), share)


@jit_light("simple", "structure")
def combined(simple: Structure, structure: Structure, free_run: Influences, noise: Influences) -> Influences:
    """The dynamics as the free run moves them, and independently the noise as the likelihood does."""

    def dynamics(vector: Vector) -> Vector:
        fields = simple.unpack(vector, factored=False)
        return structure.pack({name: fields[name] for name in DYNAMICS if name in fields}, factored=False)

    changes = jnp.vstack([jax.vmap(dynamics)(free_run.changes), noise.changes])
    return Influences(changes, dynamics(free_run.undetermined) | noise.undetermined)


def _information(stage: Stage) -> tuple[Information, Float[Array, ""]]:
    """That of each of some blocks, and their share of all samples."""
    vector, used = stage.vector, stage.task.blocks.everything[:_MOST_BLOCKS]
    per_block = mapped(lambda block: information(stage.structure, vector, stage.task.givens, block), used, vector)
    return per_block, count_samples(used) / stage.task.n_samples


@jit_light("count")
def _in_stretches(per_block: Information, count: int) -> Float[Array, "stretch k"]:
    samples, scores = lax.collapse(per_block.counts, 0, 2), lax.collapse(per_block.scores, 0, 2)
    stretch = ((jnp.cumsum(samples) - samples / 2) / samples.sum() * count).astype(jnp.int32)
    return jax.ops.segment_sum(scores, stretch, count)


def _repeated_scores(stage: Stage, with_noise: Stage) -> Float[Array, "repeat k"]:
    vector, truth, givens = stage.vector, with_noise.vector, stage.task.givens
    numbered = [(np.uint32(k), block) for k, block in enumerate(stage.task.blocks.everything)]

    def score(repeat: Any) -> Vector:
        def of_block(item: Any) -> Vector:
            outputs = repeated(with_noise.structure, truth, givens, item[1], item[0] * _REPEATS + repeat)
            return loss_and_gradient(stage.structure, vector, givens, outputs)[1]

        return summed(of_block, numbered, vector)

    scores = mapped(score, list(np.arange(_REPEATS, dtype=np.uint32)), vector)
    return (scores - scores.mean(0)) / (_REPEATS - 1) ** 0.5


@jit_light()
def _solved(
    per_block: Float[Array, "block k k"], scores: Float[Array, "stretch k"], free: Bool[Array, " k"], factor: Array
) -> Influences:
    fisher: Matrix = per_block.sum(0)
    inverse = damped_solve(fisher, jnp.eye(len(fisher), dtype=fisher.dtype), free, least_damping(fisher))
    # Where only the damping holds an unknown, the data say nothing of it.
    undetermined = least_damping(fisher) * diagonal(inverse) * (1 + diagonal(fisher)) > 0.01
    return Influences(matmul(scores, inverse) * jnp.sqrt(factor).astype(fisher.dtype), undetermined)
