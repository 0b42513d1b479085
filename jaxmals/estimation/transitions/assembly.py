"""From the whitened solution of `fit` to an `Estimate` in the data's units."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.linalg import deviations_and_correlation, diagonal, outer, safe_sqrt
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.entries import (
    Deviations,
    Parts,
    StandardErrors,
    confounded_terms,
    entry_fields,
    unbounded,
)
from jaxmals.estimation.results.estimate import Estimate, assemble_system
from jaxmals.estimation.transitions.first_regression import FirstRegression
from jaxmals.estimation.transitions.sandwich import Variances
from jaxmals.estimation.transitions.solution import Solution
from jaxmals.estimation.transitions.units import Units
from jaxmals.estimation.transitions.whitened import WhitenedData
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.estimation.valid_noise import NoiseParameters, transformed_covariance


def assemble_estimate(
    data: WhitenedData,
    first: FirstRegression,
    solution: Solution,
    variances: Variances,
    changes: Parts | None,
    units: Units,
    unknowns: Unknowns,
    figures: dict[str, Any],
) -> Estimate:
    """`unknowns` are in the user's units, and `figures` are the diagnostics that come from other steps."""
    sizes, entry_units = first.basis.sizes, units.of_entries(unknowns)
    noise_variances, reduced = data.noise_in_data_units(solution.noise)
    values = data.nominal(solution.coefficients), noise_variances, reduced
    variance_errors, variance_correlation = deviations_and_correlation(variances.directions)
    errors = _nominal_errors(data, variances), variance_errors, safe_sqrt(variances.reduced)
    values, errors = _times(values, entry_units), _times(errors, entry_units)
    undetermined = _undetermined(data, first, solution)

    # An entry whose unit is too small to represent would come out as an exact zero.
    representable = (
        jnp.concatenate([unit.ravel() for unit in entry_units]).min() > 1e4 * jnp.finfo(sizes.scale.dtype).tiny
    )
    everything = jnp.concatenate([part.ravel() for part in (*values, *errors, sizes.scale)])
    diagnostics = Diagnostics(
        n_transitions=sizes.count.astype(everything.dtype),
        finite=jnp.isfinite(everything).all() & representable,
        dynamics=first.conditioning,
        noise=solution.conditioning,
        confounded=confounded_terms(*undetermined[1:], unknowns.directions, unknowns.additive),
        constant=first.constant,
        constant_size=first.constant_size,
        coarse=_coarse(data, first),
        scale=sizes.scale * jnp.concatenate(units),
        refinements=solution.refinements,
        last_step=solution.last_step,
        **figures,
    )
    stderr = StandardErrors(
        **entry_fields(*unbounded(errors, undetermined), unknowns.directions, unknowns.additive),
        _variance_correlation=variance_correlation,
    )
    estimate = Estimate(
        **entry_fields(*values, unknowns.directions, unknowns.additive),
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=stderr,
        _deviations=None if changes is None else Deviations.of(_times(changes, entry_units), unknowns),
        method="fit",
    )
    valid_variances = solution.valid_noise.variances / data.direction_sizes**2 * entry_units[1]
    valid = assemble_system(estimate, valid_variances, _valid_covariances(data, solution.valid_noise, units))
    return estimate.replace(_valid=valid)


def _times(parts: Parts, units: Parts) -> Parts:
    return jax.tree.map(jnp.multiply, parts, units)


def _nominal_errors(data: WhitenedData, variances: Variances) -> Float[Array, "n d"]:
    """The row of a state without noise has no sampling error, but is only known to rounding."""
    rounding = data.rounding[:, None] * safe_sqrt(jnp.sum(data.basis.to_data_units**2, axis=0))
    return jnp.where(data.residuals.exact[:, None], rounding, safe_sqrt(variances.nominal))


def _coarse(data: WhitenedData, first: FirstRegression) -> Bool[Array, " n"]:
    """The states whose noise may be hidden by rounding, because their level takes up most of the digits."""
    hidden = diagonal(data.residuals.covariance) <= data.rounding**2
    return hidden & (data.rounding > 1e-3 * first.signal) & ~first.constant[: len(hidden)]


def _undetermined(data: WhitenedData, first: FirstRegression, solution: Solution) -> Parts:
    """Masks of the entries of which nothing is known, although they may not vary between samples."""
    n, dependent, scale = len(data.colour), first.conditioning.dependent, first.basis.sizes.scale
    additive_column = jnp.zeros(int(data.unknowns.additive), bool)
    sides = (slice(None, n), slice(n, None)) if data.unknowns.directions is None else ()
    nominal = jnp.append(dependent, additive_column)[None]
    of_dependent = [algebra.half_vec(dependent[side] | dependent[side, None]) for side in sides]

    # An entry is touched by the null vector if it then changes V by a noticeable part of the residuals' variance.
    typical = [algebra.half_vec(outer(scale[side], scale[side])) for side in sides]
    change = data.noise_in_data_units(solution.undetermined)[1] * jnp.concatenate([*typical, ~additive_column])
    noise = safe_sqrt(diagonal(data.residuals.covariance))
    touched = jnp.abs(change) > 1e-3 * algebra.half_vec(outer(noise, noise))[:, None]
    lost_rank = solution.conditioning.dependent.any()
    reduced = jnp.concatenate([*of_dependent, additive_column]) | (lost_rank & touched)
    return nominal, lost_rank & (solution.undetermined.variances != 0), reduced


def _valid_covariances(data: WhitenedData, valid: NoiseParameters, units: Units) -> list[Array]:
    left = units.states[:, None] * data.colour
    rights = [whitener / unit for whitener, unit in zip(data.features.whiteners, units, strict=False)]
    pairs = zip(valid.covariances, [*rights, jnp.ones((1, 1), left.dtype)], strict=False)
    return [transformed_covariance(covariance, left, right) for covariance, right in pairs]
