"""Working inside a user's `shard_map`, where an array's type says over which axes of the mesh it varies.

JAX wants the same type at both ends of a loop's step, and from both sides of a branch. A constant start does not have
the type of what it turns into, so it is cast to that beforehand. A cast moves no data.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxmals._core.precision import map_floats

Tree = TypeVar("Tree")


def common_type(given: Any, *trials: Callable[[], Any]) -> Callable[[Tree], Tree]:
    """Give the cast to all axes over which the `given` arrays, or the results of the `trials`, vary.

    Outside a `shard_map` that checks these types, the cast does nothing and no trial is traced.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    checked = _axes_of(jax.typeof(lax.axis_index(manual))) if manual else set()
    if not checked:
        return lambda tree: tree
    axes = {axis for leaf in jax.tree.leaves(given) for axis in _axes_of(jax.typeof(leaf))}
    for trial in trials:
        if axes != checked:
            axes = axes.union(*map(_axes_of, jax.make_jaxpr(trial)().out_avals))

    def cast(leaf: Any) -> Any:
        missing = tuple(axis for axis in manual if axis in axes - _axes_of(jax.typeof(leaf)))
        return _as_varying(leaf, missing) if missing else leaf

    return lambda tree: jax.tree.map(cast, tree)


def varying_alike(arguments: Tree) -> Tree:
    """Cast the float arrays among a function's arguments to their common type.

    JAX sums a gradient over the devices on which its argument is the same. A search that takes gradients of its own
    would then mix the problems of different devices.
    """
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return map_floats(common_type(arrays), arguments)


# JAX has renamed both of these since the oldest version that the package supports.
def _axes_of(array_type: Any) -> set[str]:
    return set(array_type.manual_axis_type.varying if hasattr(array_type, "manual_axis_type") else array_type.vma)


def _as_varying(array: Any, axes: tuple[str, ...]) -> Any:
    module: Any = lax
    return module.pcast(array, axes, to="varying") if hasattr(lax, "pcast") else module.pvary(array, axes)
