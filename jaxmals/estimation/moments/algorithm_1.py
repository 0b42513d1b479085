"""Multiple-trajectory averaging least squares (MALS): the paper's Algorithm 1."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import float_dtype, known_false, warn
from jaxmals._core.linalg import diagonal, eps, matmul, safe_sqrt
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.moments import regressions
from jaxmals.estimation.results import findings
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.entries import entry_fields
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.model.design import InputDesign
from jaxmals.model.directions import Directions
from jaxmals.model.moments import DesignMoments, Moments, check_moments
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Distribution
from jaxmals.simulation.plan import InitialState, Plan, make_plan
from jaxmals.simulation.streaming import device_count, streamed_moments


def mals(moments: Moments, *, directions: Directions | None = None, additive: bool = False) -> Estimate:
    """Estimate A and B from the first moments, then the noise from the second moments, by least squares.

    Args:
        directions: estimate only the variances along these, instead of the full covariances.
        additive: also estimate an offset and additive noise.

    Example:
        >>> estimate = mals(sample_moments(rollouts, design))
    """
    check_moments(moments)
    horizon, n, m = moments.cross.shape
    estimate = solve_mals(moments, mals_unknowns(horizon, n, m, directions, additive, float_dtype(moments)))
    estimate = estimate.replace(state_names=moments.state_names, input_names=moments.input_names)
    if known_false(estimate.ok):
        warn(findings.failure_message(jax.device_get(estimate)))
    return estimate


def simulate_mals(
    key: PRNGKeyArray,
    system: System,
    design: InputDesign,
    n_rollouts: int,
    *,
    directions: Directions | None = None,
    mesh: Mesh | None = None,
    additive: bool = False,
    noise: Distribution = "gaussian",
    initial_state: InitialState = None,
    time_parallel: bool | None = None,
) -> Estimate:
    """`mals(simulate_moments(...))` as one compiled program. The options are those of the two."""
    plan = make_plan(
        key, system, design, n_rollouts,
        noise=noise, initial_state=initial_state, time_parallel=time_parallel, n_devices=device_count(mesh),
    )  # fmt: skip
    unknowns = mals_unknowns(design.horizon, system.n_states, system.n_inputs, directions, additive, float_dtype(plan))
    estimate = _simulate_mals(plan, unknowns, mesh)
    if known_false(estimate.ok):
        warn(findings.failure_message(jax.device_get(estimate)))
    return estimate


def mals_unknowns(
    horizon: int, n: int, m: int, directions: Directions | None, additive: bool, dtype: jnp.dtype
) -> Unknowns:
    """The unknowns, provided that the horizon gives as many equations."""
    unknowns = Unknowns.of(n, m, directions, additive, dtype)
    if unknowns.directions is None:
        for_noise, hint = half_size(n) + half_size(m), "Use longer rollouts, known directions, or jaxmals.fit"
    else:
        for_noise, hint = ceil_div(unknowns.n_directions, half_size(n)), "Use longer rollouts, or jaxmals.fit"
    needed = max(n + m, for_noise) + unknowns.additive
    if horizon < needed:
        raise ValueError(
            f"the horizon is too short: got {horizon} steps, expected at least {needed} for n = {n} states and "
            f"m = {m} inputs. {hint}; and check that the axes run (rollout, time, channel)"
        )
    return unknowns


@functools.partial(jax.jit, static_argnames="mesh")
def _simulate_mals(plan: Plan, unknowns: Unknowns, mesh: Mesh | None) -> Estimate:
    return solve_mals(streamed_moments(plan, mesh), unknowns)


@jax.jit
def solve_mals(moments: Moments | DesignMoments, unknowns: Unknowns) -> Estimate:
    directions, additive = unknowns.directions, unknowns.additive
    means = regressions.regress_means(moments, additive)
    nominal = means.coefficients.T
    if directions is None:
        noise = regressions.regress_covariances(moments, nominal, additive)
    else:
        noise = regressions.regress_variances(moments, nominal, directions, unknowns.forms, additive)

    horizon = len(moments.input_mean)
    channels = jnp.hstack([moments.state_mean[:-1], moments.input_mean])
    X, U, W = noise.total.state_second, noise.total.input_second, noise.total.cross
    second = jnp.block([[X, W], [W.T, U]])
    # Whatever is not finite in the moments or in a result spreads to this sum.
    checksum = sum(jnp.sum(0 * part) for part in (nominal, noise.variances, noise.reduced, second))
    diagnostics = Diagnostics(
        n_rollouts=moments.count,
        n_transitions=moments.count * horizon,
        finite=jnp.isfinite(checksum),
        dynamics=means.conditioning,
        noise=noise.conditioning,
        scale=safe_sqrt(diagonal(second) / horizon),
        excitation=_excitation(*lax.stop_gradient((channels, second, means.whitener))),
    )
    return Estimate(
        **entry_fields(nominal, noise.variances, noise.reduced, directions, additive),
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
    )


def _excitation(
    means: Float[Array, "time d"], second: Float[Array, "d d"], whitener: Float[Array, "d+c d+c"]
) -> Float[Array, ""]:
    """The energy of the means over that of the rollouts' spread around them, in the worst direction.

    Sampled means always have full rank, since their sampling noise alone moves them; this tells the two apart.
    """
    basis = whitener[: len(second)]
    spread = matmul(basis.T, second - matmul(means.T, means), basis)
    return 1 / jnp.maximum(jnp.linalg.eigvalsh(spread)[-1], eps(spread))
