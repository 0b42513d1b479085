"""Checking what is to be simulated, and choosing how from shapes and the platform."""

from typing import Literal

from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core import blocks, placement
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import as_floats, check_count, check_finite, check_key, check_shape
from jaxmals._core.closures import Closure
from jaxmals._core.devices import replicated
from jaxmals._core.records import Record, static
from jaxmals._core.recurrence import STRETCH
from jaxmals.model.design import InputDesign, check_design
from jaxmals.model.directions import RankOne, rank_one_form
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, noise_width
from jaxmals.model.sides import Side
from jaxmals.model.system import System, checked_system, noises_of
from jaxmals.simulation.distributions import Distribution, Sampler, Scalars, checked_distribution, traced_sampler

InitialState = Float[ArrayLike, "*rollout n"] | Sampler | None
Batching = Literal["vmap", "lanes"] | None

# Time runs in parallel only above this horizon and up to this many rollouts. All other simulations are
# sequential on every platform, so their steps need not be affine in the state.
_SHORT_HORIZON = 256
_FEW_ROLLOUTS = 1024
_MOST_ROLLOUTS = 2**31 - 2**20
# With this many blocks' worth of numbers in a segment, an accelerator needs under 2 GB in float64.
_BLOCKS_SIDE_BY_SIDE = 3


class Plan(Record):
    """Everything that a simulation needs. Of the choices here, only `gaussian_step` affects the numbers drawn."""

    key: PRNGKeyArray
    system: System
    design: InputDesign
    forms: dict[Side, RankOne | None]
    gain: Float[Array, "m n"] | None
    initial_states: Float[Array, "*rollout n"] | None
    initial_sampler: Closure | None
    noise: Scalars
    n_rollouts: int = static()
    noise_width: int = static()
    gaussian_step: bool = static()
    time_parallel: bool = static()
    batching: str = static()
    block: int = static()
    segment: int = static()


def make_plan(
    key: PRNGKeyArray,
    system: System,
    design: InputDesign,
    n_rollouts: int,
    *,
    noise: Distribution = "gaussian",
    initial_state: InitialState = None,
    time_parallel: bool | None = None,
    batching: Batching = None,
    gain: Float[ArrayLike, "m n"] | None = None,
    mesh: Mesh | None = None,
) -> Plan:
    check_key(key)
    system = checked_system(system)
    check_design(design, system.n_inputs)
    n_rollouts, noise = check_count("n_rollouts", n_rollouts), checked_distribution(noise)
    if batching not in (None, "vmap", "lanes"):
        raise ValueError(f"batching must be 'vmap', 'lanes' or None, got {batching!r}")
    n, horizon = system.n_states, design.horizon
    sampler = initial_state if callable(initial_state) else None
    _, states, K = as_floats(A=system.A, initial_state=initial_state if sampler is None else None, gain=gain)
    if states is not None:
        check_shape("initial_state", states, **({"rollout": n_rollouts} if states.ndim > 1 else {}), n=n)
    if K is not None:
        check_shape("gain", K, m=system.n_inputs, n=n)
    check_finite(initial_state=states, gain=K)

    noises = noises_of(system)
    long_and_few = horizon > _SHORT_HORIZON and n_rollouts <= _FEW_ROLLOUTS
    # Factoring V(x, u) at every step pays only for a small n. Directions keep their own draws, because
    # expanding them into V would lose noise that is small against the state to cancellation.
    gaussian_step = (
        noise == "gaussian"
        and not long_and_few
        and max(system.B.shape) <= 4
        and set(map(type, noises.values())) == {CovarianceNoise}
    )
    width = (
        n if gaussian_step else sum(map(noise_width, noises.values())) + n * (system.additive_covariance is not None)
    )
    per_step = design.factor.shape[-1] + width + n
    if n_rollouts > _MOST_ROLLOUTS or horizon * per_step >= 2**32:
        raise ValueError(
            f"one key addresses {_MOST_ROLLOUTS:,} rollouts of 2³² draws each, got {n_rollouts:,} rollouts of "
            f"{horizon * per_step:,}: simulate batches with separate keys and merge their moments"
        )
    share = blocks.ceil_div(n_rollouts, 1 if mesh is None else mesh.size)
    with placement.where_data_live((key, system, design, states, mesh)):
        on_cpu = placement.platform() == "cpu"
        if time_parallel is None:
            time_parallel = not on_cpu and share * n <= 2**13
        time_parallel = bool(time_parallel) and long_and_few
        block, segment = _tiling(share, horizon, n, per_step, time_parallel)
    forms = {side: rank_one_form(z.directions) for side, z in noises.items() if isinstance(z, DirectionalNoise)}
    plan = Plan(
        key=key,
        system=system,
        design=design,
        forms=forms,
        gain=K,
        initial_states=states,
        initial_sampler=None if sampler is None else traced_sampler("initial_state", sampler, key, n),
        noise=Scalars.of(noise, key, width),
        n_rollouts=n_rollouts,
        noise_width=width,
        gaussian_step=gaussian_step,
        time_parallel=time_parallel,
        batching=batching or ("lanes" if on_cpu else "vmap"),
        block=block,
        segment=segment,
    )
    return replicated(plan, mesh)


def _tiling(n_rollouts: int, horizon: int, n: int, per_step: int, time_parallel: bool) -> tuple[int, int]:
    """How many rollouts, and how many steps of them, to draw at once."""
    budget = blocks.block_budget()
    if time_parallel:
        # Each segment costs hundreds of launches, however short. So they are as long as the memory allows.
        budget, per_step = _BLOCKS_SIDE_BY_SIDE * budget, per_step + n * n // STRETCH
    block = blocks.even_split(n_rollouts, max(budget // (per_step * min(horizon, 12)), 64))
    steps = budget // (block * per_step)
    if time_parallel:
        return block, steps
    # Whole SIMD registers are faster than a few rollouts less.
    return block if block < 6 else 8 * blocks.ceil_div(block, 8), min(steps, 1024)
