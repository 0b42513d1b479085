"""Standard errors for MALS, by resampling rollouts."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxmals._core.checks import check_count, check_key, float_dtype
from jaxmals._core.linalg import matmul, safe_sqrt
from jaxmals.estimation.moments.algorithm_1 import mals, mals_unknowns, solve_mals
from jaxmals.estimation.results.entries import StandardErrors
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.model.design import InputDesign
from jaxmals.model.directions import Directions
from jaxmals.model.moments import sample_moments, weighted_moments
from jaxmals.model.rollouts import Rollouts

_ESTIMATED = ("A", "B", "offset", "additive_covariance", "variances_A", "variances_B", "_reduced")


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
    moments = sample_moments(rollouts, design)
    if rollouts.n_rollouts < 2:
        raise ValueError("rollouts holds one rollout, expected several to resample; jaxmals.fit needs only one")
    estimate = mals(moments, directions=directions, additive=additive)
    horizon, n, m = moments.cross.shape
    unknowns = mals_unknowns(horizon, n, m, directions, additive, float_dtype(moments))
    return estimate.replace(stderr=_spread(key, rollouts, design, unknowns, n_resamples))


@functools.partial(jax.jit, static_argnames="n_resamples")
def _spread(
    key: PRNGKeyArray, rollouts: Rollouts, design: InputDesign | None, unknowns: Unknowns, n_resamples: int
) -> StandardErrors:
    count, dtype = rollouts.n_rollouts, float_dtype(rollouts, design)

    @jax.checkpoint
    def resample(key: PRNGKeyArray) -> dict[str, Array]:
        weights = jnp.bincount(jax.random.randint(key, (count,), 0, count), length=count).astype(dtype)
        estimate = solve_mals(weighted_moments(rollouts, design, weights), unknowns)
        return {name: getattr(estimate, name) for name in _ESTIMATED}

    draws = jax.lax.map(resample, jax.random.split(key, n_resamples))
    deviations = jax.tree.map(lambda draw: (draw - draw.mean(0)) / (n_resamples - 1) ** 0.5, draws)
    errors = jax.tree.map(lambda deviation: safe_sqrt(jnp.sum(deviation**2, axis=0)), deviations)
    covariance = None
    if unknowns.directions is not None:
        both = jnp.hstack([deviations["variances_A"], deviations["variances_B"]])
        covariance = matmul(both.T, both)
    return StandardErrors(**errors, directions=unknowns.directions, _variance_covariance=covariance)
