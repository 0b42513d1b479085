"""Choosing a few transitions whose weighted sums stand for those of all, as Horvitz and Thompson did for surveys."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core import draws
from jaxmals._core.devices import Across
from jaxmals._core.linalg import matmul, safe_divide
from jaxmals._core.samples import evenly_chosen
from jaxmals.model.transitions import Selection, TransitionTable


def by_importance(devices: Across, importance: Float[Array, "kind rows"], count: int) -> Selection:
    """About `count` transitions, each with a chance in proportion to its mean share of the kinds of importance.

    One that matters alone is sure to be among them. The choice is the same on any number of devices.
    """
    importance = lax.stop_gradient(importance)
    per_unit = safe_divide(count / len(importance), devices.sum(importance.sum(1)))
    chances = jnp.minimum(matmul(per_unit, importance), 1)

    # A transition's lot depends only on its number among those of all devices. A device's last row starts none.
    first = jnp.asarray(devices.position, jnp.uint32) * np.uint32(len(chances) + 1)
    taken = draws.lots(first + jnp.arange(len(chances), dtype=jnp.uint32), chances.dtype) <= chances

    numbers, filled = evenly_chosen(taken, _room_for(count))
    return Selection(numbers.astype(jnp.int32), jnp.where(filled, lax.rsqrt(chances[numbers]), 0))


def no_selection(table: TransitionTable, count: int) -> Selection:
    """An empty one, of the shape that `by_importance` gives."""
    size = min(_room_for(count), len(table.live) - 1)
    return Selection(jnp.zeros(size, jnp.int32), jnp.zeros(size, table.values.dtype))


def _room_for(count: int) -> int:
    """Eight standard deviations more than are expected."""
    return count + 8 * math.isqrt(count)
