"""The distributions of the scalar noises, all of zero mean and unit variance."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, PRNGKeyArray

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
