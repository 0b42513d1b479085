"""Sandwich variances, H⁻¹ (Σ score scoreᵀ) H⁻¹, as sums of squared influences. They hold for any noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.linalg import matmul
from jaxmals._core.samples import dealt, products_in_parts
from jaxmals.estimation.results.entries import Parts, affordable_parts
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.estimation.valid_noise import ReducedNoise
from jaxmals.model.transitions import Selection

NoiseSolver = Callable[[ReducedNoise], ReducedNoise]


class Variances(NamedTuple):
    """Of each entry of [A B offset] and [reduced_A reduced_B half_vec(W)]; for the directions, a covariance."""

    nominal: Float[Array, "n d"]
    directions: Float[Array, "r r"]
    reduced: Float[Array, "half_n p"]


class Surprises(NamedTuple):
    """Each transition's weighted e, and its weighted e eᵀ − V."""

    mean: Float[Array, "n batch"]
    covariance: Float[Array, "n n batch"]


class Sandwich(NamedTuple):
    """The variances are finish(Σ share(block, surprises(block))), which holds `width` numbers for each transition.

    The two solvers take a score of the coefficients, or of the noise, to the change that it makes. With a `selection`
    the sum is over these transitions, whose surprises are scaled to stand for all.
    """

    surprises: Callable[[WhitenedBlock], Surprises]
    share: Callable[[WhitenedBlock, Surprises], Variances]
    finish: Callable[[Variances], Variances]
    solve_nominal: Callable[[Float[Array, "n d"]], Float[Array, "n d"]]
    solve_noise: NoiseSolver
    width: int
    selection: Selection | None = None

    def spread(self, data: WhitenedData) -> tuple[Variances, Parts | None]:
        """The variances, and the change that each part of the data makes, unless the model is too large for that."""
        n_parts = affordable_parts(data.n_entries)

        def term(block: WhitenedBlock) -> tuple[Variances, tuple[Array, ReducedNoise] | None]:
            surprises = self.surprises(block)
            return self.share(block, surprises), _scores_in_parts(block, surprises, n_parts) if n_parts else None

        def change(nominal: Array, noise: ReducedNoise) -> Parts:
            of_noise = data.noise_in_data_units(self.solve_noise(noise))
            return data.nominal_in_data_units(self.solve_nominal(nominal)), *of_noise

        total, scores = data.sum(term, self.width, self.selection)
        return self.finish(total), None if scores is None else jax.vmap(change)(*scores)


def _scores_in_parts(
    block: WhitenedBlock, surprises: Surprises, most: int
) -> tuple[Float[Array, "part n d"], ReducedNoise]:
    packed = batched.pack(surprises.covariance)
    on_directions = dealt(block.images.quadratic(packed), most).sum(0)
    noise = ReducedNoise(on_directions, products_in_parts(packed, block.features, most))
    return products_in_parts(surprises.mean, block.regressors, most), noise


def noise_influence(
    data: WhitenedData, solve: NoiseSolver, block: WhitenedBlock, surprise: Float[Array, "n n batch"]
) -> tuple[Float[Array, "r r"], Float[Array, "half_n p"]]:
    """A block's share in the noise parameters' variances, given each transition's weighted e eᵀ − V."""
    packed = batched.pack(surprise)
    scores = ReducedNoise(block.images.quadratic(packed), packed[:, None] * block.features)
    variances, reduced = jax.vmap(lambda score: data.noise_in_data_units(solve(score)), -1, -1)(scores)
    return matmul(variances, variances.T), batched.total(reduced**2)
