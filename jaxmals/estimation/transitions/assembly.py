"""From the result of `fit`'s weights to an `Estimate` in the user's units."""

from typing import Any

import jax
from jaxtyping import Array, Bool

from jaxmals import algebra
from jaxmals._core.backend import xp
from jaxmals._core.linalg import diagonal, outer, safe_sqrt
from jaxmals._core.precision import stored_type
from jaxmals._core.records import all_finite
from jaxmals.estimation.core.entries import confounded_terms
from jaxmals.estimation.core.scaling import Units
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.core.valid_noise import NoiseParameters
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.estimate import Estimate, assemble_estimate
from jaxmals.estimation.transitions.first_regression import FirstRegression
from jaxmals.estimation.transitions.influences import WeightedFit, allowing_for
from jaxmals.estimation.transitions.whitened import WhitenedData
from jaxmals.model.digits import VISIBLE_SHARE, Region, lost_in_covariances

# Residuals that are no more than this many times the bound on their rounding owe some per cent of their variance to it.
_CLEAR_OF_ROUNDING = 2
# An entry of order one in its unit keeps its leading digits if that unit is this far above the least normal number.
_ROOM_BELOW_UNIT = 1e4


def in_users_units(
    data: WhitenedData, fitted: WeightedFit, units: Units, unknowns: Unknowns, figures: dict[str, Any]
) -> tuple[Estimate, Region]:
    """Assemble the estimate, and tell where the data lie.

    `unknowns` are in the user's units, and `figures` are the diagnostics that come from other steps.
    """
    first, sizes, entry_units = data.first, data.basis.sizes, units.of_entries(unknowns)
    values = jax.tree.map(xp.multiply, (data.nominal(fitted.coefficients), *fitted.noise), entry_units)

    # The row of a state without noise has no sampling error, but is only known to rounding.
    rounding = data.rounding[:, None] * safe_sqrt(xp.sum(data.row_maps**2, axis=-2))
    spread = allowing_for(figures["between_rollouts"], fitted)
    nominal_errors = xp.where(data.residuals.exact[:, None], rounding, spread.errors[0])
    spread = spread._replace(errors=(nominal_errors, *spread.errors[1:])).in_units(entry_units)

    least_unit = xp.concatenate([unit.ravel() for unit in entry_units]).min()
    representable = least_unit > _ROOM_BELOW_UNIT * xp.finfo(stored_type(least_unit)).tiny
    diagnostics = Diagnostics(
        n_transitions=sizes.count,
        finite=all_finite((values, spread.errors, sizes.scale)) & representable,
        dynamics=first.conditioning if first.free is None else first.free.conditioning,
        noise=fitted.conditioning,
        confounded=confounded_terms(*fitted.undetermined, unknowns, *map(len, units)),
        constant=first.constant,
        constant_size=first.constant_size,
        scale=sizes.scale * xp.concatenate(units),
        refinements=fitted.refinements,
        last_step=fitted.last_step,
        **figures,
    )
    spread = spread.unbounded((_undetermined_nominal(first), *fitted.undetermined))
    covariances = _valid_covariances(fitted.valid_noise, units, unknowns)
    valid = NoiseParameters(fitted.valid_noise.variances * entry_units[1], tuple(covariances))
    estimate = assemble_estimate("fit", unknowns, values, diagnostics, spread, valid)

    unit = xp.concatenate(units)
    region = Region(data.basis.centre * unit, first.covariance * outer(unit, unit))
    diagnostics = diagnostics.replace(coarse=_coarse(data) | lost_in_covariances(estimate.system, region))
    return estimate._with(diagnostics=diagnostics), region


def _coarse(data: WhitenedData) -> Bool[Array, " n"]:
    """The states whose noise may be hidden by rounding, because their level takes up most of the digits."""
    hidden = diagonal(data.residuals.covariance) <= (_CLEAR_OF_ROUNDING * data.rounding) ** 2
    return hidden & (data.rounding > VISIBLE_SHARE * data.first.signal) & ~data.first.constant[: len(hidden)]


def _undetermined_nominal(first: FirstRegression) -> Bool[Array, "#n d"]:
    dependent = first.conditioning.dependent[None] if first.free is None else first.free.row_conditioning.dependent
    return xp.pad(dependent, [(0, 0), (0, int(first.basis.sizes.additive))])


def _valid_covariances(valid: NoiseParameters, units: Units, unknowns: Unknowns) -> list[Array]:
    columns = [*map(units.of_side, unknowns.sides), xp.ones_like(units.states[:1])]
    sizes = [algebra.vec(units.states[:, None] / unit) for unit in columns]
    return [covariance * size[:, None] * size for covariance, size in zip(valid.covariances, sizes, strict=False)]
