"""The Gaussian log-density of data under a model."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.arrays import collapse
from jaxmals._core.backend import at_once, few_numbers, is_traced, xp
from jaxmals._core.checks import promote, warn
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.linalg import matmul, safe_divide, safe_sqrt
from jaxmals._core.precision import stored_eps, stored_type
from jaxmals.filtering import kalman
from jaxmals.filtering.on_change import with_held_inputs
from jaxmals.filtering.signals import of_few_trials, prepared, quick_to_filter, too_coarse
from jaxmals.model.directions import Dense
from jaxmals.model.noise import DirectionalNoise, Noise, noise_width
from jaxmals.model.observed import ObservedSystem, checked_model
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System, has_full_covariance, noises_of
from jaxmals.model.transitions import Transitions, TransitionTable

# A variance that is lost to rounding explains an error of up to this many of the standard deviations that it may have.
_MOST_DEVIATIONS = 64


def log_likelihood(system: System | ObservedSystem, rollouts: Rollouts) -> Float[Array, ""]:
    """The mean over transitions of log N(x⁺; Ax + Bu + offset, V(x, u)). Those with a NaN are left out.

    Where V is singular, the density is that of the channels which the earlier ones do not determine, and it
    is −∞ if the others are not as determined.

    For an `ObservedSystem` it is the mean, over the rows with a measurement, of the Gaussian log-density of that
    row's measurements given all earlier ones.
    """
    system, rollouts = checked_model(system, rollouts), on_automatic_axes(rollouts)
    rollouts = with_held_inputs(rollouts, across_gaps=isinstance(system, ObservedSystem))
    value = _of_outputs(system, rollouts) if isinstance(system, ObservedSystem) else _of_states(system, rollouts)
    if not is_traced(value) and not np.isfinite(value):
        warn(
            "The log-likelihood is not finite: the model's noise cannot produce some transition (it may need "
            "additive noise), or the data hold infinite values or no complete transition, or their level leaves too "
            "few digits for the noise."
        )
    return value


@at_once(quick_to_filter, serial=of_few_trials)
def _of_outputs(observed: ObservedSystem, rollouts: Rollouts) -> Float[Array, ""]:
    model, rows = prepared(observed, rollouts)
    (errors, variances), states = kalman.innovations_of(model, rows)
    # A plant at rest leaves an exact sensor no variance. Its error must then vanish too.
    least = float(np.finfo(stored_type(variances)).tiny)
    determined = abs(variances) < least
    impossible = xp.any(determined & ((errors / _MOST_DEVIATIONS) ** 2 >= least))
    innovations = kalman.Innovations(errors, xp.where(determined, 1, variances))
    losses = innovations.negative_log_density(rows.measured & ~determined)
    mean = xp.where(impossible, -xp.inf, -losses.sum() / rows.measured.any(1).sum(dtype=losses.dtype))
    return _unless(too_coarse(observed, states.mean, rows.inputs), mean)


def _next_state(
    system: System, z: Float[Array, "n+m batch"]
) -> tuple[Float[Array, "n batch"], Float[Array, "n n batch"]]:
    """The mean and the covariance V of the next state, given the state and the input."""
    n = system.n_states
    mean = matmul(xp.hstack([system.A, system.B]), z)
    V = xp.zeros((n, n, z.shape[1]), mean.dtype)
    for side, noise in noises_of(system).items():
        V = V + _spread(noise, z[side.of(n)])
    if system.additive_covariance is not None:
        V = V + system.additive_covariance[:, :, None]
    return mean if system.offset is None else mean + system.offset[:, None], V


def _spread(noise: Noise, z: Float[Array, "cols batch"]) -> Float[Array, "n n batch"]:
    if isinstance(noise, DirectionalNoise):
        images = Dense(noise.directions).images(z)
        return batched.times(images.swapaxes(0, 1) * noise.variances[:, None], images)
    return algebra.unhalf_vec(matmul(noise.reduced, batched.half(z[:, None] * z)).T).transpose(1, 2, 0)


@at_once(lambda system, rollouts: few_numbers(rollouts))
def _of_states(system: System, rollouts: Rollouts) -> Float[Array, ""]:
    system, rollouts = promote((system, rollouts))

    nominal = xp.hstack([system.A, system.B])
    # An estimated model is off by rounding on the scale of all the data, also where a transition is small.
    sizes = collapse(xp.abs(rollouts.states), 0, 2)
    typical = safe_divide(xp.nansum(sizes, axis=0), xp.sum(~xp.isnan(sizes), axis=0, dtype=sizes.dtype))[:, None]

    def term(block: Transitions) -> tuple[Array, Array, Array]:
        mean, V = _next_state(system, block.z)
        residual = xp.where(block.live, block.following - mean, 0)
        inverse, pivots = batched.invert(V, stored_type(V))
        weighted = batched.times(inverse, residual[:, None])
        log_pivots = xp.log(xp.where(pivots == 0, 1, 2 * math.pi * pivots))
        densities = -0.5 * xp.sum(log_pivots + residual * weighted[:, 0], axis=0)

        unexplained = xp.abs(residual - batched.times(V, weighted)[:, 0])
        rounding = 256 * stored_eps(V) * (xp.abs(block.following) + matmul(xp.abs(nominal), xp.abs(block.z)) + typical)
        slack = rounding + _MOST_DEVIATIONS * safe_sqrt(stored_eps(V) * xp.diagonal(V).T)
        impossible = xp.sum((pivots == 0) & (unexplained > slack))
        return xp.where(block.live, densities, 0).sum(), block.live.sum(dtype=V.dtype), impossible

    n = system.n_states
    width = 4 * n * n + min(sum(map(noise_width, noises_of(system).values())), 4 * n) * n
    total, count, impossible = TransitionTable.of(rollouts).sum(term, width)
    mean = xp.where(impossible > 0, -xp.inf, total / count)
    if not has_full_covariance(system):
        return mean
    return _unless(
        too_coarse(system, *(part.transpose(1, 2, 0) for part in (rollouts.states[:, :-1], rollouts.inputs))), mean
    )


def _unless(coarse: Bool[Array, ""], value: Float[Array, ""]) -> Float[Array, ""]:
    """A product, unlike a choice, makes the gradient NaN too."""
    return value * xp.where(coarse, xp.nan, xp.ones_like(value))
