"""Working with meshes and sharded arrays, whichever axis types they were made with."""

from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxmals._core.backend import is_traced
from jaxmals._core.checks import check_type

Tree = TypeVar("Tree")


class Across(NamedTuple):
    """Reductions over the devices of these axes of a `shard_map`. With no axes, each returns what it is given."""

    axes: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return lax.axis_size(self.axes) if self.axes else 1

    @property
    def position(self) -> Any:
        return lax.axis_index(self.axes) if self.axes else 0

    def sum(self, tree: Tree) -> Tree:
        return lax.psum(tree, self.axes) if self.axes else tree

    def max(self, array: Array) -> Array:
        """It has no derivative."""
        return lax.pmax(lax.stop_gradient(array), self.axes) if self.axes else array

    def joined(self, tree: Tree, axis: int = -1) -> Tree:
        """All devices' arrays, end to end."""
        if not self.axes:
            return tree
        return jax.tree.map(lambda leaf: lax.all_gather(leaf, self.axes, axis=axis % leaf.ndim, tiled=True), tree)


ALONE = Across()


def checked_mesh(mesh: Mesh | None) -> Mesh | None:
    """The mesh to compute on.

    Explicit axes, the default of `jax.make_mesh`, become part of each result's type, and JAX then refuses plain `grad`
    outside `jax.set_mesh`. So the axes are automatic there.
    """
    if mesh is None:
        return None
    check_type("mesh", mesh, Mesh)
    current = jax.sharding.get_abstract_mesh()
    if current.axis_names == mesh.axis_names:
        return Mesh(mesh.devices, mesh.axis_names, axis_types=current.axis_types)
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def on_mesh_of(array: Array | None, new: Tree) -> Tree:
    """New arrays, such that they can be joined with those that derive from `array` if it has explicit axes."""
    if array is None or not (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
        return new
    return jax.sharding.reshard(new, NamedSharding(mesh, PartitionSpec()))


def replicated(tree: Tree, mesh: Mesh | None) -> Tree:
    """The same arrays, with each that is sharded over explicit axes now whole on every device."""

    def whole(leaf: Any) -> Any:
        own = jax.typeof(leaf).sharding.mesh
        if not own.explicit_axes:
            return leaf
        leaf = jax.sharding.reshard(
            leaf, NamedSharding(own if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh, PartitionSpec())
        )
        if mesh is None and not isinstance(leaf, jax.core.Tracer) and jax.sharding.get_abstract_mesh().empty:
            # Arrays that a computation makes for itself would be on no mesh, and could not be joined with this one.
            return leaf.addressable_data(0)
        return (
            leaf if mesh is None or mesh.explicit_axes else jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))
        )

    return jax.tree.map(whole, tree)


def on_automatic_axes(tree: Tree) -> Tree:
    """The same arrays on the same devices, but free of explicit axes, along which JAX refuses to pad, slice or index.

    Under a trace or `jax.set_mesh` the axes cannot change, so there each array becomes whole on every device.
    """

    def freed(leaf: Any) -> Any:
        if not jax.typeof(leaf).sharding.mesh.explicit_axes:
            return leaf
        if is_traced(leaf) or not jax.sharding.get_abstract_mesh().empty:
            return replicated(leaf, None)
        return jax.device_put(leaf, leaf.sharding.update(mesh=checked_mesh(leaf.sharding.mesh)))

    return jax.tree.map(freed, tree)
