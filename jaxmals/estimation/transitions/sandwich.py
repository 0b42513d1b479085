"""Sandwich variances, H⁻¹ (Σ score scoreᵀ) H⁻¹, as sums of squared influences. They hold for any noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.linalg import matmul
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.estimation.valid_noise import ReducedNoise


class Variances(NamedTuple):
    """Of each entry of [A B offset] and [reduced_A reduced_B half_vec(W)]; for the directions, a covariance."""

    nominal: Float[Array, "n d"]
    directions: Float[Array, "r r"]
    reduced: Float[Array, "half_n p"]


class Sandwich(NamedTuple):
    """The variances are finish(Σ share(block)), where `share` holds `width` numbers for each transition."""

    share: Callable[[WhitenedBlock], Variances]
    finish: Callable[[Variances], Variances]
    width: int

    def variances(self, data: WhitenedData) -> Variances:
        return self.finish(data.sum(self.share, self.width))


def noise_influence(
    data: WhitenedData,
    solve: Callable[[ReducedNoise], ReducedNoise],
    block: WhitenedBlock,
    surprise: Float[Array, "n n batch"],
) -> tuple[Float[Array, "r r"], Float[Array, "half_n p"]]:
    """A block's share in the noise parameters' variances, given each transition's weighted e eᵀ − V."""
    scores = ReducedNoise(block.images.quadratic(surprise), batched.pack(surprise)[:, None] * block.features)
    variances, reduced = jax.vmap(lambda score: data.noise_in_data_units(solve(score)), -1, -1)(scores)
    return matmul(variances, variances.T), batched.total(reduced**2)
