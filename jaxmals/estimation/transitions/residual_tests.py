"""Are the residuals white, and does their size depend on the state and the input?"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.least_squares import invert_gram
from jaxmals._core.linalg import eps, matmul, safe_divide, safe_sqrt
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData

LAGS = (1, 2, 3)


def residual_sums(data: WhitenedData, block: WhitenedBlock, coefficients: Float[Array, "n d"]) -> tuple[Array, ...]:
    """A block's share in what the tests need."""
    data, block, e = lax.stop_gradient((data, block, block.residuals(coefficients)))
    return *_lagged_sums(block, matmul(data.colour, e)), *_size_sums(data, block, e)


def residual_tests(sums: tuple[Array, ...]) -> dict[str, Any]:
    """The fields of `Diagnostics` that hold the two tests."""
    products, squared_products, squares, magnitude, gram, slopes = sums
    # What is left of a state without noise is rounding error, and need not be white.
    noisy = squares > (256 * eps(squares)) ** 2 * magnitude

    # Koenker's form of the Breusch-Pagan test: the count times the R² of a regression on the noise terms.
    # Under skewed noise an error in A and B would shift the size too, so its mean slope is taken out first.
    count, k = gram[0, 0], len(gram) - len(squares) - 1
    size = jnp.append(-safe_divide(*slopes), 1)
    inverse, conditioning = invert_gram(gram[:k, :k])
    products_with_size = matmul(gram[:k, k:], size)
    mean = safe_divide(products_with_size[0], count)
    centred, variation = products_with_size - mean * gram[:k, 0], matmul(size, gram[k:, k:], size) - count * mean**2
    return {
        "autocorrelation": noisy * safe_divide(products, squares),
        # Each sum is divided by its own spread, so that noise which varies in size raises no false alarm.
        "autocorrelation_score": noisy * safe_divide(products, safe_sqrt(squared_products)),
        "multiplicative_statistic": count * safe_divide(matmul(centred, inverse, centred), variation),
        "multiplicative_dof": (noisy.any() * (conditioning.rank - 1)).astype(jnp.int32),
    }


def _lagged_sums(block: WhitenedBlock, residuals: Float[Array, "n batch"]) -> tuple[Array, ...]:
    earlier = jnp.stack([jnp.pad(residuals, [(0, 0), (lag, 0)])[:, :-lag] * (block.source.step >= lag) for lag in LAGS])
    products, magnitude = earlier * residuals, jnp.sum((block.source.following * block.root) ** 2, axis=1)
    return products.sum(-1), jnp.sum(products**2, axis=-1), jnp.sum(residuals**2, axis=1), magnitude


def _size_sums(
    data: WhitenedData, block: WhitenedBlock, e: Float[Array, "n batch"]
) -> tuple[Float[Array, "k k"], Float[Array, "2 n"]]:
    """The Gram matrix of (1, noise terms, residual, its size), and the summed slopes of the last two.

    The size is a logarithm and the rest is bounded, so that heavy tails do no harm.
    """
    weight, additive = block.root**2, data.unknowns.additive
    terms = jnp.vstack([block.images.squares(), block.features[: len(block.features) - additive]])
    bounded = terms if additive else terms / (1 + weight * data.basis.mean_weight)
    residual = safe_divide(e, block.root)
    square = jnp.mean(residual**2, axis=0)
    squashed = jnp.tanh(residual / 4)
    columns = jnp.vstack([weight > 0, bounded, squashed, jnp.log1p(square)])
    slopes = jnp.stack([2 / len(e) * residual / (1 + square), (weight > 0) * (1 - squashed**2) / 4])
    return matmul(columns, columns.T), slopes.sum(-1)
