"""Rollouts as a stream of transitions (x, u) → x⁺, a block at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.blocks import block_budget, even_split, materialise_large, rows, scan_blocks
from jaxmals._core.devices import Across
from jaxmals._core.records import Record, static
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.shards import across

Tree = TypeVar("Tree")
Each = TypeVar("Each")


class Selection(NamedTuple):
    """Some transitions, numbered as the columns of their table, and the square root of how many each stands for."""

    numbers: Int[Array, " chosen"]
    root_counts: Float[Array, " chosen"]


class Transitions(NamedTuple):
    """Consecutive or selected transitions. Those that are not `live` hold zeros, so no NaN reaches a gradient."""

    z: Float[Array, "n+m batch"]
    following: Float[Array, "n batch"]
    live: Bool[Array, " batch"]
    numbers: Int[Array, " batch"]
    root_counts: Float[Array, " batch"] | float = 1.0

    @property
    def x(self) -> Float[Array, "n batch"]:
        return self.z[: len(self.following)]

    @property
    def u(self) -> Float[Array, "m batch"]:
        return self.z[len(self.following) :]


class TransitionTable(Record):
    """All rollouts end to end, with a column for each step: its state, and the input that follows it.

    A column is `live` if it starts a transition without a NaN. In this layout each pass over the data reads its blocks
    as they lie.
    """

    values: Float[Array, "n+m steps"]
    live: Bool[Array, " steps"]
    n_states: int = static()
    rows_per_rollout: int = static()
    devices: Across = static()

    @classmethod
    def of(cls, rollouts: Rollouts) -> "TransitionTable":
        (count, horizon, m), n = rollouts.inputs.shape, rollouts.states.shape[2]
        states, inputs = collapse(rollouts.states, 0, 2), collapse(rollouts.inputs, 0, 2)

        def columns(numbers: Int[Array, " batch"], _: Array) -> tuple[None, tuple[Array, Array, Array]]:
            rollout, step = xp.divmod(numbers, horizon + 1)
            driving = xp.take(inputs, numbers - rollout, axis=0, mode="clip")
            x, u = materialise_large((rows(states, numbers[0], len(numbers)), driving))
            z = materialise_large(xp.vstack([x.T, xp.where(step < horizon, u.T, xp.nan)]))
            return None, (z, ~xp.isnan(z).any(0) & (step < horizon), ~xp.isnan(z[:n]).any(0))

        # XLA transposes a whole array by reading all of it once for each channel.
        total = count * (horizon + 1)
        values, can_start, can_end = scan_blocks(columns, total, block_size(total, 16 * (n + m)))[1]
        return cls(values, can_start & xp.roll(can_end, -1), n, horizon + 1, across(rollouts))

    @property
    def n_inputs(self) -> int:
        return len(self.values) - self.n_states

    @property
    def n_rollouts(self) -> int:
        """On all devices, with any that only fill up their shares."""
        return self.devices.size * len(self.live) // self.rows_per_rollout

    @property
    def lengths(self) -> Int[Array, " rollout"]:
        """The steps of this device's rollouts, up to the last live one."""
        steps = xp.arange(1, self.rows_per_rollout + 1, dtype=xp.int32)
        return xp.max(self.live.reshape(-1, self.rows_per_rollout) * steps, axis=1)

    def rollout_of(self, numbers: Int[Array, " batch"]) -> Int[Array, " batch"]:
        """Counted over all devices."""
        return numbers // self.rows_per_rollout + self.devices.position * (len(self.live) // self.rows_per_rollout)

    def without(self, marked: Bool[Array, "n+m steps"]) -> "TransitionTable":
        """The transitions that touch none of the marked values."""
        return self.replace(live=self.live & ~marked.any(0) & ~xp.roll(marked[: self.n_states].any(0), -1))

    def sum(self, term: Callable[[Transitions], Tree], width: int = 0) -> Tree:
        """Σ term(block) over all live transitions. `term` holds about `width` numbers for each."""
        return self.scan(lambda block: (term(block), None), width)[0]

    def scan(
        self,
        term: Callable[[Transitions], tuple[Tree, Each]],
        width: int = 0,
        selection: Selection | None = None,
    ) -> tuple[Tree, Each]:
        """The same for a term with values for each transition too, or over a `selection` alone."""
        total = len(self.live) - 1 if selection is None else len(selection.numbers)
        size = block_size(total, max(width, 16 * len(self.values)))

        def transitions(z: Array, following: Array, live: Array, numbers: Array) -> Transitions:
            return Transitions(*materialise_large((xp.where(live, z, 0), xp.where(live, following, 0), live)), numbers)

        def block(indices: Array, fresh: Array) -> tuple[Tree, Each]:
            if selection is None:
                z, live = rows(self.values, indices[0], size + 1, axis=1), rows(self.live, indices[0], size)
                return term(transitions(z[:, :-1], z[: self.n_states, 1:], fresh & live, indices))
            numbers, root_counts = selection.numbers[indices], selection.root_counts[indices]
            following, live = self.values[: self.n_states, numbers + 1], fresh & self.live[numbers] & (root_counts > 0)
            return term(
                transitions(self.values[:, numbers], following, live, numbers)._replace(root_counts=root_counts)
            )

        sums, each = scan_blocks(block, total, size)
        return self.devices.sum(sums), each


def block_size(count: int, width: int) -> int:
    """How many of these transitions to take at once, if each needs `width` numbers."""
    return even_split(count, max(2 * block_budget() // width, 128))


def spanned_transitions(rollouts: Rollouts) -> Int[Array, ""]:
    """How many transitions there would be if no sample before the end of a trial were missing."""
    present = ~xp.isnan(rollouts.states).all(-1)
    lengths = xp.max(present * xp.arange(present.shape[1], dtype=xp.int32), axis=1)
    return across(rollouts).sum(lengths.sum(dtype=xp.int32))
