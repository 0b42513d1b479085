"""The experiment repeated on a fitted model: its outputs under the recorded inputs, with Gaussian noise."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxmals._core import draws
from jaxmals._core.batched import half
from jaxmals._core.compiling import jit_heavy
from jaxmals._core.descent import Vector
from jaxmals.estimation.outputs.parameters import Givens, Structure, model_of
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Gaussian, Row
from jaxmals.simulation.step import coloured


@jit_heavy("structure")
def repeated(structure: Structure, vector: Vector, givens: Givens, block: Row, copy: Int[Array, ""]) -> Row:
    """The block with outputs drawn from the model. Each copy always has the same draws."""
    model, (rows, p, lanes) = model_of(structure, vector, givens).shared(), block.outputs.shape
    seed, width = jnp.array([draws.Stream.REPEATS, copy], jnp.uint32), max(structure.n, p)
    pairs = jnp.arange((rows + 1) * width, dtype=jnp.uint32)
    normals = draws.normals(seed, pairs, jnp.arange(lanes, dtype=jnp.uint32), vector.dtype)
    normals = normals.reshape(rows + 1, 2, width, lanes)

    def draw(mean: Array, covariance: Array, normal: Array) -> Array:
        return mean + coloured(list(half(covariance)), normal[: len(mean)])

    def step(x: Array, given: tuple[Row, Array, Array]) -> tuple[Array, Array]:
        row, goes_on, normal = given
        y = draw(kalman.output_mean(model, x, row), model.sensor_covariance, normal[0])
        following = kalman.advance(model, Gaussian(x, jnp.zeros_like(model.A)), row)
        return jnp.where(goes_on, draw(*following, normal[1]), x), jnp.where(row.measured, y, 0)

    first = draw(*model.initial, normals[-1, 0])
    return block._replace(outputs=lax.scan(step, first, (block, kalman.more_to_come(block), normals[:-1]))[1])
