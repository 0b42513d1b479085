"""MALS over a horizon so long that a second moment for each step would take most of the memory.

If all rollouts fit into one block, each segment of time gives its moments at once. The regression along rank-one
directions needs only sums of them, so they are added up as the simulation goes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals._core.blocks import materialise, rows, with_rows
from jaxmals.estimation.checks.straying_means import MOST_TESTED_STEPS
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.moments.regressions import RankOneSums, Steps
from jaxmals.model.directions import RankOne
from jaxmals.model.moments import DesignMoments
from jaxmals.model.sides import Side
from jaxmals.simulation.plan import Plan
from jaxmals.simulation.streaming import state_sums
from jaxmals.simulation.timeline import Segment, Simulator


class _Kept(NamedTuple):
    means: Float[Array, "time n"]
    seconds: Float[Array, "steps n n"]
    sums: RankOneSums


def can_be_summed(plan: Plan, unknowns: Unknowns) -> bool:
    """With additive terms the regressors are centred on their mean over time, which is not known until the end."""
    long = plan.design.horizon > 2 * MOST_TESTED_STEPS
    return long and plan.n_rollouts <= plan.block and not unknowns.additive


def summed_moments(plan: Plan, forms: dict[Side, RankOne]) -> tuple[DesignMoments, RankOneSums]:
    """All means, the second moments of the steps that are tested, and the sums of the noise regression."""
    simulator, ids = Simulator.of(plan), jnp.arange(plan.block)
    design, dtype = simulator.plan.design, simulator.step.A.dtype
    count, kept = jnp.asarray(plan.n_rollouts, dtype), MOST_TESTED_STEPS + 1

    def observe(segment: Segment) -> _Kept:
        means, seconds = state_sums(segment.states, ids < plan.n_rollouts, plan.n_rollouts)
        own_design = jax.tree.map(lambda series: rows(series, segment.start, len(segment.own)), design)
        steps = Steps.of(materialise(DesignMoments(means, seconds, own_design, count)))
        return _Kept(means, seconds, RankOneSums.of(steps, segment.own.astype(dtype), forms))

    def empty(part: _Kept) -> _Kept:
        n = part.means.shape[1]
        means, seconds = jnp.zeros((design.horizon + 1, n), dtype), jnp.zeros((kept + len(part.seconds), n, n), dtype)
        return _Kept(means, seconds, jax.tree.map(jnp.zeros_like, part.sums))

    def collect(whole: _Kept, part: _Kept, start: Array) -> _Kept:
        # Later second moments all land in the spare rows behind those that are kept.
        seconds = with_rows(whole.seconds, part.seconds, jnp.minimum(start, kept))
        return _Kept(with_rows(whole.means, part.means, start), seconds, jax.tree.map(jnp.add, whole.sums, part.sums))

    means, seconds, sums = simulator.fold(ids, observe, empty, collect)
    return DesignMoments(means, seconds[:kept], design, count), sums
