"""What steps 3 and 4 of `fit` arrive at, in whitened coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmals._core.least_squares import Conditioning
from jaxmals.estimation.transitions.sandwich import Sandwich
from jaxmals.estimation.transitions.whitened import WhitenedData
from jaxmals.estimation.valid_noise import NoiseParameters, ReducedNoise


class Solution(NamedTuple):
    """`noise` is unconstrained, and `valid_noise` is the best that is positive semidefinite.

    `undetermined` is a change of the noise that the data cannot see, or zero.
    """

    coefficients: Float[Array, "n d"]
    noise: ReducedNoise
    valid_noise: NoiseParameters
    conditioning: Conditioning
    undetermined: ReducedNoise
    sandwich: Sandwich
    refinements: Int[Array, ""]
    last_step: Float[Array, ""]


def constant_noise(data: WhitenedData) -> NoiseParameters:
    """Where the search for valid noise starts. It stays there wherever the data cannot tell the difference."""
    n, dtype = len(data.colour), data.colour.dtype
    covariances = [jnp.zeros((n * cols, n * cols), dtype) for cols in data.columns]
    if data.unknowns.additive:
        covariances[-1] = jnp.eye(n, dtype=dtype)
    return NoiseParameters(jnp.zeros_like(data.direction_sizes), tuple(covariances))
