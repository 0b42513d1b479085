"""Sums over many items in bounded memory, in blocks sized for the hardware."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

Tree = TypeVar("Tree")


def platform() -> str:
    """The platform on which a new computation runs."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def block_budget() -> int:
    """How many numbers a block may hold: a CPU's cache, or enough to keep an accelerator busy."""
    return 2**18 if platform() == "cpu" else 2**24


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def even_split(count: int, most: int) -> int:
    """The smallest block size that needs no more blocks than `most` does."""
    return ceil_div(count, ceil_div(count, max(most, 1)))


def sum_blocks(
    term: Callable[[Int[Array, " block"], Bool[Array, " block"]], Tree], count: int, size: int
) -> Tree:
    """Add up `term(indices, live)` over blocks that cover range(count).

    The last block is filled with repeats of the last index, which are not `live`. Reverse mode computes each
    block again instead of storing it.
    """

    @jax.checkpoint
    def block(number: Array) -> Tree:
        indices = number * size + jnp.arange(size, dtype=jnp.int32)
        return term(jnp.minimum(indices, count - 1), indices < count)

    numbers = jnp.arange(ceil_div(count, size), dtype=jnp.int32)
    if len(numbers) == 1:
        return block(numbers[0])
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, numbers[0]))
    return jax.lax.scan(lambda total, k: (jax.tree.map(jnp.add, total, block(k)), None), zeros, numbers)[0]
