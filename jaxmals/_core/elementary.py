"""A logarithm and a cosine in plain arithmetic. In float64, XLA's own call a library once for each number on a CPU."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmals._core.backend import on_numpy, xp


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    terms = np.array(coefficients, x.dtype)
    total = lax.full_like(x, terms[-1])
    for term in terms[-2::-1]:
        total = lax.add(lax.mul(total, x), term)
    return total


def vector_log(x: Array) -> Array:
    """log x to rounding, for normal positive numbers. In float64 its derivative is zero."""
    if on_numpy() or x.dtype != np.float64:
        return xp.log(x)
    # x = mantissa · 2^exponent with the mantissa in [√½, √2), where the series of 2 artanh converges fast.
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(10)])


def cos_of_turns(turns: Array) -> Array:
    """cos(2π · turns) to rounding, as the Taylor series of a sine on [-π/2, π/2]."""
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)))
    terms = 11 if turns.dtype == np.float64 else 7
    return angle * _polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + 1) for k in range(terms)])
