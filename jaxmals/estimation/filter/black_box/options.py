"""The arguments of `fit_outputs`, checked."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmals._core.backend import is_concrete
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import check_count
from jaxmals._core.precision import float_dtype
from jaxmals.estimation.checks.check import Choices
from jaxmals.estimation.checks.dead_time import DeadTime
from jaxmals.estimation.checks.feedthrough import Feedthrough
from jaxmals.estimation.core.structure import Structure
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.filter.arguments import MOST_UNKNOWNS, check_focus, check_has_samples
from jaxmals.estimation.filter.black_box.state_space import StateSpace
from jaxmals.model.delay import Delay, checked_delay
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts, check_rollouts

# Under constant noise the passes over the data are cheap, and the search's own algebra sets the limit.
MOST_STATES, _MOST_UNDER_CONSTANT_NOISE = 30, 2500
# Each step of a dead time is a state of `.system`, whose matrices take 32 MB at this many. A longer one is only named.
MOST_CHOSEN_DELAY = 2000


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

    def with_structure(self, structure: Structure | None) -> "Options":
        """Take the long regression's choice of what is open."""
        changes: dict[str, Any] = {}
        if structure is not None and "delay" in self.open:
            steps = structure.dead_times(np.array(self.direct, bool)).clip(0)
            changes["delay"] = tuple(np.where(steps > MOST_CHOSEN_DELAY, 0, steps).tolist())
        if structure is not None and "feedthrough" in self.open:
            # With a given dead time, D belongs to the row in which the input arrives.
            changes["direct"] = tuple((structure.first_lags == self.delay).tolist())
        return dataclasses.replace(self, **changes)

    @property
    def mended(self) -> tuple[str, ...]:
        """The checks whose remedy the data have chosen."""
        taken = {
            DeadTime.name: "delay" in self.open and any(self.delay),
            Feedthrough.name: "feedthrough" in self.open and any(self.direct),
        }
        return tuple(name for name, applies in taken.items() if applies)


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
        raise ValueError(
            f"feedthrough must be None, True, False or 'auto', for all inputs at once, got {feedthrough!r}"
        )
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
    # Lean noise has a variance for each entry of A and B. Its directions take n⁴ numbers, so they are counted first.
    lean_count = _count_unknowns(options, asked, rollouts, multiplicative=False) + n * (n + m)
    if full_covariances and lean_count <= MOST_UNKNOWNS < _count_unknowns(options, asked, rollouts, True):
        options = dataclasses.replace(options, lean_noise=True)
        asked = Unknowns.of(n, m, Directions.entrywise(n, m), additive, False, float_dtype(rollouts))
    _check_size(options, asked, rollouts)
    check_has_samples(rollouts)
    return options, asked


def _left_open(rollouts: Rollouts, **choices: Any) -> frozenset[str]:
    others = {
        "n_states": "None, a number",
        "delay": "None, a number of steps, one for each input,",
        "feedthrough": "None, True, False",
    }
    words = {name: value for name, value in choices.items() if isinstance(value, str)}
    for name, word in words.items():
        if word != "auto":
            raise ValueError(f"{name} must be {others[name]} or 'auto', got {word!r}")
        if not is_concrete(rollouts):
            raise ValueError(f"{name}='auto' sets array shapes: choose it outside jit, vmap and grad, and pass it")
    return frozenset(words) | {name for name in ("delay", "feedthrough") if choices[name] is None}


def without_unaffordable(choices: Choices, options: Options, asked: Unknowns, rollouts: Rollouts) -> Choices:
    """Close the open choices of noise that this model cannot take, or that would make it too large to fit."""
    if choices.correlated is None:
        possible = asked.directions is None and options.multiplicative is not False
        joint = asked.replace(correlated=True)
        if not possible or _count_unknowns(options, joint, rollouts, multiplicative=True) > MOST_UNKNOWNS:
            choices = choices._replace(correlated=False)
    if choices.multiplicative_sensors is None and _excess(
        dataclasses.replace(options, noisy_gains=True), asked, rollouts
    ):
        choices = choices._replace(multiplicative_sensors=False)
    return choices


def _check_size(options: Options, asked: Unknowns, rollouts: Rollouts) -> None:
    """Refuse a model that must be fitted and is too large. Noise that is left to the data is only tested then."""
    if options.n > MOST_STATES:
        kind, remedy = ("hidden", "Use fewer") if options.hidden else ("measured", "Give n_states, or use jaxmals.fit")
        raise ValueError(
            f"the model has {options.n:,} {kind} states, and at most {MOST_STATES} are supported. {remedy}"
        )
    if (excess := _excess(options, asked, rollouts)) is None:
        return
    (count, most), forced = excess, options.multiplicative is True
    remedies = {
        "use fewer states": options.hidden and options.n > 1,
        "give known directions": forced and not options.hidden and (asked.directions is None or options.lean_noise),
        "leave out multiplicative=True": forced,
        "leave out multiplicative_sensors=True": options.noisy_gains,
        "use fewer channels": True,
    }
    advice = ", or ".join(remedy for remedy, applies in remedies.items() if applies)
    raise ValueError(f"the model has {count:,} unknowns, and at most {most:,} are supported: {advice}")


def _excess(options: Options, asked: Unknowns, rollouts: Rollouts) -> tuple[int, int] | None:
    """Give the unknowns of the model that must be fitted and their limit, if they exceed that."""
    forced = options.multiplicative is True
    count = _count_unknowns(options, asked, rollouts, multiplicative=forced)
    most = MOST_UNKNOWNS if forced or options.noisy_gains else _MOST_UNDER_CONSTANT_NOISE
    return (count, most) if count > most else None


def _count_unknowns(options: Options, asked: Unknowns, rollouts: Rollouts, multiplicative: bool) -> int:
    """Count those of the model with `options.n` states."""
    p, m = rollouts.states.shape[2], rollouts.inputs.shape[2]
    sizes: Any = {"output_origin": np.zeros(p), "input_origin": np.zeros(m), "n_rollouts": np.ones(())}
    unknowns = StateSpace(
        **sizes,
        directions=asked.directions,
        n=options.n,
        hidden=options.hidden,
        direct=options.direct,
        starts_vary=rollouts.n_rollouts > 1,
        multiplicative=multiplicative,
        correlated=asked.correlated,
        noisy_gains=options.noisy_gains,
    )
    return unknowns.size


def highest_order(rows: int, p: int) -> int:
    """A trial must have room for a window of the past and one of the future, each with as many samples as states."""
    return (rows - 1) // 2 * p


def highest_automatic_order(options: Options, asked: Unknowns, rollouts: Rollouts) -> int:
    """Give the most states that the data and the limits on size allow for what must be fitted."""
    _, rows, p = rollouts.states.shape
    orders = range(1, min(highest_order(rows, p), MOST_STATES) + 1)
    return max(n for n in orders if _excess(dataclasses.replace(options, n=n), asked, rollouts) is None)
