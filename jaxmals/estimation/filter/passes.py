"""The compiled passes of the whole filter over a block of data. They take any model, and know no unknowns."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from jaxmals._core import draws
from jaxmals._core.arrays import collapse
from jaxmals._core.backend import compiled, xp
from jaxmals._core.batched import half
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import Matrix
from jaxmals._core.linalg import einsum
from jaxmals._core.loops import scan
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import FilterModel, Gaussian, Innovations, Row
from jaxmals.simulation.step import coloured


class Filtered(NamedTuple):
    """The innovations of each row, and the state once that row has been measured."""

    innovations: Innovations
    states: Gaussian


class Information(NamedTuple):
    """Fisher's information, and for each short chunk of each rollout its samples and its gradient."""

    matrix: Matrix
    counts: Float[Array, " chunks"]
    scores: Float[Array, "chunks k"]


def _compact(block: Row, same_gaps: bool) -> Row:
    return block._replace(measured=block.measured[..., :1]) if same_gaps else block


@compiled(static="same_gaps")
def loss_and_gradient(model: FilterModel, block: Row, same_gaps: bool) -> tuple[Array, FilterModel, Filtered]:
    """Give the negative log-likelihood, its gradient for each array of the model, and what the filter met on its way.

    With `same_gaps`, all lanes lack the same samples.
    """
    block = _compact(block, same_gaps)
    return differentiated(FilterModel.shared, model, block, block.measured)


def differentiated(
    for_lanes: Callable[[FilterModel], FilterModel], model: FilterModel, block: Row, scored: Array
) -> tuple[Array, FilterModel, Filtered]:
    """Differentiate the loss of the `scored` measurements. `for_lanes` gives the model its axis of lanes."""

    def loss(model: FilterModel) -> tuple[Array, tuple[Innovations, Gaussian]]:
        innovations, states = kalman.innovations_of(for_lanes(model), block)
        return innovations.negative_log_density(scored).sum(), (innovations, states)

    (value, met), gradient = jax.value_and_grad(loss, has_aux=True)(model)
    return value, gradient, Filtered(*met)


@compiled(static=("same_gaps", "length", "mesh"))
def information(
    model: FilterModel, slopes: FilterModel, block: Row, same_gaps: bool, length: int, mesh: Mesh | None
) -> Information:
    """Sum the information along some slopes of the model. Time goes by in chunks, so no derivative is stored for long.

    An innovation e of variance s has the information (∂e)² / s + (∂s / s)² / 2, and the loss's gradient
    e ∂e / s + (1 − e² / s) ∂s / 2s.
    """
    (rows, _, lanes), block = block.outputs.shape, _compact(block, same_gaps)
    model, slopes, n_chunks = model.shared(), slopes.shared(), ceil_div(rows, length)

    def in_chunks(series: Array) -> Array:
        padded = jnp.pad(series, [(0, n_chunks * length - rows)] + [(0, 0)] * (series.ndim - 1))
        return padded.reshape(n_chunks, length, *series.shape[1:])

    def chunk(carry: tuple[Gaussian, Gaussian, Matrix], part: tuple[Row, Array]) -> tuple[tuple, tuple[Array, ...]]:
        state, state_slopes, total = carry

        def run(model: FilterModel, state: Gaussian) -> tuple[Gaussian, Innovations]:
            state, (innovations, _) = scan(functools.partial(kalman.likelihood_step, model), state, part)
            return state, innovations

        push = jax.vmap(lambda *along: jax.jvp(run, (model, state), along), out_axes=(None, 0))
        (state, found), (state_slopes, moved) = push(slopes, state_slopes)
        root = lax.rsqrt(found.variances)
        sensitivities = jnp.concatenate(
            jnp.broadcast_arrays(moved.errors * root, moved.variances * root**2 / 2**0.5), 1
        )
        surprises = jnp.concatenate([found.errors * root, (1 - (found.errors * root) ** 2) / 2**0.5])
        counts = jnp.broadcast_to(part[0].measured.any(1).sum(0), lanes).astype(total.dtype)
        per_lane = counts, jnp.sum(sensitivities * surprises, (1, 2)).T
        return (state, state_slopes, total + einsum("itpl,jtpl->ij", sensitivities, sensitivities)), per_lane

    first_slopes = jax.vmap(kalman.initial_state, (0, None))(slopes, block)
    start = kalman.initial_state(model, block), first_slopes, jnp.zeros((len(slopes.A),) * 2, model.A.dtype)
    (_, _, total), per_chunk = scan(chunk, start, jax.tree.map(in_chunks, (block, kalman.more_to_come(block))))
    found = Information(total, *(collapse(part.swapaxes(0, 1), 0, 2) for part in per_chunk))
    return found if mesh is None else lax.with_sharding_constraint(found, NamedSharding(mesh, PartitionSpec()))


@compiled()
def repeated(model: FilterModel, block: Row, copy: Int[Array, ""]) -> Row:
    """Draw the block's outputs anew from the model, with Gaussian noise. Each copy always has the same draws."""
    model, (rows, p, lanes) = model.shared(), block.outputs.shape
    seed, width = xp.array([draws.Stream.REPEATS, copy], xp.uint32), max(len(model.A), p)
    pairs = xp.arange((rows + 1) * width, dtype=xp.uint32)
    normals = draws.normals(seed, pairs, xp.arange(lanes, dtype=xp.uint32), model.A.dtype)
    normals = normals.reshape(rows + 1, 2, width, lanes)

    def draw(mean: Array, covariance: Array, normal: Array) -> Array:
        return mean + coloured(list(half(covariance)), normal[: len(mean)])

    def step(x: Array, given: tuple[Row, Array, Array]) -> tuple[Array, Array]:
        row, goes_on, normal = given
        known = Gaussian(x, xp.zeros_like(model.A))
        y = draw(kalman.output_mean(model, x, row), kalman.sensor_noise(model, known, row), normal[0])
        following = kalman.advance(model, known, row)
        return xp.where(goes_on, draw(*following, normal[1]), x), xp.where(row.measured, y, 0)

    first = draw(*model.initial, normals[-1, 0])
    return block._replace(outputs=scan(step, first, (block, kalman.more_to_come(block), normals[:-1]))[1])
