"""The arguments of `fit_outputs`, checked."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxmals._core.backend import at_once, is_concrete, is_traced, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import check_count
from jaxmals._core.precision import float_dtype
from jaxmals.estimation.core.structure import Structure
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.filter.black_box.state_space import StateSpace
from jaxmals.model.delay import Delay, checked_delay
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts, channel_names, check_rollouts

# Each step of the search solves for all of them at once.
MOST_UNKNOWNS = 1000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """`n` is the number of states to begin with. `open` names the choices that are left to the data.

    The `direct` inputs have feedthrough. With `lean_noise`, a full covariance had too many unknowns.
    """

    n: int
    hidden: bool
    additive: bool
    multiplicative: bool | None
    noisy_gains: bool
    focus: str
    delay: Delay
    direct: tuple[bool, ...]
    open: frozenset[str]
    lean_noise: bool = False

    def with_structure(self, found: Structure | None) -> "Options":
        """With the regression's choice of what is open."""
        changes: dict[str, Any] = {}
        if found is not None and "delay" in self.open:
            changes["delay"] = tuple(found.dead_times(np.array(self.direct, bool)).clip(0).tolist())
        if found is not None and "feedthrough" in self.open:
            # With a given dead time, D belongs to the row in which the input arrives.
            changes["direct"] = tuple((found.first_lags == self.delay).tolist())
        return dataclasses.replace(self, **changes)


def checked_options(
    rollouts: Rollouts,
    n_states: Any,
    additive: bool,
    multiplicative: Any,
    correlated: bool,
    noisy_gains: bool,
    directions: Directions | None,
    delay: Any,
    feedthrough: Any,
    focus: str,
) -> tuple[Options, Unknowns]:
    check_rollouts(rollouts)
    (_, rows, p), m = rollouts.states.shape, rollouts.inputs.shape[2]
    check_focus(focus, m)
    if multiplicative is not None and not isinstance(multiplicative, bool):
        raise ValueError(f"multiplicative must be True, False or None, got {multiplicative!r}")
    if np.size(feedthrough) != 1 or isinstance(feedthrough, list | tuple):
        raise ValueError(f"feedthrough must be True, False or 'auto', for all inputs at once, got {feedthrough!r}")
    if directions is not None and (n_states is not None or multiplicative is False):
        raise ValueError("directions need the channels to be the states (n_states=None), and multiplicative noise")
    if correlated and multiplicative is False:
        raise ValueError("correlated=True describes the noise on A and B, which multiplicative=False leaves out")

    left_open = _left_open(rollouts, n_states=n_states, delay=delay, feedthrough=feedthrough)
    n = p if n_states is None else 1 if "n_states" in left_open else check_count("n_states", n_states)
    if rows < 3 or (n_states is not None and n > highest_order(rows, p)):
        raise ValueError(
            f"rollouts has trials of {rows} rows, too short to tell {n} states from the sensors' noise: expected at "
            f"least {2 * ceil_div(n, p) + 1}. Check that the axes run (rollout, time, channel)"
        )
    steps = checked_delay(0 if "delay" in left_open else delay, m, rollouts.horizon)
    direct = ("feedthrough" not in left_open and bool(feedthrough),) * m
    options = Options(n, n_states is not None, additive, multiplicative, noisy_gains, focus, steps, direct, left_open)

    asked = Unknowns.of(n, m, directions, additive, correlated, float_dtype(rollouts))
    full_covariances = not (options.hidden or asked.correlated or multiplicative is False) and directions is None
    if full_covariances and _count(options, asked, p) > MOST_UNKNOWNS:
        options = dataclasses.replace(options, lean_noise=True)
        asked = Unknowns.of(n, m, Directions.entrywise(n, m), additive, False, float_dtype(rollouts))
    if (count := _count(options, asked, p)) > MOST_UNKNOWNS:
        raise ValueError(
            f"the model has {count:,} unknowns, and at most {MOST_UNKNOWNS:,} are supported. Use fewer states, "
            "known directions, or multiplicative=False"
        )
    check_has_samples(rollouts)
    return options, asked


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


def _left_open(rollouts: Rollouts, **choices: Any) -> frozenset[str]:
    others = {
        "n_states": "None, a number",
        "delay": "a number of steps, one for each input,",
        "feedthrough": "True, False",
    }
    words = {name: value for name, value in choices.items() if isinstance(value, str)}
    for name, word in words.items():
        if word != "auto":
            raise ValueError(f"{name} must be {others[name]} or 'auto', got {word!r}")
        if not is_concrete(rollouts):
            raise ValueError(f"{name}='auto' sets array shapes: choose it outside jit, vmap and grad, and pass it")
    return frozenset(words)


def _count(options: Options, asked: Unknowns, p: int) -> int:
    """The unknowns of the largest model that will be tried at the first order."""
    sizes: Any = {"output_origin": np.zeros(p), "input_origin": np.zeros(len(options.delay)), "n_rollouts": np.ones(())}
    largest = StateSpace(
        **sizes,
        directions=asked.directions,
        n=options.n,
        hidden=options.hidden,
        direct=options.direct,
        multiplicative=options.multiplicative is not False,
        correlated=asked.correlated,
        noisy_gains=options.noisy_gains,
    )
    return len(largest.free())


@at_once(keeps_type=True)
def _has_samples(rollouts: Rollouts) -> Bool[Array, " p+m"]:
    return xp.concatenate([xp.isfinite(series).any((0, 1)) for series in (rollouts.states, rollouts.inputs)])


def highest_order(rows: int, p: int) -> int:
    """A trial must have room for a window of the past and one of the future, each with as many samples as states."""
    return (rows - 1) // 2 * p
