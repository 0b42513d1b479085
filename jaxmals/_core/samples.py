"""Statistics of samples: of marked ones, whose number is not known when a program is compiled, and of parts."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.blocks import ceil_div


def evenly_chosen(marked: Bool[Array, " items"], most: int) -> tuple[Int[Array, " sample"], Bool[Array, " sample"]]:
    """The indices of up to `most` marked items, spread over all of them, and which of these slots are filled."""
    if len(marked) <= most:
        return jnp.arange(len(marked)), marked
    ranks, slots = jnp.cumsum(marked, dtype=jnp.int32), jnp.arange(most, dtype=jnp.float32)
    stride = jnp.maximum(ranks[-1].astype(jnp.float32) / most, 1)
    # The golden ratio varies the place within each stride, which a periodic pattern would otherwise alias with.
    within = (slots * 0.618034) % 1 * jnp.where(stride > 1, stride, 0)
    wanted = (slots * stride + within).astype(jnp.int32)
    return jnp.minimum(jnp.searchsorted(ranks, wanted, side="right"), len(marked) - 1), wanted < ranks[-1]


def masked_quantile(
    values: Float[Array, "rows items"], marked: Bool[Array, "*rows items"], levels: Sequence[Array | float]
) -> Float[Array, "levels rows"]:
    """For each row, the marked values at these quantiles. Zero where none is marked."""
    count = jnp.broadcast_to(marked, values.shape).sum(1, keepdims=True, dtype=jnp.int32)
    ordered = _sorted_rows(jnp.where(marked, values, jnp.inf))
    positions = (jnp.asarray(levels, values.dtype) * jnp.maximum(count - 1, 0)).astype(jnp.int32)
    return jnp.where(count > 0, jnp.take_along_axis(ordered, positions, axis=1), 0).T


def _sorted_rows(values: Float[Array, "rows items"]) -> Float[Array, "rows items"]:
    """XLA sorts integers three times as fast. A float's bits order as it does, once those of a negative are flipped."""
    whole = jnp.iinfo(f"int{8 * values.dtype.itemsize}")

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ whole.max, bits)

    keys = flipped(lax.bitcast_convert_type(values, whole.dtype))
    return lax.bitcast_convert_type(flipped(jnp.sort(keys, axis=1, stable=False)), values.dtype)


def dealt(values: Float[Array, "k batch"], most_parts: int) -> Float[Array, "round part k"]:
    """The samples dealt out like cards. Scores are uncorrelated, so any parts will do for their spread."""
    size, batch = values.shape
    parts = min(most_parts, batch)
    rounds = ceil_div(batch, parts)
    return jnp.pad(values.T, [(0, rounds * parts - batch), (0, 0)]).reshape(rounds, parts, size)


def products_in_parts(
    a: Float[Array, "i batch"], b: Float[Array, "j batch"], most_parts: int
) -> Float[Array, "part i j"]:
    """Σ a bᵀ over each part of the samples."""
    return jnp.sum(dealt(a, most_parts)[..., None] * dealt(b, most_parts)[..., None, :], axis=0)
