"""Statistics of the marked entries of an array, whose number is not known when a program is compiled."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


def evenly_chosen(marked: Bool[Array, " items"], most: int) -> tuple[Int[Array, " sample"], Bool[Array, " sample"]]:
    """The indices of up to `most` marked items, spread over all of them, and which of these slots are filled."""
    if len(marked) <= most:
        return jnp.arange(len(marked)), marked
    ranks, slots = jnp.cumsum(marked, dtype=jnp.int32), jnp.arange(most, dtype=jnp.float32)
    stride = jnp.maximum(ranks[-1].astype(jnp.float32) / most, 1)
    # The golden ratio varies the place within each stride, which a periodic pattern would otherwise alias with.
    wanted = ((slots + slots * 0.618034 % 1) * stride).astype(jnp.int32)
    return jnp.minimum(jnp.searchsorted(ranks, wanted, side="right"), len(marked) - 1), wanted < ranks[-1]


def masked_quantile(
    values: Float[Array, "rows items"], marked: Bool[Array, "*rows items"], levels: Sequence[Array | float]
) -> Float[Array, "levels rows"]:
    """For each row, the marked values at these quantiles. Zero where none is marked."""
    count = jnp.broadcast_to(marked, values.shape).sum(1, keepdims=True, dtype=jnp.int32)
    ordered = jnp.sort(jnp.where(marked, values, jnp.inf), axis=1, stable=False)
    positions = (jnp.asarray(levels, values.dtype) * jnp.maximum(count - 1, 0)).astype(jnp.int32)
    return jnp.where(count > 0, jnp.take_along_axis(ordered, positions, axis=1), 0).T
