"""What steps 3 and 4 of `fit` arrive at: in whitened coordinates, and in the units of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmals import algebra
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.linalg import diagonal, outer, safe_sqrt
from jaxmals.estimation.results.entries import Parts
from jaxmals.estimation.transitions.first_regression import FirstRegression
from jaxmals.estimation.transitions.sandwich import Sandwich, Variances
from jaxmals.estimation.transitions.whitened import WhitenedData
from jaxmals.estimation.valid_noise import NoiseParameters, ReducedNoise, transformed_covariance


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


class Outcome(NamedTuple):
    """A solution with its spread. All but the `coefficients` is in the data's units.

    `noise` holds the variances and [reduced_A reduced_B half_vec(W)], and `undetermined` has a mask for each.
    """

    coefficients: Float[Array, "n d"]
    noise: tuple[Float[Array, " r"], Float[Array, "half_n p"]]
    valid_noise: NoiseParameters
    variances: Variances
    changes: Parts | None
    conditioning: Conditioning
    undetermined: tuple[Bool[Array, " r"], Bool[Array, "half_n p"]]
    refinements: Int[Array, ""]
    last_step: Float[Array, ""]


def outcome(data: WhitenedData, first: FirstRegression, solution: Solution) -> Outcome:
    variances, changes = solution.sandwich.spread(data)
    return Outcome(
        coefficients=solution.coefficients,
        noise=data.noise_in_data_units(solution.noise),
        valid_noise=_valid_in_data_units(data, solution.valid_noise),
        variances=variances,
        changes=changes,
        conditioning=solution.conditioning,
        undetermined=_undetermined(data, first, solution),
        refinements=solution.refinements,
        last_step=solution.last_step,
    )


def _valid_in_data_units(data: WhitenedData, valid: NoiseParameters) -> NoiseParameters:
    rights = [*data.features.whiteners, jnp.ones((1, 1), data.colour.dtype)]
    pairs = zip(valid.covariances, rights, strict=False)
    covariances = tuple(transformed_covariance(covariance, data.colour, right) for covariance, right in pairs)
    return NoiseParameters(valid.variances / data.direction_sizes**2, covariances)


def _undetermined(data: WhitenedData, first: FirstRegression, solution: Solution) -> tuple[Array, Array]:
    """Masks of the entries of which nothing is known, although they may not vary between samples."""
    n, dependent, scale = len(data.colour), first.conditioning.dependent, first.basis.sizes.scale
    additive_column = jnp.zeros(int(data.unknowns.additive), bool)
    sides = (slice(None, n), slice(n, None)) if data.unknowns.directions is None else ()
    of_dependent = [algebra.half_vec(dependent[side] | dependent[side, None]) for side in sides]

    # An entry is touched by the null vector if it then changes V by a noticeable part of the residuals' variance.
    typical = [algebra.half_vec(outer(scale[side], scale[side])) for side in sides]
    change = data.noise_in_data_units(solution.undetermined)[1] * jnp.concatenate([*typical, ~additive_column])
    noise = safe_sqrt(diagonal(data.residuals.covariance))
    touched = jnp.abs(change) > 1e-3 * algebra.half_vec(outer(noise, noise))[:, None]
    lost_rank = solution.conditioning.dependent.any()
    reduced = jnp.concatenate([*of_dependent, additive_column]) | (lost_rank & touched)
    return lost_rank & (solution.undetermined.variances != 0), reduced


def constant_noise(data: WhitenedData) -> NoiseParameters:
    """Where the search for valid noise starts. It stays there wherever the data cannot tell the difference."""
    n, dtype = len(data.colour), data.colour.dtype
    covariances = [jnp.zeros((n * cols, n * cols), dtype) for cols in data.columns]
    if data.unknowns.additive:
        covariances[-1] = jnp.eye(n, dtype=dtype)
    return NoiseParameters(jnp.zeros_like(data.direction_sizes), tuple(covariances))
