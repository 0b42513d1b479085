"""The tests of step 6: do the residuals depend on the past or on other inputs, and does their size on (x, u)?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmals._core.least_squares import invert_gram
from jaxmals._core.linalg import diagonal, einsum, matmul, psd_power, safe_divide, safe_sqrt
from jaxmals.estimation.results.diagnostics import INPUT_LAGS, NEGLIGIBLE_NOISE, RESIDUAL_LAGS, Correlations
from jaxmals.estimation.transitions.first_regression import FirstRegression
from jaxmals.estimation.transitions.known_entries import FreeEntries
from jaxmals.estimation.transitions.residual_basis import ResidualBasis
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData

# A projection from this many transitions, or 4,096 for each regressor, leaves a score right to about 1 %.
_ENOUGH_TO_PROJECT = 2**17


class Projecting(NamedTuple):
    """The regressors' products with themselves and with the candidates, which the model leaves out."""

    gram: Float[Array, "d d"]
    on_regressors: Float[Array, "candidates d"]


class Sums(NamedTuple):
    """Over all transitions, with each candidate less its projection on the regressors."""

    candidate_squares: Float[Array, " candidates"]
    products: Float[Array, "n candidates"]
    squared_products: Float[Array, "n candidates"]
    residual_squares: Float[Array, " n"]
    size_gram: Float[Array, "k k"]
    size_slopes: Float[Array, "2 n"]


def residual_tests(data: WhitenedData, first: FirstRegression, coefficients: Float[Array, "n d"]) -> dict[str, Any]:
    """The fields of `Diagnostics` that hold the tests."""
    data, first, coefficients = lax.stop_gradient((data, first, coefficients))
    (n, d), m = coefficients.shape, data.table.n_inputs
    tested = ResidualBasis.of(data.residuals.covariance, data.rounding + NEGLIGIBLE_NOISE * first.signal, first.signal)
    past = len(RESIDUAL_LAGS) * n
    count = past + len(INPUT_LAGS) * m
    enough = max(_ENOUGH_TO_PROJECT, 4096 * d)
    every = jnp.maximum(data.basis.sizes.count // enough, 1)
    few = data.table.devices.size * len(data.table.live) < 2 * enough

    def one_pass(projection: Array, is_first: Array) -> tuple[Array, Sums]:
        def term(block: WhitenedBlock) -> tuple[Projecting, Sums]:
            e = matmul(data.colour, block.residuals(coefficients)) * ~tested.exact[:, None]
            candidates = _candidates(block, e)

            def projecting() -> Projecting:
                return Projecting(matmul(block.regressors, block.regressors.T), matmul(candidates, block.regressors.T))

            def testing() -> Sums:
                new = candidates - matmul(projection, block.regressors)
                squares = matmul(jnp.vstack([e**2, jnp.ones_like(e[:1])]), new.T**2)
                size_sums = _size_sums(data, block, matmul(tested.whitener, e))
                return Sums(squares[-1], matmul(e, new.T), squares[:-1], jnp.sum(e**2, axis=1), *size_sums)

            no_projecting, no_sums = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: (projecting(), testing())))
            return lax.cond(is_first, lambda: (projecting(), no_sums), lambda: (no_projecting, testing()))

        width = 2 * count + 4 * len(data.features.mean) + len(data.directions) * (n if data.dense_directions else 2)
        projecting, sums = data.sum(term, width, every=jnp.where(is_first, every, 1))
        inverse_gram = data.inverse_gram if few else psd_power(projecting.gram, -1)
        return projection + matmul(projecting.on_regressors, inverse_gram), sums

    # The first pass finds the projections, and the second uses them. As one loop, they share their compilation.
    projection, passes = lax.scan(one_pass, jnp.zeros((count, d), coefficients.dtype), jnp.array([True, False]))
    sums = jax.tree.map(lambda both: both[1], passes)
    found = _correlations(sums, data.basis.sizes.count * jnp.sum(projection**2, axis=1))
    statistic, dof = _size_test(sums.size_gram, sums.size_slopes)
    following = slice(past, past + m)
    shifted = _shifted(
        data,
        first,
        tested,
        coefficients,
        projection[following],
        sums.products[:, following],
        sums.candidate_squares[following],
    )
    return {
        "past_residuals": jax.tree.map(lambda a: a[:, :past].reshape(n, len(RESIDUAL_LAGS), n).swapaxes(0, 1), found),
        "other_inputs": jax.tree.map(lambda a: a[:, past:].reshape(n, len(INPUT_LAGS), m).swapaxes(0, 1), found),
        "feedback": ~shifted,
        "noiseless": tested.exact,
        "known_scores": None if data.free is None else _known_scores(data, data.free, coefficients, tested.exact),
        "multiplicative_statistic": statistic,
        "multiplicative_dof": jnp.where(tested.exact.all(), 0, dof),
    }


def _known_scores(
    data: WhitenedData, free: FreeEntries, coefficients: Float[Array, "n d"], exact: Bool[Array, " n"]
) -> Float[Array, "n n+m"]:
    """A score for each known entry: standard normal if it is right, and zero if untestable. NaN at the others."""
    # For each row, what its free regressors cannot explain of each channel.
    left_out = free.colour - matmul(free.colour, free.projectors)
    new = jnp.sum(left_out**2, axis=2) > 1e-5 * jnp.sum(free.colour**2, axis=1)

    def term(block: WhitenedBlock) -> tuple[Array, Array]:
        products = matmul(data.colour, block.residuals(coefficients))[:, None] * matmul(left_out, block.regressors)
        return products.sum(2), jnp.sum(products**2, axis=2)

    products, squares = data.sum(term, 2 * coefficients.size)
    scores = (new & ~exact[:, None]) * safe_divide(products, safe_sqrt(squares))
    assert data.unknowns.known is not None
    return jnp.where(jnp.isnan(data.unknowns.known), jnp.nan, scores)


def _candidates(block: WhitenedBlock, e: Float[Array, "n batch"]) -> Float[Array, "candidates batch"]:
    """Past residuals, then inputs at other times. They are zero where a trial's end or a gap lies in between.

    An input enters as its difference from the present one, so that such a zero is no jump in a smooth signal.
    """
    longest, size = max(INPUT_LAGS), len(block.root)

    def earlier(series: Array, lag: int) -> Array:
        padded = jnp.pad(series, [(0, 0)] * (series.ndim - 1) + [(longest, 1)])
        return lax.slice_in_dim(padded, longest - lag, longest - lag + size, axis=-1)

    live, u = block.source.live, block.source.u
    joined = {-1: live & earlier(live, -1), 0: live}
    for lag in range(1, longest + 1):
        joined[lag] = joined[lag - 1] & earlier(live, lag)

    def weight(lag: int) -> Array:
        # The smaller weight bounds a past value's size. The next weight would depend on this residual.
        return joined[lag] * (block.root if lag < 0 else jnp.minimum(block.root, earlier(block.root, lag)))

    unweighted = safe_divide(e, block.root)
    residuals = [earlier(unweighted, lag) * weight(lag) for lag in RESIDUAL_LAGS]
    inputs = [(earlier(u, lag) - u) * weight(lag) for lag in INPUT_LAGS]
    return jnp.vstack([*residuals, *inputs])


def _correlations(sums: Sums, projected_squares: Float[Array, " candidates"]) -> Correlations:
    # A candidate that is a regressor already, as a delayed input may be, has nothing left to test.
    new = sums.candidate_squares > 1e-5 * projected_squares
    sizes = safe_sqrt(sums.residual_squares[:, None] * sums.candidate_squares)
    # Each sum is divided by its own spread, so that noise which varies in size raises no false alarm.
    score = new * safe_divide(sums.products, safe_sqrt(sums.squared_products))
    # Leaving out a regressor biases the others by its score, times the odds that they can stand in for it.
    odds = safe_divide(projected_squares, sums.candidate_squares)
    return Correlations(new * safe_divide(sums.products, sizes), score, jnp.abs(score) * safe_sqrt(odds))


def _shifted(
    data: WhitenedData,
    first: FirstRegression,
    tested: ResidualBasis,
    coefficients: Float[Array, "n d"],
    projection: Float[Array, "m d"],
    products: Float[Array, "n m"],
    squares: Float[Array, " m"],
) -> Bool[Array, " m"]:
    """Whether a correlation with each next input would mean that the input is logged a row late, and not feedback."""
    n, m = products.shape
    nominal = matmul(tested.whitener, data.nominal(coefficients))
    predictors, products = matmul(projection, data.basis.to_data_units), matmul(tested.whitener, products)

    # A controller cannot tell the residual from the predictable part of the state, so it reacts to both alike.
    def energy(gain: Float[Array, "m n"]) -> Array:
        return einsum("ki,ij,kj->k", gain, first.covariance[:n, :n], gain)

    as_to_residual = matmul(products.T, nominal[:, :n]) / jnp.maximum(data.basis.sizes.count, 1)
    reacts = energy(predictors[:, :n]) > energy(as_to_residual) / 4

    # A late input takes over a good share of B, with its sign. Feedback opposes B, or is slight beside it.
    next_effect = safe_divide(products, squares)
    whole_effect = nominal[:, n : n + m] - next_effect * diagonal(predictors[:, n : n + m])
    share = safe_divide(jnp.sum(next_effect * whole_effect, axis=0), jnp.sum(whole_effect**2, axis=0))
    return ~reacts & (share > 0.25) & (share < 2)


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


def _size_test(gram: Float[Array, "k k"], slopes: Float[Array, "2 n"]) -> tuple[Array, Array]:
    """Koenker's form of the Breusch-Pagan test: the count times the R² of a regression on the noise terms."""
    count, k = gram[0, 0], len(gram) - slopes.shape[1] - 1
    # Under skewed noise an error in A and B would shift the size too, so its mean slope is taken out first.
    size = jnp.append(-safe_divide(*slopes), 1)
    inverse, conditioning = invert_gram(gram[:k, :k])
    products_with_size = matmul(gram[:k, k:], size)
    mean = safe_divide(products_with_size[0], count)
    centred, variation = products_with_size - mean * gram[:k, 0], matmul(size, gram[k:, k:], size) - count * mean**2
    return count * safe_divide(matmul(centred, inverse, centred), variation), (conditioning.rank - 1).astype(jnp.int32)
