"""Rough states from regressions on windows of the past, from which `starts` makes its first models."""

from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, nonzero
from jaxmals._core.loops import in_turn, when
from jaxmals.filtering.kalman import Row
from jaxmals.filtering.signals import held

Series = Float[Array, "time k lanes"]

# Gaps are filled from so many lags of the inputs. An input that moves by less than this variance says nothing of them.
_LONGEST_RESPONSE, _FAINT_INPUT = 32, 1e-3
# Finer differences between lagged samples than this say nothing that a start needs.
_LEAST_RIDGE = 1e-8


def within_trials(live: Bool[Array, "time lanes"]) -> Bool[Array, "time lanes"]:
    """Mark the rows from a trial's first measurement to its last."""
    return (xp.cumsum(live, axis=0) > 0) & (xp.cumsum(live[::-1], axis=0)[::-1] > 0)


def filled_outputs(block: Row) -> Series:
    """Let the outputs go on through each gap as a regression on the inputs' past has them move.

    If they were only held, a sensor that is read every fifth step would hide all that is faster.
    """
    times, lags = xp.arange(len(block.outputs))[:, None], xp.arange(min(_LONGEST_RESPONSE, len(block.outputs) // 3) + 1)
    past = collapse(block.inputs[xp.maximum(times - lags, 0)], 1, 3)

    def channel(given: tuple[Float[Array, "time lanes"], Bool[Array, "time lanes"]]) -> Float[Array, "time lanes"]:
        output, measured = given
        both = xp.concatenate([output[:, None], past], axis=1)
        last, _ = held(xp.where(measured[:, None], both, xp.nan))
        # The changes from one measurement to the next are free of the level, and of any slow drift.
        changes, weights = last[1:] - last[:-1], measured[1:].astype(output.dtype)
        sums = mean_products(changes, changes, weights)
        response = xp.linalg.solve(sums[1:, 1:] + _FAINT_INPUT * xp.eye(len(sums) - 1, dtype=sums.dtype), sums[1:, 0])
        return last[:, 0] + einsum("k,tkl->tl", response, past - last[:, 1:])

    def by_regression() -> Series:
        return in_turn(channel, (block.outputs.swapaxes(0, 1), block.measured.swapaxes(0, 1))).swapaxes(0, 1)

    gaps = ~block.measured & within_trials(block.measured.any(1))[:, None]
    return when(gaps.any(), by_regression, lambda: held(xp.where(block.measured, block.outputs, xp.nan))[0])


def predictive_states(
    n: int, outputs: Series, inputs: Series, spanned: Bool[Array, "time lanes"], window: Array, longest: int
) -> tuple[Series, Bool[Array, "time lanes"]]:
    """Find the n combinations of a window of the past that best predict the next one (Larimore's canonical variates).

    The second result marks the rows that have a whole window before them.
    """
    times, lags = xp.arange(len(outputs))[:, None], xp.arange(longest)

    def windowed(series: Series, steps: Array) -> Series:
        # The lags beyond the window all read a last row of zeros.
        rows = xp.where(lags < window, xp.clip(times + steps, 0, len(series) - 1), len(series))
        return collapse(xp.pad(series, [(0, 1), (0, 0), (0, 0)])[rows], 1, 3)

    past = windowed(xp.concatenate([outputs, inputs], axis=1), -1 - lags)
    future, future_inputs = windowed(outputs, lags), windowed(inputs, lags)
    ends = xp.max(xp.where(spanned, times, -1), axis=0)
    known = (times >= window + xp.argmax(spanned, axis=0)) & (times <= ends)
    everything = xp.concatenate([future_inputs, past, future], axis=1)
    covariance = ridged(
        mean_products(everything, everything, (known & (times + window <= ends + 1)).astype(past.dtype))
    )

    # In the Cholesky factor, the future inputs are already taken out of the past and of the future.
    factor, skipped = xp.linalg.cholesky(covariance), future_inputs.shape[1]
    of_past, of_future = slice(skipped, skipped + past.shape[1]), slice(skipped + past.shape[1], None)
    predicted = xp.linalg.solve(factor[of_future, of_future], factor[of_future, of_past])
    directions = xp.linalg.svd(predicted, full_matrices=False)[2][:n]
    states = einsum("ji,tjl->til", xp.linalg.solve(factor[of_past, of_past].T, directions.T), past)
    spread = xp.linalg.cholesky(ridged(mean_products(states, states, known.astype(past.dtype))))
    return einsum("ij,tjl->til", xp.linalg.inv(spread), states), known


def mean_products(a: Series, b: Series, weights: Float[Array, "time lanes"]) -> Array:
    """Average a bᵀ over the rows whose weight is one."""
    kept = collapse((a * weights[:, None]).mT, 0, 2)
    return matmul(kept.T, kept if b is a else collapse(b.mT, 0, 2)) / nonzero(weights.sum())


def ridged(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Make a covariance of scaled data definite. Smooth inputs leave the lagged samples all but collinear."""
    return covariance + max(256 * eps(covariance), _LEAST_RIDGE) * xp.diag(1 + diagonal(covariance))


def rough_solution(matrix: Float[Array, "rows n"], right: Float[Array, " rows"]) -> Float[Array, " n"]:
    return xp.linalg.solve(ridged(matmul(matrix.T, matrix)), matmul(matrix.T, right))
