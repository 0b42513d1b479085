"""Tests of a model's standardised errors against earlier ones, and against the inputs at other times."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import at_once, xp
from jaxmals._core.blocks import padded_length
from jaxmals._core.least_squares import LEAST_NEW
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, safe_divide, safe_sqrt
from jaxmals._core.loops import in_turn
from jaxmals._core.records import Record
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance

# The lags at which residuals are compared with earlier ones, and with the inputs. Lag −1 is the next input.
RESIDUAL_LAGS = (1, 2, 3)
INPUT_LAGS = (-1, 1, 2, 3, 4, 5, 6, 7, 8)
NEXT_INPUT, LAST_INPUT = INPUT_LAGS.index(-1), INPUT_LAGS.index(1)

# With a million transitions even a harmless correlation is significant. It is worth telling if it moves the estimates
# by a standard error, or if it is large enough to change the standard errors themselves by a tenth.
_LEAST_BIAS, NOTICEABLE_CORRELATION = 1.0, 0.1
# A bias voids the estimate from this many standard errors on, if it also changes the dynamics by this share.
_BEYOND_ERROR_BARS, _SHIFT_THAT_MATTERS = 3, 0.05
# A lightly damped state changes much in each step, but its damping hangs on far less. So no step counts for more than
# this share of the state.
_LARGEST_STEP = 0.2
# Beyond this autocorrelation the sum over the lags is no longer known even roughly.
_MOST_PERSISTENCE = 0.9
# A dead time can be seen while this share of a trial is left for the response.
_LEFT_TO_RESPOND = 1 / 3
# An input repeats itself if its autocorrelation falls below the first size, and then returns beyond the second.
_UNLIKE, _ALIKE = 0.5, 0.9


class Correlations(Record):
    """The `correlation` of each state's residuals with some signals at some lags, beyond the model's regressors.

    `score` is standard normal if the model holds, and zero where there is nothing to test. `bias` is the shift of
    [A B] that the correlation implies, in standard errors. `shift` is the same as a share of the step that [A B]
    predicts. Both are None where they are not known.
    """

    correlation: Float[Array, "lag n signal"]
    score: Float[Array, "lag n signal"]
    bias: Float[Array, "lag n signal"] | None
    shift: Float[Array, "lag n signal"] | None = None

    @property
    @at_once()
    def pvalues(self) -> Float[Array, "lag n signal"]:
        """The chance of each score, corrected for the number of tests (Bonferroni)."""
        tests = xp.sum(self.score != 0, axis=(-3, -2, -1), keepdims=True, dtype=self.score.dtype)
        return chance(xp.abs(self.score), tests)

    @property
    def significant(self) -> Bool[Array, "lag n signal"]:
        return self.pvalues < SIGNIFICANCE

    @property
    def coloured(self) -> Bool[Array, "lag n signal"]:
        """Which correlations are significant, and are not known to be harmless."""
        if self.bias is None:
            return self.significant
        return self.significant & ~((self.bias < _LEAST_BIAS) & (xp.abs(self.correlation) <= NOTICEABLE_CORRELATION))

    @property
    def moves_estimate(self) -> Bool[Array, "lag n signal"]:
        """Which correlations move [A B] by more than its error bars allow, and by enough to matter."""
        assert self.bias is not None
        assert self.shift is not None
        return self.significant & (self.bias > _BEYOND_ERROR_BARS) & (self.shift > _SHIFT_THAT_MATTERS)

    def strongest(self, eligible: Bool[Any, "lag n signal"]) -> tuple[int, ...] | None:
        """Give the place (lag, state, signal) of the largest eligible correlation, if there is any."""
        if not np.any(eligible):
            return None
        sizes = np.where(eligible, np.abs(self.correlation), -1)
        return tuple(map(int, np.unravel_index(sizes.argmax(), sizes.shape)))


class CandidateSums(NamedTuple):
    """Of the residuals e, and of what the regressors leave of each candidate c: Σ c², Σ c e, Σ c² e² and Σ e².

    The candidates are the residuals at `RESIDUAL_LAGS`, and then the inputs at `INPUT_LAGS`.
    """

    candidate_squares: Float[Array, " candidate"]
    products: Float[Array, "candidate n"]
    squared_products: Float[Array, "candidate n"]
    residual_squares: Float[Array, " n"]

    def correlations(
        self,
        projected_squares: Float[Array, " candidate"],
        slopes: Float[Array, "candidate n+m"],
        nominal: Float[Array, "n n+m"],
        covariance: Float[Array, "n+m n+m"],
    ) -> tuple[Correlations, Correlations]:
        """Give the correlations with past residuals, and those with other inputs.

        The regressors have this `covariance`, and [A B] is `nominal`. They explain the `projected_squares` of each
        candidate, by these `slopes`.
        """
        n, m = len(nominal), len(covariance) - len(nominal)
        # A candidate that is a regressor already, as a delayed input may be, has nothing left to test.
        new = self.candidate_squares > LEAST_NEW * projected_squares
        sizes = safe_sqrt(self.residual_squares[:, None] * self.candidate_squares)
        # Each sum is divided by its own spread, so that noise which varies in size raises no false alarm.
        score = new * safe_divide(self.products, safe_sqrt(self.squared_products)).T
        # Leaving out a regressor biases the others by its score, times the odds that they can stand in for it.
        bias = xp.abs(score) * safe_sqrt(safe_divide(projected_squares, self.candidate_squares))

        def size(rows: Array, side: slice) -> Array:
            return safe_sqrt(xp.sum(matmul(rows[:, side], covariance[side, side]) * rows[:, side], axis=1))

        on_A, on_B = np.s_[:n], np.s_[n:]
        steps = size(nominal - xp.eye(n, n + m, dtype=nominal.dtype), on_A)
        steps = xp.minimum(steps, _LARGEST_STEP * safe_sqrt(diagonal(covariance)[:n]))[:, None]
        driven = xp.maximum(steps, size(nominal, on_B)[:, None])
        shares = xp.maximum(safe_divide(size(slopes, on_A), steps), safe_divide(size(slopes, on_B), driven))
        shift = new * shares * xp.abs(safe_divide(self.products.T, self.candidate_squares))

        correlation, past = new * safe_divide(self.products.T, sizes), len(RESIDUAL_LAGS) * n
        # Residuals that persist have their effect again at each further lag, as a geometric series.
        persistence = xp.clip(diagonal(correlation[:, :n]), 0, _MOST_PERSISTENCE)[:, None]
        repeats = xp.where(np.arange(len(new)) < past, 1 / (1 - persistence), 1)
        every = Correlations(correlation, score, bias * repeats, shift * repeats)
        return (
            jax.tree.map(lambda a: a[:, :past].reshape(n, len(RESIDUAL_LAGS), n).swapaxes(0, 1), every),
            jax.tree.map(lambda a: a[:, past:].reshape(n, len(INPUT_LAGS), m).swapaxes(0, 1), every),
        )


class LagSums(NamedTuple):
    """Of the errors e and a signal s: Σ e s, Σ e² s², Σ s² where e is measured, and Σ e². Those of blocks add up."""

    products: Float[Array, "lag p k"]
    squared_products: Float[Array, "lag p k"]
    signal_squares: Float[Array, "lag p k"]
    squares: Float[Array, "lag p 1"]

    @property
    def correlations(self) -> Correlations:
        """Each sum is scored by its own spread, so that noise which varies in size raises no false alarm."""
        correlation = safe_divide(self.products, safe_sqrt(self.signal_squares * self.squares))
        return Correlations(correlation, safe_divide(self.products, safe_sqrt(self.squared_products)), None)


def lag_sums(
    surprises: Float[Array, "time p lanes"],
    measured: Bool[Array, "time p lanes"],
    inputs: Float[Array, "time m lanes"],
    goes_on: Bool[Array, "time lanes"],
) -> dict[str, LagSums]:
    """A surprise belongs to the step from the row before, and is zero unless `measured`."""
    times, squares = xp.arange(len(surprises))[:, None, None], surprises**2

    def earlier(series: Array, lag: Any) -> Array:
        return xp.where(times >= lag, xp.roll(series, lag, axis=0), 0)

    def against(signal: Array) -> LagSums:
        pairs = (surprises, signal), (squares, signal**2), (measured.astype(signal.dtype), signal**2)
        products, squared_products, signal_squares = (einsum("til,tkl->ik", *pair) for pair in pairs)
        return LagSums(products, squared_products, signal_squares, squares.sum((0, 2))[:, None])

    def against_input(lag: Array) -> LagSums:
        # As in `fit`, another input enters as its difference from the one that drives the step.
        known = (times > xp.maximum(lag, 0)) & (goes_on[:, None] | (lag > 0))
        return against((earlier(inputs, 1 + lag) - earlier(inputs, 1)) * known)

    return {
        "past_residuals": in_turn(lambda lag: against(earlier(surprises, lag)), xp.array(RESIDUAL_LAGS)),
        "other_inputs": in_turn(against_input, xp.array(INPUT_LAGS)),
    }


def longest_visible_delay(rows: int) -> int:
    return int(rows * (1 - _LEFT_TO_RESPOND))


def at_all_lags(
    errors: Float[Array, "time p lanes"], inputs: Float[Array, "time m lanes"], driving: Bool[Array, "time lanes"]
) -> tuple[Correlations, Float[Array, "lag p m"]]:
    """Hold errors against the inputs 0, 1, … rows before, as far as a trial can show. Also give the slopes.

    Each input enters as what its last value leaves unexplained, so that a smooth one has a sharp peak too.
    """
    rows, known = len(errors), driving[:, None] & (xp.arange(len(errors)) > 0)[:, None, None]
    now, before = inputs * known, xp.roll(inputs, 1, axis=0) * known
    news = now - safe_divide(xp.sum(now * before, (0, 2)), xp.sum(before**2, (0, 2)))[:, None] * before
    length = padded_length(2 * rows)

    def lagged_sums(a: Array, b: Array) -> Float[Array, "lag p m"]:
        spectra = einsum("fpl,fml->fpm", xp.fft.rfft(a, length, axis=0), xp.fft.rfft(b, length, axis=0).conj())
        return xp.fft.irfft(spectra, length, axis=0)[: longest_visible_delay(rows) + 2]

    products, squared_products = lagged_sums(errors, news), lagged_sums(errors**2, news**2)
    # The transform leaves its rounding error at the lags that have no products.
    squared_products = xp.maximum(squared_products, eps(errors) ** 0.5 * squared_products.max(0))
    of_news, of_errors = xp.sum(news**2, (0, 2)), xp.sum(errors**2, (0, 2))[:, None]
    correlation = safe_divide(products, safe_sqrt(of_news * of_errors))
    score = safe_divide(products, safe_sqrt(squared_products))
    return Correlations(correlation, score, None), safe_divide(products, of_news)


def repetitions(
    inputs: Float[np.ndarray, "time m lanes"], driving: Bool[np.ndarray, "time lanes"]
) -> Int[np.ndarray, " m"]:
    """Give the steps after which each input repeats itself or its negative, or zero. This runs on the host only."""
    live = np.asarray(driving, float)[:, None]
    centred = live * (inputs - np.sum(live * inputs, (0, 2), keepdims=True) / max(live.sum(), 1))

    def lagged_sums(series: np.ndarray) -> Float[np.ndarray, "lag m"]:
        length = padded_length(2 * len(series))
        spectra = np.abs(np.fft.rfft(series, length, axis=0)) ** 2
        # It takes three stretches to tell a repetition from a step up and a step down.
        return np.fft.irfft(spectra.sum(2), length, axis=0)[: int(live.any((1, 2)).sum()) // 3 + 1]

    covariances = lagged_sums(centred) / np.maximum(lagged_sums(live), 1)
    likeness = np.abs(covariances) / np.where(covariances[0] > 0, covariances[0], np.inf)
    has_changed = np.minimum.accumulate(likeness, axis=0) < _UNLIKE
    peaks = has_changed & (likeness > _ALIKE) & (likeness >= np.roll(likeness, -1, axis=0))
    return peaks.argmax(0)
