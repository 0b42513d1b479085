"""Multiple-trajectory averaging least squares (MALS): the paper's Algorithm 1."""

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxmals._core.backend import at_once, compiled, never
from jaxmals._core.blocks import ceil_div
from jaxmals._core.devices import checked_mesh
from jaxmals._core.precision import float_dtype
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.core.entries import entry_fields
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.moments.diagnosis import diagnose
from jaxmals.estimation.moments.long_horizon import can_be_summed, summed_moments
from jaxmals.estimation.moments.regressions import RankOneSums, regress_means, regress_noise
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.results.result import announced
from jaxmals.model.design import InputDesign
from jaxmals.model.directions import Directions
from jaxmals.model.moments import AnyMoments, Moments, check_moments, most_precise
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Distribution
from jaxmals.simulation.plan import Batching, InitialState, Plan, make_plan
from jaxmals.simulation.streaming import streamed_moments


def mals(
    moments: Moments, *, directions: Directions | None = None, additive: bool = False, correlated: bool = False
) -> Estimate:
    """Estimate A and B from the first moments, then the noise from the second moments, by least squares.

    Args:
        directions: estimate only the variances along these, instead of the full covariances.
        additive: also estimate an offset and additive noise.
        correlated: also estimate `reduced_AB`, for noise that hits A and B together. It takes n·m more steps.

    Examples:
        >>> paper = jm.mals(jm.sample_moments(rollouts, design))
    """
    check_moments(moments)
    horizon, n, m = moments.cross.shape
    estimate = solve_mals(
        most_precise(moments), mals_unknowns(horizon, n, m, directions, additive, correlated, float_dtype(moments))
    )
    return announced(estimate.replace(state_names=moments.state_names, input_names=moments.input_names))


def simulate_mals(
    key: PRNGKeyArray,
    system: System,
    design: InputDesign,
    n_rollouts: int,
    *,
    directions: Directions | None = None,
    mesh: Mesh | None = None,
    additive: bool = False,
    correlated: bool = False,
    noise: Distribution = "gaussian",
    initial_state: InitialState = None,
    time_parallel: bool | None = None,
    batching: Batching = None,
) -> Estimate:
    """`mals(simulate_moments(...))` as one compiled program. The options are those of the two."""
    mesh = checked_mesh(mesh)
    plan = make_plan(
        key, system, design, n_rollouts,
        noise=noise, initial_state=initial_state, time_parallel=time_parallel, batching=batching, mesh=mesh,
    )  # fmt: skip
    unknowns = mals_unknowns(
        design.horizon, system.n_states, system.n_inputs, directions, additive, correlated, float_dtype(plan)
    )
    return announced(_simulate_mals(plan, unknowns, mesh))


def mals_unknowns(
    horizon: int, n: int, m: int, directions: Directions | None, additive: bool, correlated: bool, dtype: jnp.dtype
) -> Unknowns:
    """The unknowns, provided that the horizon gives as many equations."""
    unknowns = Unknowns.of(n, m, directions, additive, correlated, dtype)
    if unknowns.directions is None:
        for_noise = sum(half_size(side.width(n, m)) for side in unknowns.sides)
        hint = "Use longer rollouts, known directions, or jaxmals.fit"
    else:
        for_noise, hint = ceil_div(unknowns.n_directions, half_size(n)), "Use longer rollouts, or jaxmals.fit"
    needed = max(n + m, for_noise) + unknowns.additive
    if horizon < needed:
        raise ValueError(
            f"the horizon is too short: got {horizon} steps, expected at least {needed} for n = {n} states and "
            f"m = {m} inputs. {hint}; and check that the axes run (rollout, time, channel)"
        )
    return unknowns


@compiled(static="mesh", wide=True)
def _simulate_mals(plan: Plan, unknowns: Unknowns, mesh: Mesh | None) -> Estimate:
    if mesh is None and unknowns.rank_one is not None and can_be_summed(plan, unknowns):
        moments, sums = summed_moments(plan, unknowns.rank_one)
        return solve_mals(moments, unknowns, sums)
    return solve_mals(streamed_moments(plan, mesh), unknowns)


@at_once(never)
def solve_mals(moments: AnyMoments, unknowns: Unknowns, sums: RankOneSums | None = None) -> Estimate:
    """Lines 14 and 15 of Algorithm 1, as the last steps of docs/methods/mals.md."""
    # 4. Regress each step's mean on the mean and the input before it.
    means = regress_means(moments, unknowns.additive)
    nominal = means.coefficients.T

    # 5. Regress what that leaves of each second moment on the second moments before it.
    noise = regress_noise(moments, nominal, unknowns, sums)

    # 6. Check that the data determine both, and follow the model.
    diagnostics = diagnose(moments, means, noise, unknowns)
    entries = entry_fields((nominal, noise.variances, noise.reduced), unknowns)
    return Estimate(**entries, directions=unknowns.directions, ok=diagnostics.verdict(), diagnostics=diagnostics)
