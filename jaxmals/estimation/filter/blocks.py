"""The data of a fit through the filter: centred, scaled, and cut into blocks of rollouts that have one shape."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import add_at, collapse
from jaxmals._core.backend import at_once, few_numbers, is_traced, xp
from jaxmals._core.blocks import ceil_div, even_split, padded_length
from jaxmals._core.linalg import safe_divide
from jaxmals._core.loops import picked
from jaxmals._core.records import Record, static
from jaxmals.estimation.core.scaling import Scaling, resolution
from jaxmals.estimation.core.subsamples import evenly_spaced
from jaxmals.filtering.kalman import Row
from jaxmals.filtering.signals import may_lack_inputs, rows_of
from jaxmals.model.rollouts import Rollouts

# The search for the best start looks at one block of about this many samples.
_BLOCK_SAMPLES = 2**14
# Fewer lanes than this leave a processor's vector registers idle.
_LEAST_LANES = 8


class Blocks(Record):
    """All the data, and the part of them that is `searched`. The scalings are those that they have been through.

    Rows beyond `rows` pad the blocks to one of a few lengths, and lanes beyond `lanes` let a mesh divide them. Both are
    empty, and change no result. With `same_gaps`, all rollouts of a block lack the same samples.
    """

    everything: tuple[Row, ...]
    searched: Row
    outputs: Scaling
    inputs: Scaling
    n_rollouts: int = static()
    rows: int = static()
    lanes: int = static()
    mesh: Mesh | None = static()
    same_gaps: bool = static(default=False)

    @property
    def searched_whole(self) -> bool:
        return len(self.everything) == 1 and len(self.searched.outputs) >= self.rows

    @property
    def size(self) -> int:
        """The samples, with the missing ones."""
        return self.rows * self.lanes * len(self.everything)


def make_blocks(rollouts: Rollouts, count: int, centred: bool, feedthrough: bool, mesh: Mesh | None) -> Blocks:
    """Only the first `count` rollouts are data. With a mesh, each block's lanes are spread over its devices."""
    blocks, same_gaps = _cut(rollouts, count, centred, feedthrough, may_lack_inputs(rollouts), mesh)
    return blocks.replace(same_gaps=not is_traced(same_gaps) and bool(same_gaps))


@at_once(
    lambda rollouts, *others: others[-1] is None and few_numbers(rollouts),
    static=("count", "centred", "feedthrough", "lacks_inputs", "mesh"),
)
def _cut(
    rollouts: Rollouts, count: int, centred: bool, feedthrough: bool, lacks_inputs: bool, mesh: Mesh | None
) -> tuple[Blocks, Bool[Array, ""]]:
    outputs, inputs = (Scaling.of(collapse(part, 0, 2).T, xp.ones(()), centred) for part in jax.tree.leaves(rollouts))
    scaled = {
        "states": (rollouts.states - outputs.centre) / outputs.scale,
        "inputs": (rollouts.inputs - inputs.centre) / inputs.scale * ~inputs.constant,
    }
    rows, length = rollouts.horizon + 1, padded_length(rollouts.horizon + 1)
    lanes = even_split(count, max(_BLOCK_SAMPLES // rows, _LEAST_LANES))
    n_blocks, width = ceil_div(count, lanes), lanes + (0 if mesh is None else -lanes % mesh.size)
    padding = [(0, length - rows), (0, 0), (0, n_blocks * width - rollouts.n_rollouts)]
    table = jax.tree.map(
        lambda part: xp.pad(part, padding), rows_of(rollouts._with(**scaled), feedthrough, lacks_inputs)
    )

    def block(series: Array, k: int) -> Array:
        # Each block takes rollouts from all over the data, so that any one stands for them all.
        part = series.reshape(*series.shape[:2], width, n_blocks)[..., k]
        if mesh is None:
            return part
        return lax.with_sharding_constraint(part, NamedSharding(mesh, PartitionSpec(None, None, mesh.axis_names)))

    blocks = tuple(jax.tree.map(functools.partial(block, k=k), table) for k in range(n_blocks))
    searched = picked(blocks[0], slice(None if rows * lanes <= 2 * _BLOCK_SAMPLES else _BLOCK_SAMPLES // lanes))
    counts = xp.stack([block.measured.sum(2) for block in blocks])
    return Blocks(blocks, searched, outputs, inputs, count, rows, lanes, mesh), xp.all(
        (counts == 0) | (counts == lanes)
    )


@at_once(static="count", keeps_type=True)
def without_first_rows(data: Blocks, count: int) -> Blocks:
    """Begin each trial so many rows later, in the same shapes and units."""

    def later(block: Row) -> Row:
        return jax.tree.map(lambda series: xp.pad(series[count:], [(0, count), (0, 0), (0, 0)]), block)

    return data.replace(everything=tuple(map(later, data.everything)), searched=later(data.searched))


@at_once()
def count_samples(blocks: Sequence[Row]) -> Float[Array, ""]:
    """Count the rows with a measurement."""
    return xp.asarray(sum(block.measured.any(1).sum() for block in blocks), blocks[0].outputs.dtype)


@at_once(static=("lanes", "most"))
def thinned(block: Row, lanes: int, most: int) -> Row:
    return picked(block, np.s_[..., evenly_spaced(lanes, most)])


def in_stretches(values: Float[Array, "part k"], samples: Float[Array, " part"], count: int) -> Float[Array, "count k"]:
    """Sum the values over `count` runs of consecutive parts, which hold about equally many samples."""
    stretch = (safe_divide(xp.cumsum(samples) - samples / 2, samples.sum()) * count).astype(np.int32)
    return add_at(xp.zeros((count, values.shape[1]), values.dtype), xp.minimum(stretch, count - 1), values)


def rounding_variance(block: Row) -> Float[Array, " p"]:
    """Give the variance of each sensor's rounding error, which is h² / 12 if it reads in steps of h."""
    return resolution(xp.where(block.measured, block.outputs, xp.nan)) ** 2 / 12


def testable(block: Row) -> Bool[Array, "time p lanes"]:
    """Mark the measurements whose step had its inputs recorded. Missing ones are only bridged, which is no misfit."""
    if block.input_variance is None:
        return block.measured
    bridged = (block.input_variance > 0).any(1, keepdims=True)
    return block.measured & ~xp.concatenate([bridged[:1], bridged[:-1]])
