"""The negative log-likelihood of the filter's innovations: its gradient in reverse mode, its information forwards."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.blocks import ceil_div
from jaxmals._core.compiling import jit_heavy, jit_light
from jaxmals._core.descent import Matrix, Objective, Vector
from jaxmals._core.linalg import clip_to_psd, einsum, matmul
from jaxmals._core.loops import summed
from jaxmals.estimation.outputs.blocks import chunk_length, count_samples
from jaxmals.estimation.outputs.parameters import Givens, Structure, model_of, plain
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Gaussian, Innovations, Row

# Fewer rollouts than this may each be unlike the others, so their information is not taken from one block.
_ENOUGH_ROLLOUTS, _ENOUGH_SAMPLES = 64, 3000


class Information(NamedTuple):
    """Fisher's information, and for each short chunk of each rollout its samples and its gradient."""

    matrix: Matrix
    counts: Float[Array, " chunks"]
    scores: Float[Array, "chunks k"]


def _compact(structure: Structure, block: Row) -> Row:
    alike = structure.same_gaps and not structure.spare_lanes
    return block._replace(measured=block.measured[..., :1]) if alike else block


@jit_heavy("structure")
def loss_and_gradient(structure: Structure, vector: Vector, givens: Givens, block: Row) -> tuple[Array, Vector]:
    """With respect to the plain vector."""

    def loss(vector: Vector) -> Array:
        return kalman.negative_log_density(
            model_of(structure, vector, givens).shared(), _compact(structure, block)
        ).sum()

    return jax.value_and_grad(loss)(vector)


@jit_heavy("structure")
def information(structure: Structure, vector: Vector, givens: Givens, block: Row) -> Information:
    """With respect to the plain vector. Time goes by in chunks, so that no derivative is stored for long."""
    rows, _, lanes = block.outputs.shape
    block = _compact(structure, block)
    length = chunk_length(rows, structure.lanes(block))
    n_chunks = ceil_div(rows, length)

    def in_chunks(series: Array) -> Array:
        padded = jnp.pad(series, [(0, n_chunks * length - rows)] + [(0, 0)] * (series.ndim - 1))
        return padded.reshape(n_chunks, length, *series.shape[1:])

    def start(vector: Vector) -> tuple[kalman.FilterModel, Gaussian]:
        model = model_of(structure, vector, givens).shared()
        return model, kalman.initial_state(model, block)

    units = jnp.eye(len(vector), dtype=vector.dtype)
    (model, first), (model_slopes, first_slopes) = jax.vmap(
        lambda unit: jax.jvp(start, (vector,), (unit,)), out_axes=(None, 0)
    )(units)

    def chunk(carry: tuple[Gaussian, Gaussian, Matrix], part: tuple[Row, Array]) -> tuple[tuple, tuple[Array, ...]]:
        state, state_slopes, total = carry

        def run(model: kalman.FilterModel, state: Gaussian) -> tuple[Gaussian, Innovations]:
            return lax.scan(functools.partial(kalman.likelihood_step, model), state, part)

        push = jax.vmap(lambda *slopes: jax.jvp(run, (model, state), slopes), out_axes=(None, 0))
        (state, found), (state_slopes, slopes) = push(model_slopes, state_slopes)
        # A normal density has the information (∂e)² / s + (∂s / s)² / 2.
        root = lax.rsqrt(found.variances)
        sensitivities = jnp.concatenate(
            jnp.broadcast_arrays(slopes.errors * root, slopes.variances * root**2 / 2**0.5), axis=1
        )
        surprises = jnp.concatenate([found.errors * root, (1 - (found.errors * root) ** 2) / 2**0.5])
        counts = jnp.broadcast_to(part[0].measured.any(1).sum(0), lanes).astype(vector.dtype)
        per_lane = counts, jnp.sum(sensitivities * surprises, (1, 2)).T
        return (state, state_slopes, total + einsum("itpl,jtpl->ij", sensitivities, sensitivities)), per_lane

    chunks = jax.tree.map(in_chunks, (block, kalman.more_to_come(block)))
    (_, _, total), per_chunk = lax.scan(chunk, (first, first_slopes, 0 * units), chunks)
    return Information(total, *(lax.collapse(part.swapaxes(0, 1), 0, 2) for part in per_chunk))


plain_vector = jit_light("structure")(plain)


@jit_light("structure")
def _to_factors(
    structure: Structure, point: Vector, givens: Givens, loss: Array, gradient: Vector, tilt: Vector
) -> tuple[Array, Vector]:
    vector, pull_back = jax.vjp(lambda point: plain(structure, point, givens), point)
    return loss - matmul(tilt, vector), pull_back(gradient - tilt)[0]


@jit_light("structure")
def _curvature(
    structure: Structure, point: Vector, givens: Givens, fisher: Matrix, share: Array, gradient: Vector, tilt: Vector
) -> Matrix:
    """At a singular covariance the information about its factor vanishes, and the gradient alone curves the loss."""
    jacobian = jax.jacfwd(lambda point: plain(structure, point, givens))(point)
    bending = jax.hessian(lambda point: matmul(gradient - tilt, plain(structure, point, givens)))(point)
    return matmul(jacobian.T, fisher / share, jacobian) + clip_to_psd(bending)


def _typical(structure: Structure, blocks: Sequence[Row]) -> Sequence[Row]:
    """Enough of the data for an information matrix that guides the search."""
    rows, lanes = len(blocks[0].outputs), structure.lanes(blocks[0])
    if lanes < _ENOUGH_ROLLOUTS:
        return blocks
    stride = max(lanes // max(_ENOUGH_ROLLOUTS, _ENOUGH_SAMPLES // rows), 1)
    return [jax.tree.map(lambda series: series[:, :, ::stride], blocks[0])]


def make_objective(
    structure: Structure, givens: Givens, blocks: Sequence[Row], held: tuple[str, ...], tilt: Vector | None = None
) -> Objective:
    """The loss on these blocks as a function of the search's vector, less `tilt` times the plain vector."""
    typical = _typical(structure, blocks)
    n_samples = count_samples(tuple(blocks))
    share = count_samples(tuple(typical)) / n_samples
    slope = jnp.zeros(len(structure.mask((), factored=False)), n_samples.dtype) if tilt is None else tilt

    def total(vector: Vector) -> tuple[Array, Vector]:
        return summed(lambda block: loss_and_gradient(structure, vector, givens, block), blocks, vector)

    def of_factors(point: Vector) -> tuple[Array, Vector]:
        return _to_factors(structure, point, givens, *total(plain_vector(structure, point, givens)), slope)

    def curvature(point: Vector) -> Matrix:
        vector = plain_vector(structure, point, givens)
        fisher = summed(lambda block: information(structure, vector, givens, block).matrix, typical, vector)
        return _curvature(structure, point, givens, fisher, share, total(vector)[1], slope)

    # A few lanes cost a gradient little more than one does, but the information pays for each, unless they share.
    shared = structure.same_gaps and not structure.multiplicative
    dear = 2 < structure.lanes(blocks[0]) < _ENOUGH_ROLLOUTS and not shared
    free = jnp.asarray(structure.mask(held))
    return Objective(of_factors, curvature, free, n_samples, 6 if dear else 1, _tolerance(n_samples))


@jit_light()
def _tolerance(n_samples: Array) -> Float[Array, ""]:
    """Half a nat is one standard error in one direction. Where rounds are cheap, the search goes far closer."""
    return jnp.clip((1e-4 * n_samples) ** 2, 1e-3, 0.5)
