"""Rollouts as a stream of transitions (x, u) → x⁺, a block at a time."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.blocks import block_budget, even_split, materialise, rows, sum_blocks
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.shards import across

Tree = TypeVar("Tree")

_MOST_PADDED_ROWS, _MOST_PADDED_WORK = 4**8, 2**24
# The missing rows that keep joined rollouts apart.
GAP = 1


class Transitions(NamedTuple):
    """Consecutive transitions. Those that are not `live` hold zeros, so no NaN reaches a gradient."""

    z: Float[Array, "n+m batch"]
    following: Float[Array, "n batch"]
    live: Bool[Array, " batch"]

    @property
    def x(self) -> Float[Array, "n batch"]:
        return self.z[: len(self.following)]

    @property
    def u(self) -> Float[Array, "m batch"]:
        return self.z[len(self.following) :]


def sum_transitions(rollouts: Rollouts, term: Callable[[Transitions], Tree], width: int = 0) -> Tree:
    """Σ term(block) over all transitions without a NaN. `term` holds about `width` numbers for each."""
    (count, horizon, m), n = rollouts.inputs.shape, rollouts.states.shape[2]
    states, inputs = (rollouts.states.reshape(count * (horizon + 1), n), rollouts.inputs.reshape(count * horizon, m))
    size = even_split(len(states) - 1, max(2 * block_budget() // max(width, 16 * (n + m)), 128))

    def block(indices: Array, fresh: Array) -> Tree:
        rollout, step = jnp.divmod(indices, horizon + 1)
        x, u = materialise((rows(states, indices[0], size + 1), inputs.at[indices - rollout].get(mode="clip")))
        z, following = jnp.vstack([x[:-1].T, u.T]), x[1:].T
        live = fresh & (step < horizon) & ~jnp.isnan(z).any(0) & ~jnp.isnan(following).any(0)
        return term(materialise(Transitions(jnp.where(live, z, 0), jnp.where(live, following, 0), live)))

    return across(rollouts).sum(sum_blocks(block, len(states) - 1, size))


def in_standard_shape(rollouts: Rollouts) -> Rollouts | None:
    """The transitions as one trajectory, with gaps, whose length is a power of four. None if they are large.

    Compiling takes far longer than going through a small data set, and this way most of them share a program.
    """
    count, length = rollouts.n_rollouts, rollouts.horizon + 1 + GAP
    total = next(4**k for k in itertools.count(6) if 4**k >= count * length)
    if (
        total > _MOST_PADDED_ROWS
        or total * (rollouts.states.shape[2] + rollouts.inputs.shape[2]) ** 2 > _MOST_PADDED_WORK
    ):
        return None

    def joined(series: Array, steps: int) -> Array:
        apart = jnp.pad(series, [(0, 0), (0, length - series.shape[1]), (0, 0)], constant_values=jnp.nan)
        return jnp.pad(lax.collapse(apart, 0, 2), [(0, steps + 1 - count * length), (0, 0)], constant_values=jnp.nan)[
            None
        ]

    states, inputs = joined(rollouts.states, total), joined(rollouts.inputs, total - 1)
    return Rollouts._unchecked(states=states, inputs=inputs, state_names=None, input_names=None, sample_time=None)


def spanned_transitions(rollouts: Rollouts) -> Int[Array, ""]:
    """How many transitions there would be if no sample before the end of a trial were missing."""
    present = ~jnp.isnan(rollouts.states).all(-1)
    lengths = jnp.max(present * jnp.arange(present.shape[1], dtype=jnp.int32), axis=1)
    return across(rollouts).sum(lengths.sum(dtype=jnp.int32))
