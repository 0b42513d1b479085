"""Sums over many items in bounded memory, in blocks sized for the hardware."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmals._core import placement
from jaxmals._core.backend import on_numpy, usual_promotion, xp
from jaxmals._core.loops import recomputed, scan
from jaxmals._core.varying import common_type

Tree = TypeVar("Tree")
Each = TypeVar("Each")


# Fewer numbers than this are computed again in microseconds, and a fence takes milliseconds to compile.
_WORTH_WRITING_OUT = 2**13


def block_budget() -> int:
    """How many numbers a block may hold: a CPU's cache, or enough to keep an accelerator busy."""
    return 2**18 if on_numpy() or placement.platform() == "cpu" else 2**24


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def even_split(count: int, most: int) -> int:
    """The smallest block size that needs no more blocks than `most` does."""
    return ceil_div(count, ceil_div(count, max(most, 1)))


def materialise(tree: Tree) -> Tree:
    """The same arrays, which a CPU has to write out before it goes on.

    XLA's CPU back end otherwise copies their computation into every kernel that reads them, and often fails
    to vectorise the result. Older versions drop an optimization barrier before they fuse, but nothing fuses
    across a conditional.
    """
    if on_numpy():
        return tree

    def fence(arrays: Tree) -> Tree:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, lambda a: a, lax.optimization_barrier, arrays)

    return lax.platform_dependent(common_type(tree)(tree), cpu=fence, default=lambda arrays: arrays)


def materialise_large(tree: Tree) -> Tree:
    """Do `materialise` in a pass over the data, unless the data are so few that compiling it would cost more."""
    return tree if on_numpy() or sum(map(np.size, jax.tree.leaves(tree))) < _WORTH_WRITING_OUT else materialise(tree)


def sum_blocks(term: Callable[[Int[Array, " block"], Bool[Array, " block"]], Tree], count: int, size: int) -> Tree:
    """Add up `term(indices, live)` over blocks of consecutive indices that cover range(count).

    The last block reaches back into the one before, and those repeats are not `live`. Reverse mode computes
    each block again instead of storing it.
    """
    return scan_blocks(lambda indices, live: (term(indices, live), None), count, size)[0]


def scan_blocks(
    term: Callable[[Int[Array, " block"], Bool[Array, " block"]], tuple[Tree, Each]], count: int, size: int
) -> tuple[Tree, Each]:
    """`sum_blocks` for a term that also gives arrays with its items as their last axis. These are joined."""

    def block(first: Array) -> tuple[Tree, Each]:
        indices = start_of(first) + xp.arange(size, dtype=np.int32)
        return term(indices, (first <= indices) & (indices < count))

    def start_of(first: Array) -> Array:
        return xp.minimum(first, max(count - size, 0))

    def add(so_far: tuple[Tree, Each], first: Array) -> tuple[tuple[Tree, Each], None]:
        sums, each = block(first)
        return (jax.tree.map(xp.add, so_far[0], sums), with_rows(so_far[1], each, start_of(first), axis=-1)), None

    firsts = xp.arange(0, count, size, dtype=np.int32)
    if count <= size:
        return recomputed(block)(firsts[0])
    if on_numpy():
        total, parts = block(firsts[0])
        pieces = [parts]
        for first in firsts[1:]:
            sums, parts = block(first)
            total = jax.tree.map(xp.add, total, sums)
            pieces.append(jax.tree.map(operator.itemgetter(np.s_[..., first - start_of(first) :]), parts))
        return total, jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1), *pieces)
    sums, each = jax.eval_shape(block, firsts[0])
    empty = jax.tree.map(lambda part: xp.zeros((*part.shape[:-1], count), part.dtype), each)
    # Backwards, so that the repeats are written over.
    return scan(recomputed(add), (jax.tree.map(xp.zeros_like, sums), empty), firsts, reverse=True)[0]


def even_windows(count: int, most: int) -> tuple[Int[np.ndarray, " windows"], int]:
    """Even starts and a common length, of about `most`, for windows that cover range(count) and may overlap."""
    stride = even_split(count, most)
    stride += stride % 2
    length = min(stride + count % 2, count)
    return np.r_[np.arange(0, count - length, stride), count - length].astype(np.int32), length


def rows(array: Array, start: Array | int, count: int, axis: int = 0) -> Array:
    if count == array.shape[axis]:
        return array
    if on_numpy():
        return array[(slice(None),) * axis + (slice(start, start + count),)]
    return _window(array, start, count, axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _window(array: Array, start: Array | int, count: int, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, count, axis, allow_negative_indices=False)


@_window.defjvp
@usual_promotion()
def _window_jvp(count: int, axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """XLA adds the gradient of a gather in place. For that of a slice, each step of a loop would fill a whole array."""
    array, start = primals
    return _window(array, start, count, axis), jnp.take(tangents[0], start + jnp.arange(count), axis, mode="clip")


def with_rows(tree: Tree, parts: Tree, start: Any, axis: int = 0) -> Tree:
    """Each array with its part written over the rows from `start` on."""

    def write(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part, start, axis, allow_negative_indices=False)

    return jax.tree.map(write, tree, parts)


def padded_length(count: int) -> int:
    """The next of 16, 24, 32, 48, 64, …. Data of like length then share their compiled programs."""
    power = 1 << (count - 1).bit_length()
    return count if count <= 16 else power * 3 // 4 if count <= power * 3 // 4 else power
