"""The random numbers of one segment of a block of rollouts. Each depends on its rollout, step and channel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxmals._core import draws
from jaxmals._core.blocks import ceil_div
from jaxmals._core.draws import Stream
from jaxmals.simulation.distributions import Bernoulli, Scalars, rollout_keys
from jaxmals.simulation.plan import Plan


class Draws(NamedTuple):
    initial: Float[Array, "n batch"]
    inputs: Float[Array, "steps k batch"]
    noise: Float[Array, "steps width batch"]


def draw_segment(plan: Plan, ids: UInt32[Array, " batch"], start: Int[Array, ""], steps: int) -> Draws:
    """The draws for the steps from the even `start` on."""
    n, k, dtype = plan.system.n_states, plan.design.factor.shape[-1], plan.system.A.dtype
    gaussian, start = plan.noise.kind == "gaussian", start.astype(jnp.uint32)
    width = k + plan.noise_width * gaussian
    # A rollout's first normals are x₀. Every segment draws them, which saves compiling a second generator.
    leading = ceil_div(n, 2)
    pairs = jnp.arange(leading + ceil_div(steps * width, 2), dtype=jnp.uint32)
    pairs = jnp.where(pairs < leading, pairs, pairs + start // 2 * width)
    normals = draws.normals(draws.seed_of(plan.key, Stream.NORMAL), pairs, ids, dtype)
    by_step = normals[2 * leading :][: steps * width].reshape(steps, width, len(ids))
    noise = (
        by_step[:, k:] if gaussian else other_noise(plan.key, plan.noise, ids, start, (steps, plan.noise_width), dtype)
    )
    return Draws(initial_states(plan, ids, normals[:n]), by_step[:, :k], noise)


def initial_states(
    plan: Plan, ids: UInt32[Array, " batch"], normals: Float[Array, "n batch"]
) -> Float[Array, "n batch"]:
    sampler, given, n = plan.initial_sampler, plan.initial_states, len(normals)
    if sampler is not None:
        keys = rollout_keys(plan.key, Stream.INITIAL_SAMPLER, ids)
        return jax.vmap(sampler, out_axes=1)(keys).astype(normals.dtype)
    if given is not None:
        return jnp.broadcast_to(given if given.ndim == 1 else given[ids], (len(ids), n)).T
    return normals


def other_noise(
    key: PRNGKeyArray,
    noise: Scalars,
    ids: UInt32[Array, " batch"],
    start: UInt32[Array, ""] | int,
    shape: tuple[int, int],
    dtype: jnp.dtype,
) -> Float[Array, "steps width batch"]:
    """Draws that are not Gaussian."""
    steps, width = shape
    if (sampler := noise.sampler) is not None:

        def one(key: PRNGKeyArray, step: Array) -> Array:
            return sampler(jax.random.fold_in(key, step))

        keys, times = (rollout_keys(key, Stream.NOISE_SAMPLER, ids), start + jnp.arange(steps, dtype=jnp.uint32))
        return jax.vmap(jax.vmap(one, (0, None), 1), (None, 0))(keys, times).astype(dtype)
    pairs = start // 2 * width + jnp.arange(ceil_div(steps * width, 2), dtype=jnp.uint32)
    uniforms = draws.uniforms(draws.seed_of(key, Stream.UNIFORM), pairs, ids, dtype)
    uniforms = uniforms[: steps * width].reshape(steps, width, len(ids))
    if isinstance(noise.kind, Bernoulli):
        loss = noise.kind.loss
        return ((uniforms > loss).astype(dtype) - (1 - loss)) / (loss * (1 - loss)) ** 0.5
    return 12**0.5 * (uniforms - 0.5)
