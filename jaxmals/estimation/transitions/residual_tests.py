"""The tests of step 5: do the residuals depend on the past or on other inputs, and does their size on (x, u)?"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import traced_once, xp
from jaxmals._core.blocks import materialise_large
from jaxmals._core.least_squares import LEAST_NEW, gram_inverse, invert_gram
from jaxmals._core.linalg import diagonal, einsum, matmul, safe_divide, safe_sqrt
from jaxmals.estimation.checks.differing_rollouts import GroupSums
from jaxmals.estimation.checks.heavy_tails import HeavyTails
from jaxmals.estimation.checks.input_timing import takes_over
from jaxmals.estimation.checks.known_entries import contradicts
from jaxmals.estimation.checks.whiteness import not_white
from jaxmals.estimation.core.lag_tests import INPUT_LAGS, RESIDUAL_LAGS, CandidateSums
from jaxmals.estimation.core.outliers import Outliers
from jaxmals.estimation.core.significance import NEGLIGIBLE_NOISE
from jaxmals.estimation.transitions import dependence_tests
from jaxmals.estimation.transitions.known_entries import FreeEntries
from jaxmals.estimation.transitions.residual_basis import ResidualBasis
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData

# An input is under feedback if it follows the state at least half as strongly as it follows the residual.
_LEAST_REACTION = 0.5
# In standard deviations. A residual counts in proportion up to about this size, and no further.
_SATURATION = 4


class _TestSums(NamedTuple):
    """Over all transitions, with each candidate less its projection on the regressors."""

    candidates: CandidateSums
    size_gram: Float[Array, "k k"]
    size_slopes: Float[Array, "2 n"]
    by_rollout: GroupSums | None


def residual_tests(
    data: WhitenedData, coefficients: Float[Array, "n d"], variances: Float[Array, " r"], outliers: Outliers
) -> dict[str, Any]:
    """The fields of `Diagnostics` that hold the tests."""
    return _residual_tests(*stop_gradient((data, coefficients, variances)), outliers)


@traced_once
def _residual_tests(
    data: WhitenedData, coefficients: Float[Array, "n d"], variances: Float[Array, " r"], outliers: Outliers
) -> dict[str, Any]:
    n, m, signal = len(coefficients), data.table.n_inputs, data.first.signal
    tested = ResidualBasis.of(data.residuals.covariance, data.rounding + NEGLIGIBLE_NOISE * signal, signal)
    past, lengths = len(RESIDUAL_LAGS) * n, data.table.lengths
    width = 4 * (past + len(INPUT_LAGS) * m + len(data.features.mean) + len(data.directions))

    def residuals(block: WhitenedBlock) -> Float[Array, "n batch"]:
        return matmul(data.colour, block.residuals(coefficients)) * ~tested.exact[:, None]

    # Only what the regressors do not explain of a candidate can show a fault.
    on_regressors = data.sum(lambda block: matmul(_candidates(block, residuals(block)), block.regressors.T), width)
    projection = matmul(on_regressors, data.inverse_gram)

    def term(block: WhitenedBlock) -> _TestSums:
        e = residuals(block)
        new = materialise_large(_candidates(block, e) - matmul(projection, block.regressors))
        # A CPU copies the right factor of a product into another layout, so the many candidates stand on the left.
        of_candidates = xp.sum(new**2, axis=1), matmul(new, e.T), matmul(new**2, e.T**2)
        size_sums = _size_sums(data, block, matmul(tested.whitener, e))
        by_rollout = dependence_tests.group_sums(data.table, lengths, block, e)
        return _TestSums(CandidateSums(*of_candidates, xp.sum(e**2, axis=1)), *size_sums, by_rollout)

    sums = data.sum(term, width)
    candidates, channels = sums.candidates, np.s_[:, : n + m]
    past_residuals, other_inputs = candidates.correlations(
        data.basis.sizes.count * xp.sum(projection**2, axis=1),
        matmul(projection, data.basis.to_data_units)[channels],
        data.nominal(coefficients)[channels],
        data.first.covariance,
    )
    statistic, dof = _size_test(sums.size_gram[:-n, :-n], sums.size_slopes)
    following = slice(past, past + m)
    next_inputs = projection[following], candidates.products[following].T, candidates.candidate_squares[following]
    tests: dict[str, Any] = {
        "past_residuals": past_residuals,
        "other_inputs": other_inputs,
        "_figures": HeavyTails.keeping(HeavyTails.Figures(_kurtosis(sums.size_gram, n))),
        "feedback": ~_shifted(data, tested, coefficients, *next_inputs),
        "noiseless": tested.exact,
        "known_scores": None if data.free is None else _known_scores(data, data.free, coefficients, tested.exact),
        "multiplicative_statistic": statistic,
        "multiplicative_dof": xp.where(tested.exact.all(), 0, dof),
    }
    flawed = not_white(tests["past_residuals"], tests["other_inputs"], tests["feedback"])
    flawed = flawed | contradicts(tests["known_scores"]) | outliers.kept
    between = dependence_tests.between_rollouts(data.table, lengths, sums.by_rollout, flawed)
    flawed = flawed if between is None else flawed | between.differ
    cross = dependence_tests.cross_terms(data, coefficients, variances, residuals, flawed)
    return tests | {"outliers": outliers, "between_rollouts": between, "cross_terms": cross}


def _known_scores(
    data: WhitenedData, free: FreeEntries, coefficients: Float[Array, "n d"], exact: Bool[Array, " n"]
) -> Float[Array, "n n+m"]:
    """A score for each known entry: standard normal if it is right, and zero if untestable. NaN at the others."""
    # For each row, what its free regressors cannot explain of each channel.
    left_out = free.colour - matmul(free.colour, free.projectors)
    new = xp.sum(left_out**2, axis=2) > LEAST_NEW * xp.sum(free.colour**2, axis=1)

    def term(block: WhitenedBlock) -> tuple[Array, Array]:
        products = matmul(data.colour, block.residuals(coefficients))[:, None] * matmul(left_out, block.regressors)
        return products.sum(2), xp.sum(products**2, axis=2)

    products, squares = data.sum(term, 2 * coefficients.size)
    scores = (new & ~exact[:, None]) * safe_divide(products, safe_sqrt(squares))
    assert data.unknowns.known is not None
    return xp.where(xp.isnan(data.unknowns.known), xp.nan, scores)


@traced_once
def _candidates(block: WhitenedBlock, e: Float[Array, "n batch"]) -> Float[Array, "candidates batch"]:
    """Past residuals, then inputs at other times. They are zero where a trial's end or a gap lies in between.

    An input enters as its difference from the present one, so that such a zero is no jump in a smooth signal.
    """
    longest, size = max(INPUT_LAGS), len(block.root)

    def earlier(series: Array, lag: int) -> Array:
        padded = xp.pad(series, [(0, 0)] * (series.ndim - 1) + [(longest, 1)])
        return padded[..., longest - lag : longest - lag + size]

    live, u = block.source.live, block.source.u
    joined = {-1: live & earlier(live, -1), 0: live}
    for lag in range(1, longest + 1):
        joined[lag] = joined[lag - 1] & earlier(live, lag)

    def weight(lag: int) -> Array:
        # The smaller weight bounds a past value's size. The next weight would depend on this residual.
        return joined[lag] * (block.root if lag < 0 else xp.minimum(block.root, earlier(block.root, lag)))

    weights = {lag: weight(lag) for lag in sorted({*RESIDUAL_LAGS, *INPUT_LAGS})}
    weights, unweighted, u = materialise_large((weights, safe_divide(e, block.root), u))
    residuals = [earlier(unweighted, lag) * weights[lag] for lag in RESIDUAL_LAGS]
    inputs = [(earlier(u, lag) - u) * weights[lag] for lag in INPUT_LAGS]
    return xp.vstack([*residuals, *inputs])


def _shifted(
    data: WhitenedData,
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
        return einsum("ki,ij,kj->k", gain, data.first.covariance[:n, :n], gain)

    as_to_residual = matmul(products.T, nominal[:, :n]) / data.count
    reacts = energy(predictors[:, :n]) > _LEAST_REACTION**2 * energy(as_to_residual)

    next_effect = safe_divide(products, squares)
    whole_effect = nominal[:, n : n + m] - next_effect * diagonal(predictors[:, n : n + m])
    share = safe_divide(xp.sum(next_effect * whole_effect, axis=0), xp.sum(whole_effect**2, axis=0))
    return ~reacts & takes_over(share)


def _size_sums(
    data: WhitenedData, block: WhitenedBlock, e: Float[Array, "n batch"]
) -> tuple[Float[Array, "k k"], Float[Array, "2 n"]]:
    """The Gram matrix of (1, noise terms, residual, its size, its squares), and the slopes of the third and fourth.

    The size is a logarithm and the residual is bounded, so that heavy tails do their test no harm.
    """
    weight, additive = block.root**2, data.unknowns.additive
    terms = xp.vstack([block.images.squares(), block.features[: len(block.features) - additive]])
    bounded = terms if additive else terms / (1 + weight * data.basis.mean_weight)
    residual = safe_divide(e, block.root)
    square = xp.mean(residual**2, axis=0)
    squashed = xp.tanh(residual / _SATURATION)
    columns = xp.vstack([weight > 0, bounded, squashed, xp.log1p(square), e**2])
    slopes = xp.stack([2 / len(e) * residual / (1 + square), (weight > 0) * (1 - squashed**2) / _SATURATION])
    return matmul(columns, columns.T), slopes.sum(-1)


def _size_test(gram: Float[Array, "k k"], slopes: Float[Array, "2 n"]) -> tuple[Array, Array]:
    """Koenker's form of the Breusch-Pagan test: the count times the R² of a regression on the noise terms."""
    count, k = gram[0, 0], len(gram) - slopes.shape[1] - 1
    # Under skewed noise an error in A and B would shift the size too, so its mean slope is taken out first.
    size = xp.pad(-safe_divide(*slopes), (0, 1), constant_values=1)
    inverse, conditioning = invert_gram(gram[:k, :k])
    products_with_size = matmul(gram[:k, k:], size)
    mean = safe_divide(products_with_size[0], count)
    centred, variation = products_with_size - mean * gram[:k, 0], matmul(size, gram[k:, k:], size) - count * mean**2
    return count * safe_divide(matmul(centred, inverse, centred), variation), (conditioning.rank - 1).astype(xp.int32)


def _kurtosis(gram: Float[Array, "k k"], n: int) -> Float[Array, ""]:
    """Give the largest among the states, from how far the squared residuals stray from their regression."""
    k = len(gram) - 2 * n - 1
    with_terms = gram[-n:, :k]
    explained = xp.sum(matmul(with_terms, gram_inverse(gram[:k, :k])) * with_terms, axis=1)
    return safe_divide(diagonal(gram)[-n:], explained).max()
