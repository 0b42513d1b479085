"""Subsamples. An estimate and a test see all the data. A pilot, a curvature or an error bar may see a part of them.

That part is spread over all the data, and is the same on every run.
"""

import math

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core import draws
from jaxmals._core.arrays import rsqrt, stop_gradient
from jaxmals._core.backend import at_once, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.devices import Across
from jaxmals._core.linalg import matmul, safe_divide
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.transitions import Selection

# The fractional parts of its multiples are as evenly spread as any can be.
_GOLDEN_RATIO = 0.618034
# In standard deviations of the number chosen. More than that never turn up.
_SPARE_ROOM = 8


def evenly_chosen(marked: Bool[Array, " items"], most: int) -> tuple[Int[Array, " sample"], Bool[Array, " sample"]]:
    """The indices of up to `most` marked items, spread over all of them, and which of these slots are filled."""
    if len(marked) <= most:
        return xp.arange(len(marked)), marked
    ranks, slots = xp.cumsum(marked, dtype=xp.int32), xp.arange(most, dtype=xp.float32)
    stride = xp.maximum(ranks[-1].astype(xp.float32) / most, 1)
    # The golden ratio varies the place within each stride, which a periodic pattern would otherwise alias with.
    within = (slots * _GOLDEN_RATIO) % 1 * xp.where(stride > 1, stride, 0)
    wanted = (slots * stride + within).astype(xp.int32)
    return xp.minimum(xp.searchsorted(ranks, wanted, side="right"), len(marked) - 1), wanted < ranks[-1]


def evenly_spaced(count: int, most: int) -> slice:
    """Up to `most` of `count` items."""
    return slice(None, None, ceil_div(count, most))


def by_importance(devices: Across, importance: Float[Array, "kind rows"], count: int) -> Selection:
    """About `count` transitions, each with a chance in proportion to its mean share of the kinds of importance.

    Their weighted sums stand for those of all, as in Horvitz and Thompson's surveys. One that matters alone is sure to
    be among them. The choice is the same on any number of devices.
    """
    importance = stop_gradient(importance)
    per_unit = safe_divide(count / len(importance), devices.sum(importance.sum(1)))
    chances = xp.minimum(matmul(per_unit, importance), 1)

    # A transition's lot depends only on its number among those of all devices. A device's last row starts none.
    first = xp.asarray(devices.position, xp.uint32) * np.uint32(len(chances) + 1)
    taken = draws.lots(first + xp.arange(len(chances), dtype=xp.uint32), chances.dtype) <= chances

    numbers, filled = evenly_chosen(taken, count + _SPARE_ROOM * math.isqrt(count))
    return Selection(numbers.astype(xp.int32), xp.where(filled, rsqrt(chances[numbers]), 0))


@at_once(keeps_type=True, static=("most_rollouts", "most_transitions"))
def some_rollouts(rollouts: Rollouts, most_rollouts: int, most_transitions: int) -> Rollouts:
    """Take evenly spaced rollouts, and cut them so that they have no more than so many transitions in all."""
    picked = evenly_spaced(rollouts.n_rollouts, most_rollouts)
    steps = max(most_transitions // len(range(rollouts.n_rollouts)[picked]), 1)
    return rollouts._with(states=rollouts.states[picked, : steps + 1], inputs=rollouts.inputs[picked, :steps])
