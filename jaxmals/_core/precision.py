"""Float32 data may be computed with in float64. Their rounding then differs from that of the arithmetic.

A tolerance for rounding error in a computation comes from the type of its arrays. One for the rounding that the data
came with, or that a result will get, comes from `stored_type`.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

Tree = TypeVar("Tree")

_widened = ContextVar("widened", default=False)


class KeepsTypes:
    """Marks a pytree whose arrays are never converted, and have no say in the type of a result."""


def enable_x64(enabled: bool) -> contextlib.AbstractContextManager[Any]:
    """Set JAX's 64-bit mode for this thread alone. JAX 0.7 keeps the context among its experimental names."""
    module: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return module.enable_x64(enabled)


@contextlib.contextmanager
def widened() -> Iterator[None]:
    """Within this context, float64 arrays stand for float32 data, and their results will be rounded to float32."""
    token = _widened.set(True)
    try:
        with enable_x64(True):
            yield
    finally:
        _widened.reset(token)


def is_widened() -> bool:
    return _widened.get()


def stored_type(like: Array) -> np.dtype:
    """The type in which the user holds the data that this array was computed from, and will hold the results."""
    return np.dtype(np.float32) if is_widened() else like.dtype


def stored_eps(like: Array) -> float:
    """The relative spacing of the numbers of `stored_type`."""
    return float(np.finfo(stored_type(like)).eps)


def as_stored(array: Array) -> Array:
    """The values that the user will get, still in the array's own type."""
    return array.astype(stored_type(array)).astype(array.dtype)


def _keeps_types(node: Any) -> bool:
    return isinstance(node, KeepsTypes)


def has_fixed_types(tree: Any) -> bool:
    """Whether some part of the pytree `KeepsTypes`."""
    return any(map(_keeps_types, jax.tree.leaves(tree, is_leaf=_keeps_types)))


def _is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def float_leaves(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=_keeps_types) if _is_float(leaf)]


def float_dtype(*arrays: Any) -> np.dtype:
    """The widest float type among the arrays, at least float32; JAX's default if none is a float."""
    sizes = [leaf.dtype.itemsize for leaf in float_leaves(arrays)]
    wide = is_widened() or not sizes or max(sizes) > 4
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def map_floats(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """Apply a function to the float arrays of a pytree. Other leaves stay as they are."""
    return jax.tree.map(lambda leaf: function(leaf) if _is_float(leaf) else leaf, tree, is_leaf=_keeps_types)


def with_floats_as(tree: Tree, dtype: DTypeLike, library: Any = np) -> Tree:
    """Convert the float arrays of a pytree to this type, as arrays of the library. Other leaves stay as they are."""
    return map_floats(lambda leaf: library.asarray(leaf, dtype), tree)
