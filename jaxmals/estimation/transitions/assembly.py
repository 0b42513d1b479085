"""From the outcome of `fit` to an `Estimate` in the user's units."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.linalg import deviations_and_correlation, diagonal, safe_sqrt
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
from jaxmals.estimation.transitions.solution import Outcome
from jaxmals.estimation.transitions.units import Units
from jaxmals.estimation.transitions.whitened import WhitenedData
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.estimation.valid_noise import NoiseParameters


def assemble_estimate(
    data: WhitenedData,
    first: FirstRegression,
    solution: Outcome,
    units: Units,
    unknowns: Unknowns,
    figures: dict[str, Any],
) -> Estimate:
    """`unknowns` are in the user's units, and `figures` are the diagnostics that come from other steps."""
    sizes, entry_units = first.basis.sizes, units.of_entries(unknowns)
    variances, changes = solution.variances, solution.changes
    values = data.nominal(solution.coefficients), *solution.noise
    variance_errors, variance_correlation = deviations_and_correlation(variances.directions)
    errors = _nominal_errors(data, variances), variance_errors, safe_sqrt(variances.reduced)
    values, errors = _times(values, entry_units), _times(errors, entry_units)
    undetermined = _undetermined_nominal(first), *solution.undetermined

    # An entry whose unit is too small to represent would come out as an exact zero.
    representable = (
        jnp.concatenate([unit.ravel() for unit in entry_units]).min() > 1e4 * jnp.finfo(sizes.scale.dtype).tiny
    )
    everything = jnp.concatenate([part.ravel() for part in (*values, *errors, sizes.scale)])
    diagnostics = Diagnostics(
        n_transitions=sizes.count.astype(everything.dtype),
        finite=jnp.isfinite(everything).all() & representable,
        dynamics=first.conditioning if first.free is None else first.free.conditioning,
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
    valid_variances = solution.valid_noise.variances * entry_units[1]
    valid = assemble_system(estimate, valid_variances, _valid_covariances(solution.valid_noise, units, unknowns))
    return estimate.replace(_valid=valid)


def _times(parts: Parts, units: Parts) -> Parts:
    return jax.tree.map(jnp.multiply, parts, units)


def _nominal_errors(data: WhitenedData, variances: Variances) -> Float[Array, "n d"]:
    """The row of a state without noise has no sampling error, but is only known to rounding."""
    rounding = data.rounding[:, None] * safe_sqrt(jnp.sum(data.row_maps**2, axis=-2))
    return jnp.where(data.residuals.exact[:, None], rounding, safe_sqrt(variances.nominal))


def _coarse(data: WhitenedData, first: FirstRegression) -> Bool[Array, " n"]:
    """The states whose noise may be hidden by rounding, because their level takes up most of the digits."""
    hidden = diagonal(data.residuals.covariance) <= data.rounding**2
    return hidden & (data.rounding > 1e-3 * first.signal) & ~first.constant[: len(hidden)]


def _undetermined_nominal(first: FirstRegression) -> Bool[Array, "#n d"]:
    dependent = first.conditioning.dependent[None] if first.free is None else first.free.row_conditioning.dependent
    return jnp.pad(dependent, [(0, 0), (0, int(first.basis.sizes.additive))])


def _valid_covariances(valid: NoiseParameters, units: Units, unknowns: Unknowns) -> list[Array]:
    columns = [*(units if unknowns.directions is None else ()), jnp.ones_like(units.states[:1])]
    sizes = [algebra.vec(units.states[:, None] / unit) for unit in columns]
    return [covariance * size[:, None] * size for covariance, size in zip(valid.covariances, sizes, strict=False)]
