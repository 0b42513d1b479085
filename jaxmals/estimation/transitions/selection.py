"""Choosing a few transitions whose weighted sums stand for those of all, as Horvitz and Thompson did for surveys."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core import draws
from jaxmals._core.linalg import matmul, safe_divide
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.shards import across
from jaxmals.model.transitions import Selection


def by_importance(rollouts: Rollouts, importance: Float[Array, "kind rows"], count: int) -> Selection:
    """About `count` transitions, each with a chance in proportion to its mean share of the kinds of importance.

    One that matters alone is sure to be among them. The choice is the same on any number of devices.
    """
    devices, importance = across(rollouts), lax.stop_gradient(importance)
    per_unit = safe_divide(count / len(importance), devices.sum(importance.sum(1)))
    chances = jnp.minimum(matmul(per_unit, importance), 1)

    # A transition's lot depends only on its number among those of all devices. A device's last row starts none.
    first = jnp.asarray(devices.position, jnp.uint32) * np.uint32(len(chances) + 1)
    taken = draws.lots(first + jnp.arange(len(chances), dtype=jnp.uint32), chances.dtype) <= chances

    ranks, slots = jnp.cumsum(taken, dtype=jnp.int32), jnp.arange(_room_for(count), dtype=jnp.int32)
    numbers = jnp.minimum(jnp.searchsorted(ranks, slots, side="right"), len(chances) - 1).astype(jnp.int32)
    return Selection(numbers, jnp.where(slots < ranks[-1], lax.rsqrt(chances[numbers]), 0))


def no_selection(count: int, dtype: np.dtype) -> Selection:
    """An empty one, of the shape that `by_importance` gives."""
    return Selection(jnp.zeros(_room_for(count), jnp.int32), jnp.zeros(_room_for(count), dtype))


def _room_for(count: int) -> int:
    """Eight standard deviations more than are expected."""
    return count + 8 * math.isqrt(count)
