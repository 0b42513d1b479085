"""The checks of `fit_outputs`: on the inputs, and on the innovations."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmals._core.compiling import jit_light
from jaxmals._core.descent import Vector, least_damping
from jaxmals._core.least_squares import Conditioning, gram_conditioning
from jaxmals._core.linalg import deviations_and_correlation, diagonal, einsum, safe_divide
from jaxmals.estimation.lag_tests import lag_tests
from jaxmals.estimation.outputs.parameters import Givens, Structure, model_of, plain
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Row


@jit_light()
def input_conditioning(blocks: tuple[Row, ...]) -> Conditioning:
    gram = sum(
        einsum("til,tjl->ij", block.inputs * kalman.more_to_come(block)[:, None], block.inputs) for block in blocks
    )
    return gram_conditioning(deviations_and_correlation(jnp.asarray(gram))[1])


@jit_light("n")
def lagged_input_conditioning(blocks: tuple[Row, ...], n: int) -> Conditioning:
    """Of n + 1 inputs in a row, which must vary independently for the inputs alone to show n states."""

    def sums(block: Row) -> Array:
        times = jnp.arange(len(block.inputs))[:, None]
        lagged = [jnp.roll(block.inputs, lag, axis=0) for lag in range(n + 1)]
        windows = jnp.concatenate([jnp.ones_like(block.outputs[:, :1]), *lagged], axis=1)
        return einsum("til,tjl->ij", windows * (kalman.more_to_come(block) & (times >= n))[:, None], windows)

    return gram_conditioning(deviations_and_correlation(jnp.asarray(sum(map(sums, blocks))))[1])


@jit_light("structure")
def innovation_tests(structure: Structure, point: Vector, givens: Givens, block: Row) -> dict[str, Any]:
    """The standardised innovations against earlier ones and against the inputs at other times, and their size."""
    model = model_of(structure, plain(structure, point, givens), givens)
    found = kalman.innovations_of(model.shared(), block)
    surprises = found.errors * jax.lax.rsqrt(found.variances)

    # The floor under the sensors' variance does harm only where it makes up much of the innovations.
    floor, counts = least_damping(point), block.measured.sum((0, 2)).astype(point.dtype)
    variances = safe_divide(jnp.where(block.measured, found.variances, 0).sum((0, 2)), counts)
    at_rounding = (diagonal(model.sensor_covariance) < 2 * floor) & (variances < 20 * floor)
    return {
        "at_rounding": at_rounding,
        **lag_tests(surprises, block.measured, block.inputs, kalman.more_to_come(block)),
    }
