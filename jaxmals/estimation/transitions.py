"""Rollouts as a stream of transitions (x, u) → x⁺, a block at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.blocks import block_budget, even_split, materialise, sum_blocks
from jaxmals.model.rollouts import Rollouts

Tree = TypeVar("Tree")


class Transitions(NamedTuple):
    """Consecutive transitions. Those that are not `live` hold zeros, so no NaN reaches a gradient."""

    z: Float[Array, "n+m batch"]
    following: Float[Array, "n batch"]
    live: Bool[Array, " batch"]
    step: Int[Array, " batch"]

    @property
    def x(self) -> Float[Array, "n batch"]:
        return self.z[: len(self.following)]

    @property
    def u(self) -> Float[Array, "m batch"]:
        return self.z[len(self.following) :]


def sum_transitions(rollouts: Rollouts, term: Callable[[Transitions], Tree], width: int = 0) -> Tree:
    """Σ term(block) over all transitions without a NaN. `term` holds about `width` numbers for each."""
    (count, horizon, m), n = rollouts.inputs.shape, rollouts.states.shape[2]
    total = count * horizon
    size = even_split(total, max(block_budget() // max(width, 4 * (n + m)), 128))
    states, inputs = rollouts.states.reshape(total + count, n), rollouts.inputs.reshape(total, m)

    def block(indices: Array, fresh: Array) -> Tree:
        row = indices + indices // horizon
        z, following = materialise((jnp.hstack([states[row], inputs[indices]]).T, states[row + 1].T))
        live = fresh & ~jnp.isnan(z).any(0) & ~jnp.isnan(following).any(0)
        return term(
            materialise(
                Transitions(jnp.where(live, z, 0), jnp.where(live, following, 0), live, indices % horizon)
            )
        )

    return sum_blocks(block, total, size)


def spanned_transitions(rollouts: Rollouts) -> Int[Array, ""]:
    """How many transitions there would be if no sample before the end of a trial were missing."""
    present = ~jnp.isnan(rollouts.states).all(-1)
    return jnp.max(present * jnp.arange(present.shape[1], dtype=jnp.int32), axis=1).sum(dtype=jnp.int32)
