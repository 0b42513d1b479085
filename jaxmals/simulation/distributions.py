"""The scalar noises, all of zero mean and unit variance, and the draws of a block of rollouts."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxmals._core import draws
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import check_shape

Sampler = Callable[[PRNGKeyArray, tuple[int, ...]], Array]


@dataclasses.dataclass(frozen=True)
class Bernoulli:
    """Packet loss: a gain that is 0 with probability `loss` and else 1, standardised.

    A channel b that drops packets has the nominal value (1 − loss) b, the direction b and the variance
    loss (1 − loss).
    """

    loss: float = 0.1

    def __post_init__(self) -> None:
        if not 0 < self.loss < 1:
            raise ValueError(f"loss must be a probability strictly between 0 and 1, got {self.loss}")
        object.__setattr__(self, "loss", float(self.loss))


Distribution = str | Bernoulli | Sampler


def checked_distribution(noise: Distribution) -> Distribution:
    if isinstance(noise, Bernoulli) or callable(noise):
        return noise
    if not isinstance(noise, str) or noise not in ("gaussian", "uniform", "bernoulli"):
        raise ValueError(
            "noise must be 'gaussian', 'uniform', 'bernoulli', a Bernoulli or a function of (key, shape), "
            f"got {noise!r}"
        )
    return Bernoulli() if noise == "bernoulli" else noise


def call_sampler(
    name: str, sampler: Sampler, key: PRNGKeyArray, size: int, dtype: DTypeLike
) -> Float[Array, " size"]:
    values = jnp.asarray(sampler(key, (size,)), dtype)
    check_shape(f"the result of {name}(key, ({size},))", values, size=size)
    return values


def draw_initial(
    seed: UInt32[Array, " 2"], ids: UInt32[Array, " batch"], n: int, dtype: DTypeLike
) -> Float[Array, "n batch"]:
    words = draws.random_words(seed, jnp.arange(ceil_div(n, 2), dtype=jnp.uint32)[:, None], ids)
    return draws.to_normals(words, dtype, axis=1).reshape(-1, len(ids))[:n]


def draw_steps(
    key: PRNGKeyArray,
    seed: UInt32[Array, " 2"],
    ids: UInt32[Array, " batch"],
    start: Int[Array, ""],
    steps: int,
    widths: tuple[int, int],
    noise: Distribution,
    dtype: DTypeLike,
) -> Float[Array, "steps width batch"]:
    """For each step from the even `start` on: widths[0] normals for the input, then widths[1] noises.

    Each value depends on its rollout, step and channel alone. One pair of words serves two steps.
    """
    n_normals, width, pairs = widths[0], sum(widths), ceil_div(steps, 2)
    first = start.astype(jnp.uint32)
    positions = first // 2 * width + jnp.arange(pairs * width, dtype=jnp.uint32).reshape(pairs, width, 1)
    words = draws.random_words(seed, positions, ids)

    def by_step(paired: Array) -> Array:
        return paired.reshape(2 * pairs, paired.shape[2], len(ids))[:steps]

    normals = by_step(draws.to_normals(words, dtype, axis=1))
    if noise == "gaussian":
        return normals
    if callable(noise):

        def one(rollout: Array, step: Array) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(key, rollout), step)
            return call_sampler("noise", noise, own, widths[1], dtype)

        times = first + jnp.arange(steps, dtype=jnp.uint32)
        values = jax.vmap(jax.vmap(one, (0, None), 1), (None, 0))(ids, times)
    else:
        uniform = by_step(draws.to_uniform(jnp.stack(words, axis=1), dtype))[:, n_normals:]
        if isinstance(noise, Bernoulli):
            values = ((uniform > noise.loss).astype(dtype) - (1 - noise.loss)) / (
                noise.loss * (1 - noise.loss)
            ) ** 0.5
        else:
            values = 12**0.5 * (uniform - 0.5)
    return jnp.concatenate([normals[:, :n_normals], values], axis=1)
