"""Recorded trajectories."""

import os
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import at_once, is_traced
from jaxmals._core.checks import as_floats, as_numbers, check_shape, check_type, or_swapped
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.loops import picked
from jaxmals._core.precision import float_dtype
from jaxmals._core.records import Record, static

Names = tuple[str, ...] | None


class Rollouts(Record):
    """Trajectories with axes (rollout, time, channel). NaN marks a missing sample.

    `inputs[k, t]` drives the step from `states[k, t]` to `states[k, t + 1]`. If there are as many input rows
    as state rows, the last one drives nothing and is left out. Two-dimensional states are one trajectory
    (time, channel), and one-dimensional ones are one trajectory of one channel. The names label summaries
    and plots, and `sample_time`, the time between two rows, gives them their unit of time.

    Examples:
        >>> jm.Rollouts(np.zeros((101, 2)), np.zeros((100, 1)))
        Rollouts(states=float32[1, 101, 2], inputs=float32[1, 100, 1])
    """

    states: Float[Array, "rollout time+1 n"]
    inputs: Float[Array, "rollout time m"]
    state_names: Names = static()
    input_names: Names = static()
    sample_time: float | None = static(default=None)

    def __init__(
        self,
        states: Float[ArrayLike, "rollout time+1 n"],
        inputs: Float[ArrayLike, "rollout time m"] | None = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        sample_time: float | None = None,
    ) -> None:
        if isinstance(states, list | tuple) and len({_length(trial) for trial in states}) > 1:
            raise ValueError("states holds trials of unequal length: use Rollouts.from_trials(states, inputs)")
        _refuse_reordered_columns(states=states, inputs=inputs)
        x, u = as_numbers("states", states), None if inputs is None else as_numbers("inputs", inputs)
        given = None if u is None else u.shape
        if state_names is None and u is not None:
            _refuse_likely_swap(x.shape, u.shape)
        if x.ndim in (1, 2):
            x, u = (part[None] for part in _as_trial(x, u, ""))
        check_shape("states", x, rollout=None, time=None, channel=None)
        if u is None or u.ndim == 2:
            u = x[:, 1:, :0] if u is None else u[..., None]
        count, rows, n = x.shape
        if u.ndim != 3 or len(u) != count or u.shape[1] not in (rows - 1, rows):
            raise ValueError(
                f"inputs has shape {given}, expected (rollout={count}, time={rows - 1} or {rows}, "
                f"channel) to go with states of shape {x.shape}; the axes of both run (rollout, time, channel)"
            )
        if count < 1 or rows < 2 or n < 1:
            raise ValueError(f"states has shape {x.shape}, expected at least (rollout=1, time=2, channel=1)")
        x, u = as_floats(states=x, inputs=u if u.shape[1] < rows else u[:, :-1])
        self._set(
            states=x,
            inputs=u,
            state_names=_checked_names("state_names", state_names, n),
            input_names=_checked_names("input_names", input_names, u.shape[2]),
            sample_time=_checked_sample_time(sample_time),
        )

    @classmethod
    def from_trials(
        cls,
        states: Sequence[Float[ArrayLike, "time+1 n"]],
        inputs: Sequence[Float[ArrayLike, "time m"]] | None = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        sample_time: float | None = None,
    ) -> "Rollouts":
        """Rollouts from trials of unequal length, each (time, channel) or (time,). NaN pads the short ones."""
        if len(states) == 0 or (inputs is not None and len(inputs) != len(states)):
            got = f"{len(states)} and {None if inputs is None else len(inputs)}"
            raise ValueError(f"states and inputs must list the same number of trials, at least one, got {got}")
        _refuse_reordered_columns(states=states, inputs=inputs)
        trials = []
        for k in range(len(states)):
            u = None if inputs is None else as_numbers(f"inputs[{k}]", inputs[k])
            trials.append(_as_trial(as_numbers(f"states[{k}]", states[k]), u, f"[{k}]"))
            for name, part, first in zip(("states", "inputs"), trials[k], trials[0], strict=True):
                check_shape(f"{name}[{k}]", part, time=None, channel=first.shape[1])
        rows, dtype = max(len(x) for x, _ in trials), float_dtype(trials)
        padded_states = _pad_and_stack([x for x, _ in trials], rows, dtype)
        padded_inputs = _pad_and_stack([u for _, u in trials], rows - 1, dtype)
        return cls(
            padded_states, padded_inputs, state_names=state_names, input_names=input_names, sample_time=sample_time
        )

    @property
    def n_rollouts(self) -> int:
        """The number of trajectories."""
        return self.states.shape[-3]

    @property
    def horizon(self) -> int:
        """The number of steps in the longest trajectory."""
        return self.inputs.shape[-2]

    def select(self, which: Any) -> "Rollouts":
        """The rollouts picked by an index, a slice, an index array or a mask."""
        numbers = np.atleast_1d(np.arange(self.n_rollouts)[which])
        if len(numbers) == 0:
            raise ValueError(f"{which!r} selects none of the {self.n_rollouts} rollouts")
        return _picked(on_automatic_axes(self), numbers)


@at_once(keeps_type=True)
def _picked(rollouts: Rollouts, numbers: Int[np.ndarray, " picked"]) -> Rollouts:
    return picked(rollouts, numbers)


def check_rollouts(rollouts: Rollouts) -> None:
    if isinstance(rollouts, str | os.PathLike) or hasattr(rollouts, "columns"):
        remedy = "read it with read_rollouts(source, states=..., inputs=...)"
    elif hasattr(rollouts, "state_second"):
        remedy = "only mals takes moments"
    elif isinstance(rollouts, list):
        remedy = "join the arrays of several trials with Rollouts.from_trials(states, inputs)"
    else:
        remedy = or_swapped("pass Rollouts(states, inputs), with the axes (rollout, time, channel) or (time, channel)")
    check_type("rollouts", rollouts, Rollouts, remedy=remedy)
    check_shape("rollouts.states", rollouts.states, rollout=None, time=None, channel=None)


def _refuse_reordered_columns(**lists: Any) -> None:
    """Trials are stacked by position, which would swap the channels of data frames whose columns differ in order."""
    for name, trials in lists.items():
        orders = (
            [list(trial.columns) for trial in trials if hasattr(trial, "columns")]
            if isinstance(trials, list | tuple)
            else []
        )
        for order in orders:
            if order != orders[0] and set(order) == set(orders[0]):
                raise ValueError(
                    f"{name} holds data frames with the columns {orders[0]} and {order}: select them in one order"
                )


def _length(trial: Any) -> tuple[int, ...]:
    return (len(trial),) if isinstance(trial, list | tuple) else np.shape(trial)[:1]


def _as_trial(x: Any, u: Any, label: str) -> tuple[Any, Any]:
    """One trajectory as (time + 1, n) and (time, m)."""
    x = x[:, None] if x.ndim == 1 else x
    check_shape(f"states{label}", x, time=None, channel=None)
    if u is None or u.ndim == 1:
        u = x[:, :0] if u is None else u[:, None]
    if u.ndim != 2 or len(u) not in (len(x) - 1, len(x)):
        raise ValueError(
            f"inputs{label} has shape {u.shape}, expected (time={len(x) - 1} or {len(x)}, channel) to go with "
            f"states{label} of shape {x.shape}; the axes of one trajectory run (time, channel)"
        )
    return x, u[: len(x) - 1]


def _refuse_likely_swap(states: tuple[int, ...], inputs: tuple[int, ...]) -> None:
    """Catch time on the last axis, where the shapes would also pass for many channels."""
    if len(states) != len(inputs) or len(states) < 2 or states[-1] < 8:
        return
    surplus = states[-1] - inputs[-1]
    one_channel_each = len(states) == 2 and states[0] == inputs[0] and surplus == 1
    wide = states[-1] > states[-2] and (surplus == 1 or (surplus == 0 and states[-1] > 16 * states[-2]))
    if one_channel_each or wide:
        raise ValueError(
            f"states of shape {states} and inputs of shape {inputs} seem to have time on the last axis, expected "
            f"(rollout, time, channel). If there really are {states[-1]} state channels, say so with state_names"
        )


def _pad_and_stack(parts: list[Any], rows: int, dtype: np.dtype) -> Any:
    if is_traced(parts):
        fill = [jnp.full((rows - len(part), part.shape[1]), jnp.nan, dtype) for part in parts]
        return jnp.stack([jnp.concatenate(pair, dtype=dtype) for pair in zip(parts, fill, strict=True)])
    stacked = np.full((len(parts), rows, parts[0].shape[1]), np.nan, dtype)
    for slot, part in zip(stacked, parts, strict=True):
        slot[: len(part)] = part
    return stacked


def _checked_names(label: str, names: Sequence[str] | None, count: int) -> Names:
    if names is not None and (isinstance(names, str) or len(names) != count):
        raise ValueError(f"{label} must list {count} names, one for each channel, got {names!r}")
    return None if names is None else tuple(map(str, names))


def _checked_sample_time(value: Any) -> float | None:
    if value is None:
        return None
    if is_traced(value) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise ValueError(f"sample_time must be one positive number that is not traced, got {value!r}")
    return float(value)


def channel_names(names: Names, prefix: str, count: int) -> tuple[str, ...]:
    return names or tuple(f"{prefix}{k + 1}" for k in range(count))


def trial_length(states: Float[np.ndarray, "time+1 n"], inputs: Float[np.ndarray, "time m"]) -> int:
    """The rows of one trial without its padding: up to the last that is measured, or that an input leads to."""
    present = ~np.isnan(states).all(1) | np.r_[True, ~np.isnan(inputs).all(1)]
    return int(np.flatnonzero(present)[-1]) + 1
