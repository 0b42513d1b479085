"""The recurrence x[t + 1] = linear(x[t], items[t]) + shifts[t], step by step or at a depth of log(steps)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.blocks import ceil_div
from jaxmals._core.loops import scan
from jaxmals._core.varying import common_type

Linear = Callable[[Float[Array, "... n batch"], Float[Array, "... k batch"]], Float[Array, "... n batch"]]
Series = Float[Array, "steps+1 n batch"]
Items = Float[Array, "steps k batch"]
AffineMaps = tuple[Float[Array, "stretch n n batch"], Float[Array, "stretch n batch"]]

# A matrix for every step would take n times the memory of the states. So one stands for a stretch of this many.
STRETCH = 4


def solve_recurrence(
    linear: Linear, first: Float[Array, "n batch"], shifts: Float[Array, "steps n batch"], items: Items, parallel: bool
) -> Series:
    """All states, from `first` on. `linear` must take a stack of steps as well as one.

    Together the steps are one linear system, and it is differentiated as such. Reverse mode then runs the same
    recurrence backwards with the transposed step, and finds the gradients of all steps at once afterwards.
    """
    run = _side_by_side if parallel else _in_turn
    given = jnp.concatenate([first[None], shifts]), items
    right, items = common_type(given, lambda: linear(shifts, given[1]))(given)

    def left_side(states: Series) -> Series:
        return states - jnp.pad(linear(states[:-1], items), [(1, 0), (0, 0), (0, 0)])

    def transposed(weights: Array, item: Array) -> Array:
        return jax.linear_transpose(lambda x: linear(x, item), weights)(weights)[0]

    return lax.custom_linear_solve(
        left_side,
        right,
        solve=lambda _, right: run(linear, right[0], right[1:], items),
        transpose_solve=lambda _, right: run(transposed, right[-1], right[-2::-1], items[::-1])[::-1],
    )


def _in_turn(linear: Linear, first: Array, shifts: Array, items: Items) -> Series:
    def step(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        x = linear(x, given[0]) + given[1]
        return x, x

    return jnp.concatenate([first[None], scan(step, first, (items, shifts))[1]])


def _side_by_side(linear: Linear, first: Array, shifts: Array, items: Items) -> Series:
    """A stretch of steps is an affine map of its first state. Compose the maps in a tree, then fill them in."""
    steps, n = len(shifts), len(first)
    count = ceil_div(steps, STRETCH)

    def in_stretches(series: Array) -> Array:
        padded = jnp.pad(series, [(0, count * STRETCH - steps), (0, 0), (0, 0)])
        return padded.reshape(count, STRETCH, *series.shape[1:])

    def affine_map(shifts: Array, items: Items) -> AffineMaps:
        columns = jnp.broadcast_to(jnp.eye(n, dtype=first.dtype)[:, :, None], (n, *first.shape))
        shift = jnp.zeros_like(first)
        for item, added in zip(items, shifts, strict=True):
            columns, shift = jax.vmap(linear, (0, None))(columns, item), linear(shift, item) + added
        return columns, shift

    shifts, items = in_stretches(shifts), in_stretches(items)
    columns, ends = jax.vmap(affine_map)(shifts, items)
    ends = ends.at[0].add(_applied(columns[0], first))
    ends = lax.associative_scan(_composed, (columns, ends))[1]
    firsts = jnp.concatenate([first[None], ends[:-1]])
    later = jax.vmap(lambda *stretch: _in_turn(linear, *stretch)[1:])(firsts, shifts, items)
    return jnp.concatenate([first[None], lax.collapse(later, 0, 2)[:steps]])


def _composed(earlier: AffineMaps, later: AffineMaps) -> AffineMaps:
    return _applied(later[0][:, None], earlier[0]), _applied(later[0], earlier[1]) + later[1]


def _applied(columns: Float[Array, "... n n batch"], x: Float[Array, "... n batch"]) -> Float[Array, "... n batch"]:
    """Over many steps, the map of an unstable mode overflows. If nothing excites that mode, it must stay at zero."""
    x = x[..., None, :]
    return jnp.sum(jnp.where((columns == 0) | (x == 0), 0, columns * x), axis=-3)
