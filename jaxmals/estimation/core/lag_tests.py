"""Tests of a model's standardised errors against earlier ones, and against the inputs at other times."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import einsum, safe_divide, safe_sqrt
from jaxmals._core.loops import in_turn
from jaxmals.estimation.core.diagnostics import INPUT_LAGS, RESIDUAL_LAGS, Correlations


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
