"""The distributions of the scalar noises, all of zero mean and unit variance."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmals._core.checks import check_shape
from jaxmals._core.closures import Closure
from jaxmals._core.draws import Stream, seed_of
from jaxmals._core.records import Record, static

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


class Scalars(Record):
    """A distribution as a compiled program takes it: one of the library's by `kind`, or else the user's `sampler`."""

    kind: str | Bernoulli | None = static()
    sampler: Closure | None

    @classmethod
    def of(cls, noise: Distribution, key: PRNGKeyArray, width: int) -> "Scalars":
        """For draws of `width` scalars at a time, with keys that derive from this one."""
        if callable(noise):
            return cls(None, traced_sampler("noise", noise, key, width))
        return cls(noise, None)


def traced_sampler(name: str, sampler: Sampler, key: PRNGKeyArray, size: int) -> Closure:
    """Trace the user's sampler as it is now, as a function from the key of a rollout to `size` values."""

    def sample(key: PRNGKeyArray) -> Float[Array, " size"]:
        values = jnp.asarray(sampler(key, (size,)))
        check_shape(f"the result of {name}(key, ({size},))", values, size=size)
        return values

    like = jax.eval_shape(lambda key: rollout_keys(key, Stream.NOISE_SAMPLER, jnp.zeros(1, jnp.uint32))[0], key)
    return Closure.of(sample, like)


def rollout_keys(key: PRNGKeyArray, stream: Stream, ids: UInt32[Array, " batch"]) -> PRNGKeyArray:
    # Under `vmap`, the "rbg" generators draw everything from the first key, so the draws would depend on the blocks.
    if jax.random.key_data(key).shape != (2,):
        key = jax.random.wrap_key_data(seed_of(key, stream), impl="threefry2x32")
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, int(stream)), ids)


def checked_distribution(noise: Distribution) -> Distribution:
    if isinstance(noise, Bernoulli) or callable(noise):
        return noise
    if not isinstance(noise, str) or noise not in ("gaussian", "uniform", "bernoulli"):
        raise ValueError(
            "noise must be 'gaussian', 'uniform', 'bernoulli', a Bernoulli or a function of (key, shape), "
            f"got {noise!r}"
        )
    return Bernoulli() if noise == "bernoulli" else noise
