"""The data of `fit_outputs`: centred, scaled, and cut into blocks of rollouts that share one compiled program."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxmals._core.blocks import ceil_div, even_split
from jaxmals._core.checks import is_traced
from jaxmals._core.compiling import jit_light
from jaxmals._core.linalg import eps, nonzero, safe_divide, safe_norm
from jaxmals.filtering.kalman import Row
from jaxmals.filtering.signals import rows_of
from jaxmals.model.rollouts import Rollouts

# The search for the best start looks at one block of about this many samples.
_BLOCK_SAMPLES = 2**14
_LEAST_LANES = 8


class Scaling(NamedTuple):
    """The data are (recorded − centre) / scale. The centre is zero if the model has no offset to make up for it."""

    centre: Float[Array, " k"]
    scale: Float[Array, " k"]
    constant: Bool[Array, " k"]

    @classmethod
    def of(cls, series: Float[Array, "rollout time k"], centred: bool) -> "Scaling":
        values = lax.collapse(lax.stop_gradient(series), 0, 2)
        known = jnp.isfinite(values)
        count = known.sum(0).astype(values.dtype)
        centre = safe_divide(jnp.where(known, values, 0).sum(0), count) * centred
        lowest, highest = jnp.where(known, values, jnp.inf).min(0), jnp.where(known, values, -jnp.inf).max(0)
        size = jnp.where(count > 0, jnp.maximum(jnp.abs(lowest), jnp.abs(highest)), 0)
        constant = ~(highest - lowest > 4 * eps(values) * size) if centred else size == 0
        scale = safe_divide(safe_norm(jnp.where(known, values - centre, 0), 0), jnp.sqrt(count))
        return cls(centre, nonzero(jnp.where(constant, size, scale)), constant)

    @property
    def origin(self) -> Float[Array, " k"]:
        return self.centre / self.scale


class Blocks(NamedTuple):
    """All the data, and the part of them that the search looks at."""

    everything: tuple[Row, ...]
    first: Row
    outputs: Scaling
    inputs: Scaling

    @property
    def searched_whole(self) -> bool:
        return len(self.everything) == 1 and len(self.first.outputs) == len(self.everything[0].outputs)


def chunk_length(rows: int, lanes: int) -> int:
    """How many steps of a rollout make one score for the standard errors."""
    return even_split(rows, min(max(rows * lanes // 128, 1), 16))


def _block_shape(count: int, rows: int) -> tuple[int, int, int]:
    """The number of blocks, the lanes of each, and the rows of it that the search looks at."""
    lanes = even_split(count, max(_BLOCK_SAMPLES // rows, _LEAST_LANES))
    return ceil_div(count, lanes), lanes, rows if rows * lanes <= 2 * _BLOCK_SAMPLES else _BLOCK_SAMPLES // lanes


def spare_lanes(blocks: Blocks, count: int) -> int:
    """The empty lanes that let a mesh divide each block of `count` rollouts."""
    rows, _, lanes = blocks.everything[0].outputs.shape
    return lanes - _block_shape(count, rows)[1]


def have_same_gaps(blocks: Blocks, spare: int) -> bool:
    return not is_traced(blocks) and bool(_have_same_gaps(blocks.everything, spare))


@jit_light()
def _have_same_gaps(blocks: tuple[Row, ...], spare: int) -> Bool[Array, ""]:
    counts = jnp.stack([block.measured.sum(2) for block in blocks])
    return jnp.all((counts == 0) | (counts == blocks[0].measured.shape[2] - spare))


@jit_light("count", "centred", "feedthrough", "lacks_inputs", "mesh")
def make_blocks(
    rollouts: Rollouts, count: int, centred: bool, feedthrough: bool, lacks_inputs: bool, mesh: Mesh | None
) -> Blocks:
    """Only the first `count` rollouts are data. With a mesh, each block's lanes are spread over its devices."""
    outputs, inputs = Scaling.of(rollouts.states, centred), Scaling.of(rollouts.inputs, centred)
    scaled = {
        "states": (rollouts.states - outputs.centre) / outputs.scale,
        "inputs": (rollouts.inputs - inputs.centre) / inputs.scale * ~inputs.constant,
    }
    rows = rows_of(rollouts._with(**scaled), feedthrough, lacks_inputs)

    n_blocks, lanes, searched = _block_shape(count, rollouts.horizon + 1)
    lanes += 0 if mesh is None else -lanes % mesh.size

    rows = jax.tree.map(lambda a: jnp.pad(a, [(0, 0), (0, 0), (0, n_blocks * lanes - rollouts.n_rollouts)]), rows)

    def block(series: Array, k: int) -> Array:
        # Each block takes rollouts from all over the data, so that any one stands for them all.
        part = series.reshape(*series.shape[:2], lanes, n_blocks)[..., k]
        if mesh is None:
            return part
        return lax.with_sharding_constraint(part, NamedSharding(mesh, PartitionSpec(None, None, mesh.axis_names)))

    blocks = tuple(jax.tree.map(functools.partial(block, k=k), rows) for k in range(n_blocks))
    return Blocks(blocks, jax.tree.map(lambda a: a[:searched], blocks[0]), outputs, inputs)


@jit_light()
def count_samples(blocks: tuple[Row, ...]) -> Float[Array, ""]:
    """The rows with a measurement."""
    return jnp.asarray(sum(block.measured.any(1).sum() for block in blocks), blocks[0].outputs.dtype)
