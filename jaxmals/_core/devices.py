"""Working with meshes and sharded arrays, whichever axis types they were made with."""

from typing import Any, TypeVar

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxmals._core.checks import check_type

Tree = TypeVar("Tree")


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


def replicated(tree: Tree, mesh: Mesh | None) -> Tree:
    """The same arrays, with each that is sharded over explicit axes now whole on every device."""

    def whole(leaf: Any) -> Any:
        own = jax.typeof(leaf).sharding.mesh
        if not own.explicit_axes:
            return leaf
        leaf = jax.sharding.reshard(
            leaf, NamedSharding(own if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh, PartitionSpec())
        )
        return (
            leaf if mesh is None or mesh.explicit_axes else jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))
        )

    return jax.tree.map(whole, tree)
