"""Running a block of rollouts through time, one segment after another."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.blocks import even_windows, materialise, rows, with_rows
from jaxmals._core.checks import promote
from jaxmals._core.devices import on_mesh_of
from jaxmals._core.linalg import small_matmul
from jaxmals._core.loops import recomputed, scan
from jaxmals._core.records import Record
from jaxmals._core.recurrence import solve_recurrence
from jaxmals.simulation.plan import Plan
from jaxmals.simulation.sampling import Draws, draw_segment
from jaxmals.simulation.step import AffineStep, GaussianStep

Tree = TypeVar("Tree")
State = Float[Array, "n batch"]
States = Float[Array, "steps+1 n batch"]
Inputs = Float[Array, "steps m batch"]

# From this many rollouts on, vectorising a step matters more than the number of kernels in it.
_WIDE_BATCH = 256


class Segment(NamedTuple):
    """Some steps of a block, from `start` on. Segments may overlap, but each step is the `own` of only one."""

    states: States
    inputs: Inputs
    start: Int[Array, ""]
    own: Bool[Array, " steps"]


class Simulator(Record):
    """A plan, with all that is the same for every block worked out."""

    plan: Plan
    step: AffineStep | GaussianStep

    @classmethod
    def of(cls, plan: Plan) -> "Simulator":
        plan = promote(plan)
        return cls(plan, GaussianStep.of(plan.system) if plan.gaussian_step else AffineStep.of(plan.system, plan.forms))

    def run(self, ids: Int[Array, " batch"], observe: Callable[[States, Inputs], Tree]) -> Tree:
        """What `observe` makes of the states and inputs of the rollouts with these numbers.

        It is called on segments of time, and its results must have a row for each state or for each input.
        Where segments overlap they draw the same numbers, and so repeat the same rows.
        """
        horizon = self.plan.design.horizon
        steps = even_windows(horizon, self.plan.segment)[1]

        def empty(part: Tree) -> Tree:
            return jax.tree.map(lambda s: jnp.zeros((len(s) + horizon - steps, *s.shape[1:]), s.dtype), part)

        def collect(whole: Tree, part: Tree, start: Array) -> Tree:
            return part if steps == horizon else with_rows(whole, part, start)

        return self.fold(ids, lambda segment: observe(segment.states, segment.inputs), empty, collect)

    def fold(
        self,
        ids: Int[Array, " batch"],
        observe: Callable[[Segment], Any],
        empty: Callable[[Any], Tree],
        collect: Callable[[Tree, Any, Int[Array, ""]], Tree],
    ) -> Tree:
        """`collect(whole, observe(segment), segment.start)` for each in turn, from `empty(a part's shapes)` on."""
        windows, steps = even_windows(self.plan.design.horizon, self.plan.segment)
        starts, strides = jnp.asarray(windows), jnp.asarray(np.diff(windows, append=windows[-1] + steps))
        ids = jnp.minimum(ids, self.plan.n_rollouts - 1).astype(jnp.uint32)

        def advance(x: State, start: Array, stride: Array) -> tuple[State, Any]:
            states, inputs = self._paths(x, ids, start, steps)
            part = observe(Segment(states, inputs, start, jnp.arange(steps) < stride))
            return lax.dynamic_index_in_dim(states, stride, keepdims=False), part

        segment, on_mesh = jax.checkpoint(advance), functools.partial(on_mesh_of, self.plan.initial_states)

        def in_turn(carry: tuple[State, Tree], at: tuple[Array, Array]) -> tuple[tuple[State, Tree], None]:
            x, part = segment(carry[0], *at)
            return (x, collect(carry[1], on_mesh(part), at[0])), None

        zero = jnp.zeros((len(self.step.A), len(ids)), self.step.A.dtype)
        if len(starts) == 1:
            part = advance(zero, jnp.int32(0), jnp.int32(steps))[1]
            return collect(empty(part), part, jnp.int32(0))
        nothing = empty(jax.eval_shape(segment, zero, windows[0], windows[0])[1])
        return scan(in_turn, on_mesh((zero, nothing)), (starts, strides))[0][1]

    def _paths(self, x: State, ids: Int[Array, " batch"], start: Array, steps: int) -> tuple[States, Inputs]:
        if self.plan.batching == "lanes":
            return self._path(x, start, draw_segment(self.plan, ids, start, steps))

        def trajectory(first: Float[Array, " n"], number: Int[Array, ""]) -> tuple[Array, Array]:
            states, inputs = self._path(first[:, None], start, draw_segment(self.plan, number[None], start, steps))
            return states[..., 0], inputs[..., 0]

        return jax.vmap(trajectory, in_axes=-1, out_axes=-1)(x, ids)

    def _path(self, x: State, start: Array, draws: Draws) -> tuple[States, Inputs]:
        """The path from x. The first segment ignores x and starts from its own draw."""
        x, gain = jnp.where(start == 0, draws.initial, x), self.plan.gain
        design = materialise(jax.tree.map(lambda series: rows(series, start, len(draws.inputs)), self.plan.design))
        inputs = design.mean[:, :, None] + small_matmul(design.factor, draws.inputs)
        wide = x.shape[1] >= _WIDE_BATCH

        def step(x: State, given: tuple[Array, Array]) -> tuple[State, State]:
            u, noise = materialise(given) if wide else given
            x = self.step.following(x, u if gain is None else u - small_matmul(gain, x), noise)
            return x, x

        if isinstance(self.step, AffineStep) and (self.plan.time_parallel or not wide):
            # All that does not depend on the state is done for every step at once.
            response, forcing = functools.partial(self.step.response, gain=gain), self.step.forcing(inputs, draws.noise)
            states = solve_recurrence(response, x, forcing, draws.noise, self.plan.time_parallel)
        else:
            states = jnp.concatenate([x[None], scan(recomputed(step), x, (inputs, draws.noise))[1]])
        return states, inputs if gain is None else inputs - small_matmul(gain, states[:-1])
