"""The checks of `fit_outputs`: on the inputs, and on the innovations."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals._core.descent import Vector
from jaxmals._core.least_squares import Conditioning, gram_conditioning
from jaxmals._core.linalg import deviations_and_correlation, einsum, safe_divide, safe_sqrt
from jaxmals.estimation.outputs.parameters import Givens, Structure, model_of, plain
from jaxmals.estimation.results.diagnostics import INPUT_LAGS, RESIDUAL_LAGS, Correlations
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Row


@jax.jit
def input_conditioning(blocks: tuple[Row, ...]) -> Conditioning:
    gram = sum(
        einsum("til,tjl->ij", block.inputs * kalman.more_to_come(block)[:, None], block.inputs) for block in blocks
    )
    return gram_conditioning(deviations_and_correlation(jnp.asarray(gram))[1])


@functools.partial(jax.jit, static_argnames="structure")
def innovation_tests(
    structure: Structure, point: Vector, givens: Givens, block: Row
) -> tuple[Correlations, Correlations]:
    """The standardised innovations against earlier ones, and against the inputs at other times."""
    found = kalman.innovations_of(model_of(structure, plain(structure, point, givens), givens).shared(), block)
    surprises, times = found.errors * jax.lax.rsqrt(found.variances), jnp.arange(len(block.outputs))[:, None, None]

    def earlier(series: Array, lag: int) -> Array:
        return jnp.where(times >= lag, jnp.roll(series, lag, axis=0), 0)

    # An innovation belongs to the step from the row before. As in `fit`, the other inputs enter as differences.
    driving, goes_on = earlier(block.inputs, 1), kalman.more_to_come(block)[:, None]
    others = [
        (earlier(block.inputs, 1 + lag) - driving) * (times > max(lag, 0)) * (goes_on | (lag > 0)) for lag in INPUT_LAGS
    ]
    past = [earlier(surprises, lag) for lag in RESIDUAL_LAGS]
    return _correlations(surprises, block.measured, jnp.stack(past)), _correlations(
        surprises, block.measured, jnp.stack(others)
    )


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
