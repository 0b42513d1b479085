"""Step 3 of MALS: do the moments determine the model, and do they follow it?"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.least_squares import Regression
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, outer, safe_divide, safe_sqrt
from jaxmals._core.precision import stored_eps
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.checks.straying_means import MOST_TESTED_STEPS, Misfit
from jaxmals.estimation.core.entries import confounded_terms
from jaxmals.estimation.core.lag_tests import INPUT_LAGS, Correlations
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.moments.regressions import NoiseRegression, mean_regressors, mean_residuals
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.model.moments import AnyMoments, CentralMoments, DesignMoments, centred, window
from jaxmals.model.sides import Side

# A variance that is this many times its neighbours' shows an outlier. With fewer rollouts, chance may do that.
_SPIKE, _ROLLOUTS_FOR_SPIKES = 20, 30
# Squares that differ by less than this ratio leave too little to tell noise on B from additive noise.
_SAME_SQUARE = 0.998
# Rounding matters from this share of a variance's sampling error on, but never below this share of the variance.
_SHARE_OF_SAMPLING_ERROR, _VISIBLE_SHARE = 0.1, 1e-3
# Fisher's transformation of a perfect correlation would be infinite.
_NEARLY_ONE = 0.999


def diagnose(moments: AnyMoments, means: Regression, noise: NoiseRegression, unknowns: Unknowns) -> Diagnostics:
    horizon = len(moments.input_mean)
    (n, m), second = noise.total.cross.shape, noise.total.second(Side.AB)
    scale = safe_sqrt(diagonal(second) / horizon)
    # Whatever is not finite in the moments or in a result spreads to this sum.
    checksum = sum(jnp.sum(0 * part) for part in (means.coefficients, noise.variances, noise.reduced, second))

    moments, means, second = lax.stop_gradient((moments, means, second))
    tested = centred(window(moments, 0, min(horizon, MOST_TESTED_STEPS)))
    regressors, residuals = mean_regressors(tested, unknowns.additive), mean_residuals(tested, means.coefficients.T)
    precise, constant_size = isinstance(moments, CentralMoments), _constant_size(tested)
    undetermined = undetermined_noise(noise.conditioning.dependent, n, constant_size, unknowns)
    excitation = _excitation(_spread(moments, second, means), means.whitener)
    if isinstance(moments, DesignMoments):
        # A simulated input is never late, and the fused program is spared the compilation.
        nothing = jnp.zeros((len(INPUT_LAGS), n, m), second.dtype)
        other_inputs, shares = Correlations(nothing, nothing, nothing), nothing[:, 0]
    else:
        other_inputs, shares = _other_inputs(tested.input_mean, regressors, residuals, means, scale[:n])
    misfit = _misfit(tested, means.coefficients.T, regressors, residuals, excitation, precise)
    return Diagnostics(
        n_rollouts=moments.count,
        n_transitions=moments.count * horizon,
        finite=jnp.isfinite(checksum),
        dynamics=means.conditioning,
        noise=noise.conditioning,
        scale=scale,
        confounded=confounded_terms(*undetermined, unknowns, n, m),
        constant_size=constant_size,
        coarse=_coarse(tested) & ~(precise & jnp.array(unknowns.additive)),
        excitation=excitation,
        misfit=misfit.replace(input_shares=shares),
        other_inputs=other_inputs,
    )


def undetermined_noise(
    dependent: Bool[Array, " terms"], n: int, constant_size: Bool[Array, " m"], unknowns: Unknowns
) -> tuple[Bool[Array, " r+s"], Bool[Array, "half_n p"]]:
    """Masks of the variances and of the reduced matrices and W, from the regressors that are dependent."""
    if unknowns.directions is None:
        return jnp.zeros(0, bool), jnp.tile(dependent, (half_size(n), 1))
    # W is eliminated before that regression, so it is tied to a direction whose regressor is constant.
    tied = dependent[len(unknowns.directions.A) :].any() & constant_size.any()
    return dependent, jnp.full((half_size(n), int(unknowns.additive)), tied)


def _constant_size(moments: CentralMoments) -> Bool[Array, " m"]:
    squares = diagonal(moments.input_covariance) + moments.input_mean**2
    return (squares.min(0) >= _SAME_SQUARE * squares.max(0)) & (squares.max(0) > 0)


def _coarse(moments: CentralMoments) -> Bool[Array, " n"]:
    """The states whose variance, as a difference of moments about zero, has more rounding than sampling error."""
    variance, rounding = diagonal(moments.state_covariance).mean(0), stored_eps(moments.count) * moments.state_mean**2
    return rounding.mean(0) > variance * jnp.maximum(
        _SHARE_OF_SAMPLING_ERROR * lax.rsqrt(moments.count), _VISIBLE_SHARE
    )


def _misfit(
    moments: CentralMoments,
    nominal: Float[Array, "n d"],
    regressors: Float[Array, "time d"],
    residuals: Float[Array, "time n"],
    excitation: Float[Array, ""],
    precise: bool,
) -> Misfit:
    """A residual of the means averages those of the rollouts, whose variance is Cov(x⁺) − Cov(Ax + Bu)."""
    (steps, d), n, count = regressors.shape, len(nominal), moments.count
    spread = _summed_covariance(moments) / steps
    A, slopes = nominal[:, :n], nominal[:, : len(spread)]
    following = diagonal(moments.state_covariance[1:])
    predicted = jnp.maximum(einsum("ij,jk,ik->i", slopes, spread, slopes), 0)
    # That difference is itself uncertain, most of all through the error of A. This is three standard errors above it.
    doubt = 3 * safe_sqrt(predicted / (count * steps * jnp.minimum(excitation, 1)))
    variance = (doubt + safe_sqrt(doubt**2 + jnp.maximum(following.mean(0) - predicted, 0))) ** 2
    # Whatever the sensors add, the variance stays below this.
    ceiling = jnp.maximum(following + einsum("ij,jk,ik->i", A, spread[:n, :n], A), 0)

    rounding = (64 * stored_eps(A) * matmul(jnp.abs(regressors), jnp.abs(nominal).T)) ** 2
    others = jnp.maximum(count - 1, 1)
    if not precise:
        rounding += 4 * stored_eps(A) * moments.state_mean[1:] ** 2 / others
    most = ceiling / others + rounding
    allowed = ceiling * jnp.minimum(safe_divide(variance, ceiling.mean(0)), 1) / others + rounding
    energy, testable = jnp.sum(residuals**2, axis=0), (count > 1) & (steps > d)
    dof = safe_divide(1.0, jnp.sum(safe_divide(allowed, allowed.sum(0)) ** 2, axis=0))
    ratio, least_ratio = safe_divide(energy, allowed.sum(0)), safe_divide(energy, most.sum(0))
    return Misfit(
        testable * ratio, testable * least_ratio, testable * dof, _spikes(moments, nominal[:, n : len(spread)])
    )


def _spikes(moments: CentralMoments, B: Float[Array, "n m"]) -> Int[Array, " n"]:
    """For each state, a step at which its variance jumps and falls back, as one gross outlier makes it; or −1."""
    variance = diagonal(moments.state_covariance)
    driven = matmul(diagonal(moments.input_covariance) + moments.input_mean**2, B.T**2)
    around = jnp.maximum(variance[:-1], jnp.pad(variance[2:], [(0, 1), (0, 0)]))
    jumps = variance[1:] - _SPIKE * (around + driven + 4 * stored_eps(B) * moments.state_mean[1:] ** 2)
    return jnp.where((jumps.max(0) > 0) & (moments.count >= _ROLLOUTS_FOR_SPIKES), jumps.argmax(0) + 1, -1).astype(
        jnp.int32
    )


def _summed_covariance(moments: CentralMoments) -> Float[Array, "n+m n+m"]:
    cross = moments.cross_covariance.sum(0)
    return jnp.block([[moments.state_covariance[:-1].sum(0), cross], [cross.T, moments.input_covariance.sum(0)]])


def _other_inputs(
    inputs: Float[Array, "time m"],
    regressors: Float[Array, "time d"],
    residuals: Float[Array, "time n"],
    means: Regression,
    scale: Float[Array, " n"],
) -> tuple[Correlations, Float[Array, "lag m"]]:
    """The residuals against the input means at other times, and the share of an input's effect that each would take.

    They only serve to name the lag behind a misfit.
    """
    (steps, m), n = inputs.shape, residuals.shape[1]
    # A constant is accounted for in any case, or a missing offset would pass for a late input.
    constant = jnp.full((steps, n + m + 1 - regressors.shape[1]), steps**-0.5, inputs.dtype)
    basis, d = jnp.hstack([matmul(regressors, means.whitener), constant]), n + m + 1
    others = inputs[np.clip(np.arange(steps)[:, None] - INPUT_LAGS, 0, steps - 1)].reshape(steps, len(INPUT_LAGS) * m)
    gram = matmul(basis.T, basis) + 4 * eps(basis) * jnp.eye(d, dtype=basis.dtype)
    slopes = jnp.linalg.solve(gram, matmul(basis.T, others))
    new = others - matmul(basis, slopes)

    # With the input at another lag as a regressor, the present one keeps B less what it had stood in for.
    effects = safe_divide(matmul(residuals.T, new), jnp.sum(new**2, axis=0)).reshape(n, len(INPUT_LAGS), m)
    on_inputs = matmul(means.whitener[n : n + m], slopes[: len(means.whitener)]).reshape(m, len(INPUT_LAGS), m)
    whole = means.coefficients[n : n + m].T[:, None] + effects * (1 - jnp.diagonal(on_inputs, 0, 0, 2))
    effects, whole = (safe_divide(part, lax.stop_gradient(scale)[:, None, None]) for part in (effects, whole))
    shares = safe_divide(jnp.sum(effects * whole, axis=0), jnp.sum(whole**2, axis=0))

    sizes = outer(jnp.linalg.norm(residuals, axis=0), jnp.linalg.norm(new, axis=0))
    correlation = safe_divide(matmul(residuals.T, new), sizes).reshape(n, len(INPUT_LAGS), m).swapaxes(0, 1)
    score = jnp.arctanh(jnp.clip(correlation, -_NEARLY_ONE, _NEARLY_ONE)) * max(steps - d - 2, 0) ** 0.5
    return Correlations(correlation, score, jnp.zeros_like(score)), shares


def _spread(moments: AnyMoments, second: Float[Array, "n+m n+m"], means: Regression) -> Float[Array, "n+m n+m"]:
    """The covariance of (x, u) over the rollouts, summed over the steps like `second`."""
    if isinstance(moments, CentralMoments):
        return _summed_covariance(moments)
    return second - means.gram[: len(second), : len(second)]


def _excitation(spread: Float[Array, "n+m n+m"], whitener: Float[Array, "d d"]) -> Float[Array, ""]:
    """The energy of the means over that of the rollouts' spread around them, in the worst direction.

    Sampled means always have full rank, since their sampling noise alone moves them; this tells the two apart.
    """
    basis = whitener[: len(spread)]
    return 1 / jnp.maximum(jnp.linalg.eigvalsh(matmul(basis.T, spread, basis))[-1], stored_eps(spread))
