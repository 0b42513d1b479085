"""Standard errors for MALS, by resampling rollouts."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmals._core.checks import check_count, check_key, float_dtype
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.linalg import matmul, safe_divide, safe_norm
from jaxmals.estimation.moments.algorithm_1 import mals, mals_unknowns
from jaxmals.estimation.moments.diagnosis import undetermined_noise
from jaxmals.estimation.moments.regressions import regress_means, regress_noise
from jaxmals.estimation.outliers import screened
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.entries import Deviations, Parts, StandardErrors, entry_fields, unbounded
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.model.design import InputDesign
from jaxmals.model.directions import Directions
from jaxmals.model.moments import sample_moments, weighted_moments
from jaxmals.model.rollouts import Rollouts


def bootstrap_mals(
    key: PRNGKeyArray,
    rollouts: Rollouts,
    design: InputDesign | None = None,
    *,
    directions: Directions | None = None,
    additive: bool = False,
    n_resamples: int = 200,
) -> Estimate:
    """`mals(sample_moments(rollouts, design))` with `.stderr`: its spread over resampled sets of rollouts.

    It needs many rollouts, and leaves out the bias that MALS has where the summary warns of weak excitation.
    """
    check_key(key)
    n_resamples = check_count("n_resamples", n_resamples, 2)
    moments, rollouts = sample_moments(rollouts, design), on_automatic_axes(rollouts)
    if rollouts.n_rollouts < 2:
        raise ValueError("rollouts holds one rollout, expected several to resample; jaxmals.fit needs only one")
    estimate = mals(moments, directions=directions, additive=additive)
    horizon, n, m = moments.cross.shape
    unknowns = mals_unknowns(horizon, n, m, directions, additive, float_dtype(moments))
    stderr, deviations = _spread(key, rollouts, design, unknowns, estimate.diagnostics, n_resamples)
    _, outliers = screened(rollouts, drop_outliers=False, hold_gaps=False)
    diagnostics = estimate.diagnostics.replace(outliers=outliers)
    return estimate.replace(stderr=stderr, _deviations=deviations, diagnostics=diagnostics)


@functools.partial(jax.jit, static_argnames="n_resamples")
def _spread(
    key: PRNGKeyArray,
    rollouts: Rollouts,
    design: InputDesign | None,
    unknowns: Unknowns,
    diagnostics: Diagnostics,
    n_resamples: int,
) -> tuple[StandardErrors, Deviations]:
    count, dtype = rollouts.n_rollouts, float_dtype(rollouts, design)

    @jax.checkpoint
    def resample(key: PRNGKeyArray) -> Parts:
        weights = jnp.bincount(jax.random.randint(key, (count,), 0, count), length=count).astype(dtype)
        moments = weighted_moments(rollouts, design, weights)
        nominal = regress_means(moments, unknowns.additive).coefficients.T
        noise = regress_noise(moments, nominal, unknowns)
        return nominal, noise.variances, noise.reduced

    draws = jax.lax.map(resample, jax.random.split(key, n_resamples))
    deviations = jax.tree.map(lambda draw: (draw - draw.mean(0)) / (n_resamples - 1) ** 0.5, draws)
    errors: Parts = jax.tree.map(lambda deviation: safe_norm(deviation, 0), deviations)
    standardised = safe_divide(deviations[1], errors[1])

    assert diagnostics.constant_size is not None
    of_noise = undetermined_noise(
        diagnostics.noise.dependent, rollouts.states.shape[2], diagnostics.constant_size, unknowns
    )
    errors = unbounded(errors, (diagnostics.dynamics.dependent, *of_noise))
    entries = entry_fields(*errors, unknowns.directions, unknowns.additive)
    stderr = StandardErrors(**entries, _variance_correlation=matmul(standardised.T, standardised))
    return stderr, Deviations.of(deviations, unknowns)
