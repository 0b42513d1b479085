"""The checks of the arguments that all fits through the filter have."""

import numpy as np
from jaxtyping import Array, Bool

from jaxmals._core.backend import at_once, is_traced, xp
from jaxmals.model.rollouts import Rollouts, channel_names

# Each step of the search solves for all unknowns at once, and the whole filter's information runs it once for each.
MOST_UNKNOWNS = 1000


def check_focus(focus: str, n_inputs: int) -> None:
    if focus not in ("prediction", "simulation"):
        raise ValueError(f"focus must be 'prediction' or 'simulation', got {focus!r}")
    if n_inputs == 0 and focus == "simulation":
        raise ValueError("focus='simulation' needs inputs: without any, a free run only comes to rest")


def check_has_samples(rollouts: Rollouts) -> None:
    if not is_traced(recorded := _has_samples(rollouts)) and not np.all(np.asarray(recorded)):
        p, m = rollouts.states.shape[2], rollouts.inputs.shape[2]
        names = channel_names(rollouts.state_names, "y", p) + channel_names(rollouts.input_names, "u", m)
        raise ValueError(f"the channel {names[np.asarray(recorded).argmin()]} has no finite sample. Leave it out")


@at_once(keeps_type=True)
def _has_samples(rollouts: Rollouts) -> Bool[Array, " p+m"]:
    return xp.concatenate([xp.isfinite(series).any((0, 1)) for series in (rollouts.states, rollouts.inputs)])
