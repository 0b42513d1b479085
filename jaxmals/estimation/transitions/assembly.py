"""From the whitened solution of `fit` to an `Estimate` in the data's units."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxmals import algebra
from jaxmals._core.linalg import safe_sqrt
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.entries import StandardErrors, entry_fields
from jaxmals.estimation.results.estimate import Estimate, assemble_system
from jaxmals.estimation.transitions.first_regression import FirstRegression
from jaxmals.estimation.transitions.sandwich import Variances
from jaxmals.estimation.transitions.solution import Solution
from jaxmals.estimation.transitions.whitened import WhitenedData
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.estimation.valid_noise import NoiseParameters, transformed_covariance
from jaxmals.model.system import System


def assemble_estimate(
    data: WhitenedData,
    first: FirstRegression,
    solution: Solution,
    variances: Variances,
    tests: dict[str, Any],
    n_rollouts: int,
    spanned: Int[Array, ""],
) -> Estimate:
    unknowns, sizes = data.unknowns, first.basis.sizes
    nominal = data.nominal_in_data_units(solution.coefficients)
    if unknowns.additive:
        nominal = nominal.at[:, -1].add(first.basis.target_centre)
    values = nominal, *data.noise_in_data_units(solution.noise)
    errors = safe_sqrt(variances.nominal), safe_sqrt(jnp.diagonal(variances.directions)), safe_sqrt(variances.reduced)
    diagnostics = Diagnostics(
        n_rollouts=jnp.asarray(n_rollouts, nominal.dtype),
        n_transitions=sizes.count.astype(nominal.dtype),
        n_dropped=spanned - sizes.count,
        finite=jnp.isfinite(jnp.concatenate([part.ravel() for part in (*values, *errors, sizes.scale)])).all(),
        dynamics=first.conditioning,
        noise=solution.conditioning,
        constant=first.constant,
        scale=sizes.scale,
        refinements=solution.refinements,
        last_step=solution.last_step,
        **tests,
    )
    errors = _unbounded_where_unidentified(errors, first.conditioning.dependent, unknowns)
    stderr = StandardErrors(
        **entry_fields(*errors, unknowns.directions, unknowns.additive), _variance_covariance=variances.directions
    )
    estimate = Estimate(
        **entry_fields(*values, unknowns.directions, unknowns.additive),
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=stderr,
        method="fit",
    )
    return estimate.replace(_valid=_valid_system(data, estimate, solution.valid_noise))


def _unbounded_where_unidentified(
    errors: tuple[Array, Array, Array], dependent: Bool[Array, " n+m"], unknowns: Unknowns
) -> tuple[Array, Array, Array]:
    """A constant or duplicated channel's entries do not vary between samples, but nothing is known of them."""
    nominal, variances, reduced = errors
    additive_column = jnp.zeros(int(unknowns.additive), bool)
    sides = jnp.split(dependent, [len(nominal)]) if unknowns.directions is None else []
    products = [algebra.half_vec(side | side[:, None]) for side in sides]
    nominal = jnp.where(jnp.append(dependent, additive_column), jnp.inf, nominal)
    reduced = jnp.where(jnp.concatenate([*products, additive_column]), jnp.inf, reduced)
    return nominal, variances, reduced


def _valid_system(data: WhitenedData, estimate: Estimate, valid: NoiseParameters) -> System:
    rights: list[Array] = [*data.features.whiteners, jnp.ones((1, 1), data.colour.dtype)]
    pairs = zip(valid.covariances, rights, strict=False)
    covariances = [transformed_covariance(covariance, data.colour, right) for covariance, right in pairs]
    return assemble_system(estimate, valid.variances / data.direction_sizes**2, covariances)
