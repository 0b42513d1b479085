"""What `xp` lacks, because NumPy and JAX spell it differently."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import compiled, is_traced, on_numpy, xp
from jaxmals._core.varying import common_type

Tree = TypeVar("Tree")
Either = TypeVar("Either", Array, np.ndarray)

# Its square is lost in rounding, and its products with a model's entries do not underflow.
_IMAGINARY_STEP = 2.0**-100


def stop_gradient(tree: Tree) -> Tree:
    return tree if on_numpy() else lax.stop_gradient(tree)


def without_derivatives(tree: Tree) -> Tree:
    """`stop_gradient` that leaves concrete arrays as they are, where it would dispatch an operation for each."""
    return stop_gradient(tree) if is_traced(tree) else tree


@jax.custom_jvp
def differentiable_if(converged: Bool[Array, ""], solution: Array) -> Array:
    """The solution itself. Unless its search has converged, an implicit derivative is not its own, and becomes NaN."""
    return solution


@differentiable_if.defjvp
def _differentiable_if_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    converged, solution = primals
    factor = jnp.where(converged, jnp.ones_like(solution), jnp.nan)
    return differentiable_if(converged, solution), factor * tangents[1]


def moving_jvp(function: Callable[..., Tree], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Tree:
    """Give the tangent of `jax.jvp`, in a rule that gets `symbolic_zeros`. What does not move is not differentiated."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {k: leaf for k, leaf in enumerate(jax.tree.leaves(tangents)) if not isinstance(leaf, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Tree:
        return function(*jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))[1]


def rsqrt(x: Array) -> Array:
    return 1 / xp.sqrt(x) if on_numpy() else lax.rsqrt(x)


def collapse(array: Either, start: int, stop: int | None = None) -> Either:
    """The axes from `start` up to `stop` as one."""
    after = () if stop is None else array.shape[stop:]
    return array.reshape(*array.shape[:start], math.prod(array.shape[start:stop]), *after)


def taken(array: Either, indices: Int[np.ndarray, "..."], axis: int = 0) -> Either:
    """Give the entries at these indices along an axis. JAX traces this once for each shape, unlike `array[indices]`."""
    # For no indices, the `take` of older JAX gives a wrong shape.
    if on_numpy() or isinstance(array, np.ndarray) or not indices.size:
        return array[(slice(None),) * (axis % array.ndim) + (indices,)]
    return jnp.take(array, indices, axis, mode="clip")


def set_at(array: Array, index: Any, values: Any) -> Array:
    """A copy with `array[index] = values`. `np.s_` makes an index from slices."""
    if not on_numpy():
        return jnp.asarray(array).at[index].set(values)
    copy: Any = np.array(array)
    copy[index] = values
    return copy


def overwritten(buffer: Array, index: Any, values: Any) -> Array:
    """Do `set_at` on a buffer whose old contents nobody reads again. NumPy then need not copy it."""
    if not on_numpy():
        return set_at(buffer, index, values)
    in_place: Any = buffer
    in_place[index] = values
    return in_place


def add_at(array: Array, index: Any, values: Any) -> Array:
    """A copy with the values added there. An index that repeats gets all of its values."""
    if not on_numpy():
        return jnp.asarray(array).at[index].add(values)
    copy: Any = np.array(array)
    np.add.at(copy, index, values)
    return copy


def largest(values: Float[Array, " items"], count: int) -> tuple[Float[Array, " count"], Int[Array, " count"]]:
    """The largest values and their places. Of equal ones, the earlier come first."""
    if not on_numpy():
        top, places = lax.top_k(values, count)
        return top, places
    places = xp.argsort(-values, stable=True)[:count]
    return values[places], places


def extremes(
    values: Float[Array, "k items"], used: Bool[Array, "k items"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Give the least and the greatest used value of each row, or else infinities. None that is used may be NaN."""
    if on_numpy():
        return values.min(1, where=used, initial=np.inf), values.max(1, where=used, initial=-np.inf)

    def joined(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.select(a[0] < b[0], a[0], b[0]), lax.select(a[1] > b[1], a[1], b[1])

    # As one reduction this is one kernel. For each of two, XLA would write out a copy of all the values.
    none = np.array(np.inf, values.dtype), np.array(-np.inf, values.dtype)
    return lax.reduce(tuple(jnp.where(used, values, other) for other in none), none, joined, (1,))


def running_maximum(series: Array) -> Array:
    return xp.maximum.accumulate(series) if on_numpy() else lax.cummax(series)


def unit_vectors(point: Float[Array, " k"]) -> Float[Array, "k k"]:
    """Give a tangent along each entry of a point, which must have the point's type inside a `shard_map` too."""
    return common_type(point)(jnp.eye(len(point), dtype=point.dtype))


def slopes(function: Callable[[Array], Tree], point: Float[Array, " k"]) -> Tree:
    """The derivative along each entry of the point, as a first axis of each array of the result.

    On NumPy these are complex steps, Im f(x + ih) / h, which are exact to rounding (Squire and Trapp, 1998). So the
    function must take a stack of points, and be plain arithmetic on them, without `abs` or comparisons.
    """
    if not on_numpy():
        return jax.vmap(lambda unit: jax.jvp(function, (point,), (unit,))[1])(unit_vectors(point))
    return jax.tree.map(lambda leaf: (leaf.imag / _IMAGINARY_STEP).astype(point.dtype), function(_stepped(point)))


def with_pull_back(
    function: Callable[[Array], Tree], point: Float[Array, " k"]
) -> tuple[Tree, Callable[[Tree], Array]]:
    """`jax.vjp` for a function that `slopes` can take: its value, and the map from weights on that to a gradient."""
    if not on_numpy():
        cast = common_type(point)
        value, pull_back = jax.vjp(lambda point: cast(function(point)), point)
        return value, lambda weights: pull_back(cast(weights))[0]
    stepped, structure = jax.tree.flatten(function(_stepped(point)))
    jacobian = np.concatenate([leaf.reshape(len(point), -1).imag for leaf in stepped], axis=1) / _IMAGINARY_STEP

    def gradient(weights: Tree) -> Any:
        return (jacobian @ np.concatenate(jax.tree.leaves(weights), axis=None)).astype(point.dtype)

    return jax.tree.unflatten(structure, [leaf[0].real.astype(point.dtype) for leaf in stepped]), gradient


def steppable(function: Callable[[Any, Array], Tree], constants: Any, point: Array, dtype: np.dtype) -> Tree:
    """`function(constants, point)` as `slopes` needs it, for a function that only JAX can run and differentiate.

    It takes complex steps by its own Jacobian: f(x + iv) = f(x) + iJv.
    """
    if not on_numpy():
        return function(constants, point)
    value, along = _value_and_slopes(function, constants, np.atleast_2d(point)[0].real.astype(dtype))
    if np.isrealobj(point):
        return value
    return jax.tree.map(lambda leaf, slope: leaf + 1j * np.tensordot(point.imag, slope, 1), value, along)


@compiled(static="function")
def _value_and_slopes(function: Callable[[Any, Array], Tree], constants: Any, point: Array) -> tuple[Tree, Tree]:
    def along(unit: Array) -> tuple[Tree, Tree]:
        return jax.jvp(lambda at: function(constants, at), (point,), (unit,))

    return jax.vmap(along, out_axes=(None, 0))(unit_vectors(point))


def _stepped(point: Float[Array, " k"]) -> Array:
    return point + 1j * _IMAGINARY_STEP * np.eye(len(point))
