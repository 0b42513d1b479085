"""Rollouts that are spread over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmals._core.backend import is_traced
from jaxmals._core.devices import Across
from jaxmals._core.records import static
from jaxmals.model.rollouts import Rollouts


class Shard(Rollouts):
    """One device's rollouts. Sums over them go on over the other devices."""

    devices: Across = static(default=Across())


def across(rollouts: Rollouts) -> Across:
    return rollouts.devices if isinstance(rollouts, Shard) else Across()


def spread_over(mesh: Mesh, rollouts: Rollouts) -> Rollouts:
    """With an equal share on each device, for which missing rollouts may be added. Shares that are there stay put."""
    sharding, extra = NamedSharding(mesh, PartitionSpec(mesh.axis_names)), -rollouts.n_rollouts % mesh.size

    def spread(series: jax.Array) -> jax.Array:
        padded = jnp.pad(series, [(0, extra), (0, 0), (0, 0)], constant_values=jnp.nan) if extra else series
        return jax.device_put(padded, sharding)

    return jax.tree.map(spread, rollouts)


def on_each_shard(mesh: Mesh, function: Callable[..., Any], rollouts: Rollouts, *others: Any) -> tuple[Any, Any]:
    """`function(shard, *others)` returns a pair: arrays for its own rollouts, and what is the same on every device."""

    def local(rollouts: Rollouts, others: tuple[Any, ...]) -> Any:
        return function(Shard._unchecked(**vars(rollouts), devices=Across(mesh.axis_names)), *others)

    specs = PartitionSpec(mesh.axis_names), PartitionSpec()
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)(rollouts, others)


def everywhere(mesh: Mesh | None, tree: Any) -> Any:
    """Whole on every device, so that each process can read it."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec())
    if not (sharding.is_fully_addressable or is_traced(tree)):
        # What each process has worked out for itself cannot be sent to the others, and need not be.
        tree = jax.tree.map(
            lambda leaf: np.asarray(leaf) if getattr(leaf, "is_fully_addressable", False) else leaf, tree
        )
    return jax.device_put(tree, sharding)
