"""Standard errors for MALS, by resampling rollouts."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmals._core import progress
from jaxmals._core.backend import at_once, never
from jaxmals._core.checks import check_count, check_key
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.precision import float_dtype
from jaxmals.estimation.checks.table import with_diagnostics
from jaxmals.estimation.core.entries import Parts, uncertainty_fields
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.moments.algorithm_1 import mals_unknowns, solve_mals
from jaxmals.estimation.moments.diagnosis import undetermined_noise
from jaxmals.estimation.moments.regressions import regress_means, regress_noise
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.results.result import announced
from jaxmals.estimation.transitions.quasi_likelihood import tests_of_transitions
from jaxmals.model.design import InputDesign
from jaxmals.model.directions import Directions
from jaxmals.model.moments import most_precise, sample_moments, weighted_moments
from jaxmals.model.rollouts import Rollouts


@progress.shown("Resampling")
def bootstrap_mals(
    key: PRNGKeyArray,
    rollouts: Rollouts,
    design: InputDesign | None = None,
    *,
    directions: Directions | None = None,
    additive: bool = False,
    correlated: bool = False,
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
    horizon, n, m = moments.cross.shape
    unknowns = mals_unknowns(horizon, n, m, directions, additive, correlated, float_dtype(moments))
    estimate = solve_mals(most_precise(moments), unknowns)
    integers = jax.dtypes.canonicalize_dtype(int)
    uncertainty = _spread(key, rollouts, design, unknowns, estimate.diagnostics, n_resamples, integers)
    estimate = with_diagnostics(estimate, **tests_of_transitions(rollouts, unknowns))
    names = {"state_names": rollouts.state_names, "input_names": rollouts.input_names}
    return announced(estimate._with(**uncertainty, **names))


@at_once(never, static=("n_resamples", "integers"))
def _spread(
    key: PRNGKeyArray,
    rollouts: Rollouts,
    design: InputDesign | None,
    unknowns: Unknowns,
    diagnostics: Diagnostics,
    n_resamples: int,
    integers: jnp.dtype,
) -> dict[str, Any]:
    """The resamples depend on the type of the `integers`, so that is the caller's, as it is under a trace."""
    count, dtype = rollouts.n_rollouts, float_dtype(rollouts, design)

    @jax.checkpoint
    def resample(key: PRNGKeyArray) -> Parts:
        weights = jnp.bincount(jax.random.randint(key, (count,), 0, count, integers), length=count).astype(dtype)
        moments = weighted_moments(rollouts, design, weights)
        nominal = regress_means(moments, unknowns.additive).coefficients.T
        noise = regress_noise(moments, nominal, unknowns)
        return nominal, noise.variances, noise.reduced

    draws = jax.lax.map(resample, jax.random.split(key, n_resamples))
    deviations = jax.tree.map(lambda draw: (draw - draw.mean(0)) / (n_resamples - 1) ** 0.5, draws)
    assert diagnostics.constant_size is not None
    n = rollouts.states.shape[2]
    of_noise = undetermined_noise(diagnostics.noise.dependent, n, diagnostics.constant_size, unknowns)
    return uncertainty_fields(Spread.of(deviations).unbounded((diagnostics.dynamics.dependent, *of_noise)), unknowns)
