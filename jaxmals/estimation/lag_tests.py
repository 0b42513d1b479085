"""Tests of a model's standardised errors against earlier ones, and against the inputs at other times."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals._core.linalg import einsum, safe_divide, safe_sqrt
from jaxmals.estimation.results.diagnostics import INPUT_LAGS, RESIDUAL_LAGS, Correlations


def lag_tests(
    surprises: Float[Array, "time p lanes"],
    measured: Bool[Array, "time p lanes"],
    inputs: Float[Array, "time m lanes"],
    goes_on: Bool[Array, "time lanes"],
) -> dict[str, Correlations]:
    """A surprise belongs to the step from the row before, and is zero unless `measured`."""
    times = jnp.arange(len(surprises))[:, None, None]

    def earlier(series: Array, lag: int) -> Array:
        return jnp.where(times >= lag, jnp.roll(series, lag, axis=0), 0)

    # As in `fit`, the other inputs enter as differences from the one that drives the step.
    others = [
        (earlier(inputs, 1 + lag) - earlier(inputs, 1)) * (times > max(lag, 0)) * (goes_on[:, None] | (lag > 0))
        for lag in INPUT_LAGS
    ]
    past = [earlier(surprises, lag) for lag in RESIDUAL_LAGS]
    return {
        "past_residuals": _correlations(surprises, measured, jnp.stack(past)),
        "other_inputs": _correlations(surprises, measured, jnp.stack(others)),
    }


def _correlations(
    surprises: Float[Array, "time p lanes"],
    measured: Bool[Array, "time p lanes"],
    signals: Float[Array, "lag time k lanes"],
) -> Correlations:
    def total(a: Array, b: Array) -> Array:
        return einsum("til,gtkl->gik", a, b)

    products, sizes = total(surprises, signals), total(measured.astype(signals.dtype), signals**2)
    correlation = safe_divide(products, safe_sqrt(sizes * jnp.sum(surprises**2, axis=(0, 2))[:, None]))
    return Correlations(correlation, safe_divide(products, safe_sqrt(total(surprises**2, signals**2))), None)
