"""`fit`: the steps of the quasi-likelihood fit put together."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxmals import algebra
from jaxmals._core.checks import check_count, float_dtype, known_false, warn
from jaxmals._core.linalg import safe_sqrt
from jaxmals._core.symmetric import half_size
from jaxmals.estimation import valid_noise
from jaxmals.estimation.results import findings
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.entries import StandardErrors, entry_fields
from jaxmals.estimation.results.estimate import Estimate, assemble_system
from jaxmals.estimation.transitions import scalar_weights, scoring
from jaxmals.estimation.transitions.first_regression import first_regression
from jaxmals.estimation.transitions.residual_tests import residual_sums, residual_tests
from jaxmals.estimation.transitions.whitened import WhitenedData, whiten_data
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts, check_rollouts
from jaxmals.model.system import System
from jaxmals.model.transitions import in_standard_shape, spanned_transitions

# A refinement diagonalises a matrix with a row for each unknown of the larger regression.
_MOST_UNKNOWNS_BY_DEFAULT = 1000
_MOST_UNKNOWNS = 6000


def fit(
    rollouts: Rollouts, *, directions: Directions | None = None, additive: bool = True, refinements: int | None = None
) -> Estimate:
    """Estimate the model from every transition by Gaussian quasi-likelihood, with standard errors.

    Given (x, u), the next state has mean Ax + Bu + offset and a covariance V(x, u) that is linear in the noise
    parameters. The noise need not be Gaussian. Transitions that touch a NaN are left out.

    Args:
        directions: estimate only the variances along these, instead of the full covariances.
        additive: also estimate an offset and additive noise.
        refinements: the most passes of Fisher scoring, with weights V⁻¹, after the two regressions with scalar
            weights. They stop at convergence. By default up to 20, fewer for large problems, and none above
            1,000 unknowns.

    Example:
        >>> print(fit(rollouts).summary())
    """
    check_rollouts(rollouts)
    n, m, transitions = (rollouts.states.shape[2], rollouts.inputs.shape[2], rollouts.n_rollouts * rollouts.horizon)
    unknowns = Unknowns.of(n, m, directions, additive, float_dtype(rollouts))
    if transitions <= n + m + unknowns.additive:
        raise ValueError(
            f"rollouts has {transitions} transitions, expected more than {n + m + unknowns.additive} for "
            f"n = {n} states and m = {m} inputs; check that the axes run (rollout, time, channel)"
        )
    most = _refinements(refinements, n, m, unknowns, transitions)
    standard, spanned = _prepare(rollouts)
    estimate = _fit(standard or rollouts, rollouts.n_rollouts, spanned, unknowns, most)
    estimate = estimate.replace(state_names=rollouts.state_names, input_names=rollouts.input_names)
    if known_false(estimate.ok):
        warn(findings.failure_message(jax.device_get(estimate)))
    return estimate


def _refinements(asked: int | None, n: int, m: int, unknowns: Unknowns, transitions: int) -> int:
    d, r = n + m + unknowns.additive, unknowns.n_directions
    free = half_size(n) * sum(map(half_size, unknowns.columns(n, m)))
    size = max(n * d, free, r)
    if asked is not None:
        if check_count("refinements", asked, 0) and size > _MOST_UNKNOWNS:
            raise ValueError(
                f"refinements={asked} needs a system of {size:,} unknowns, and at most {_MOST_UNKNOWNS:,} are "
                "supported: use refinements=0, or give directions"
            )
        return int(asked)
    if size > _MOST_UNKNOWNS_BY_DEFAULT:
        return 0
    # Multiplications for one transition in one pass; those outside matrix products count several times.
    cost = free**2 + half_size(n) * half_size(d) + 8 * (r * r * n + n**3)
    return int(np.clip(1e11 // (cost * transitions), 1 if cost < 2e5 else 0, 20))


@jax.jit
def _prepare(rollouts: Rollouts) -> tuple[Rollouts | None, Array]:
    return in_standard_shape(rollouts), spanned_transitions(rollouts)


@functools.partial(jax.jit, static_argnames="refinements")
def _fit(rollouts: Rollouts, n_rollouts: int, spanned: Array, unknowns: Unknowns, refinements: int) -> Estimate:
    n = rollouts.states.shape[2]
    first = first_regression(rollouts, unknowns.additive)
    data, coefficients = whiten_data(rollouts, unknowns, first)
    if refinements:
        search = scoring.refine(data, coefficients, _additive_only(data), refinements)
        (coefficients, valid), equations = search.candidate, search.best.equations
        passes, last_step = search.passes, search.last_step
    else:
        equations = scalar_weights.noise_equations(data, coefficients)
        plain = equations.with_features(data.features.centring(-1))
        _, valid = plain.descend(_additive_only(data), n, data.columns)
        passes, last_step = jnp.int32(0), jnp.zeros((), coefficients.dtype)
    solve, conditioning = equations.solver()
    noise = solve(equations.right)
    if refinements:
        sandwich = scoring.sandwich(data, search.best, coefficients, noise)
    else:
        sandwich = scalar_weights.sandwich(data, equations, coefficients, noise)
    shares, sums = data.sum(lambda s: (sandwich.share(s), residual_sums(data, s, coefficients)), sandwich.width)
    variances = sandwich.finish(shares)

    nominal, sizes = data.nominal_in_data_units(coefficients), first.basis.sizes
    if unknowns.additive:
        nominal = nominal.at[:, -1].add(first.basis.target_centre)
    values = nominal, *data.noise_in_data_units(noise)
    errors = safe_sqrt(variances.nominal), safe_sqrt(jnp.diagonal(variances.directions)), safe_sqrt(variances.reduced)
    diagnostics = Diagnostics(
        n_rollouts=jnp.asarray(n_rollouts, nominal.dtype),
        n_transitions=sizes.count.astype(nominal.dtype),
        n_dropped=spanned - sizes.count,
        finite=jnp.isfinite(jnp.concatenate([part.ravel() for part in (*values, *errors, sizes.scale)])).all(),
        dynamics=first.conditioning,
        noise=conditioning,
        constant=first.constant,
        scale=sizes.scale,
        refinements=passes,
        last_step=last_step,
        **residual_tests(sums),
    )
    estimate = Estimate(
        **entry_fields(*values, unknowns.directions, unknowns.additive),
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=StandardErrors(
            **entry_fields(
                *_unbounded_where_unidentified(errors, first.conditioning.dependent, unknowns),
                unknowns.directions,
                unknowns.additive,
            ),
            _variance_covariance=variances.directions,
        ),
        method="fit",
    )
    return estimate.replace(_valid=_valid_system(data, estimate, valid))


def _unbounded_where_unidentified(
    errors: tuple[Array, Array, Array], dependent: Bool[Array, " n+m"], unknowns: Unknowns
) -> tuple[Array, Array, Array]:
    """A constant or duplicated channel's entries do not vary between samples, but nothing is known of them."""
    nominal, variances, reduced = errors
    constant = [jnp.zeros(1, bool)] * unknowns.additive
    sides = jnp.split(dependent, [len(nominal)]) if unknowns.directions is None else []
    products = jnp.concatenate([dependent[:0], *(algebra.half_vec(side | side[:, None]) for side in sides), *constant])
    return (
        jnp.where(jnp.concatenate([dependent, *constant]), jnp.inf, nominal),
        variances,
        jnp.where(products, jnp.inf, reduced),
    )


def _additive_only(data: WhitenedData) -> valid_noise.NoiseParameters:
    """The search starts from constant noise, and keeps to it wherever the data cannot tell the difference."""
    n, dtype = len(data.colour), data.colour.dtype
    covariances = [jnp.zeros((n * cols, n * cols), dtype) for cols in data.columns]
    if data.unknowns.additive:
        covariances[-1] = jnp.eye(n, dtype=dtype)
    return valid_noise.NoiseParameters(jnp.zeros_like(data.direction_sizes), tuple(covariances))


def _valid_system(data: WhitenedData, estimate: Estimate, valid: valid_noise.NoiseParameters) -> System:
    rights: list[Array] = [*data.features.whiteners, jnp.ones((1, 1), data.colour.dtype)]
    pairs = zip(valid.covariances, rights, strict=False)
    covariances = [valid_noise.transformed_covariance(covariance, data.colour, right) for covariance, right in pairs]
    return assemble_system(estimate, valid.variances / data.direction_sizes**2, covariances)
