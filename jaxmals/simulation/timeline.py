"""Running a block of rollouts through time, one segment after another or all segments side by side."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import promote
from jaxmals._core.linalg import einsum
from jaxmals._core.records import Record
from jaxmals.simulation.distributions import call_sampler, draw_initial, draw_steps
from jaxmals.simulation.plan import Plan
from jaxmals.simulation.step import Dynamics

Tree = TypeVar("Tree")
State = Float[Array, "n batch"]
Observer = Callable[[Float[Array, "steps n batch"], Float[Array, "steps m batch"]], Tree]


class Segment(Record):
    """A stretch of the design, or a stack of them."""

    start: Int[Array, "..."]
    mean: Float[Array, "... steps m"]
    factor: Float[Array, "... steps m k"]


class Simulator(Record):
    """A plan with all that is the same for every block worked out."""

    plan: Plan
    dynamics: Dynamics
    segments: Segment
    seeds: UInt32[Array, "2 2"]

    @classmethod
    def of(cls, plan: Plan) -> "Simulator":
        system, design, forms, gain, _ = promote(
            (plan.system, plan.design, plan.forms, plan.gain, plan.initial_states)
        )
        steps = min(plan.segment, design.horizon)
        count = ceil_div(design.horizon, steps)

        def cut(array: Array) -> Array:
            padding = [(0, count * steps - len(array))] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(count, steps, *array.shape[1:])

        segments = Segment(steps * jnp.arange(count), cut(design.mean), cut(design.factor))
        # The first two words of a key seed `random_design`, so reusing a key there couples nothing.
        seeds = jax.random.bits(plan.key, (3, 2), jnp.uint32)[1:]
        return cls(plan, Dynamics.of(system, forms, gain), segments, seeds)

    def run(self, ids: UInt32[Array, " batch"], observe: Observer[Tree]) -> tuple[State, Tree]:
        """x₀ of the rollouts with these numbers, and what `observe` makes of (x_{t+1}, u_t) at each step."""

        @jax.checkpoint
        def observed(x: State, segment: Segment) -> tuple[State, Tree]:
            x, path = self._advance(x, segment, self._draw(ids, segment))
            return x, observe(*path)

        x0 = self._initial(ids)
        if self.plan.time_parallel:
            seen = jax.vmap(observed)(self._segment_starts(ids, x0), self.segments)[1]
        else:
            seen = lax.scan(observed, x0, self.segments)[1]
        return x0, jax.tree.map(lambda part: lax.collapse(part, 0, 2)[: self.plan.design.horizon], seen)

    def _sampler_key(self, stream: int) -> PRNGKeyArray:
        return jax.random.fold_in(self.plan.key, 2**16 + stream)

    def _initial(self, ids: UInt32[Array, " batch"]) -> State:
        n, dtype = len(self.dynamics.A), self.dynamics.A.dtype
        sampler, given = self.plan.initial_sampler, self.plan.initial_states
        if sampler is not None:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(self._sampler_key(0), ids)
            return jax.vmap(lambda key: call_sampler("initial_state", sampler, key, n, dtype), out_axes=1)(
                keys
            )
        if given is not None:
            return jnp.broadcast_to(given if given.ndim == 1 else given[ids], (len(ids), n)).T.astype(dtype)
        return draw_initial(self.seeds[0], ids, n, dtype)

    def _draw(self, ids: UInt32[Array, " batch"], segment: Segment) -> Float[Array, "steps width batch"]:
        plan, steps, dtype = self.plan, len(segment.mean), segment.mean.dtype
        return draw_steps(
            self._sampler_key(1), self.seeds[1], ids, segment.start, steps, plan.widths, plan.noise, dtype
        )

    def _advance(
        self, x: State, segment: Segment, values: Float[Array, "steps width batch"]
    ) -> tuple[State, tuple[Array, Array]]:
        def step(x: State, given: tuple[Array, Array, Array]) -> tuple[State, tuple[Array, Array]]:
            x, u = self.dynamics.step(x, *given, self.plan.collapse)
            return x, (x, u)

        return lax.scan(step, x, (segment.mean, segment.factor, values))

    def _segment_starts(self, ids: UInt32[Array, " batch"], x0: State) -> Float[Array, "segment n batch"]:
        """Given its draws, a segment is an affine map of its first state. Find all maps at once, then chain them."""
        n = len(x0)
        basis = jnp.broadcast_to(jnp.eye(n, dtype=x0.dtype)[:, :, None], (n, *x0.shape))

        @jax.checkpoint
        def affine_map(segment: Segment) -> tuple[State, Float[Array, "n n batch"]]:
            values = self._draw(ids, segment)

            def push(tangent: State) -> tuple[State, State]:
                return jax.jvp(
                    lambda x: self._advance(x, segment, values)[0], (jnp.zeros_like(x0),), (tangent,)
                )

            return jax.vmap(push, out_axes=(None, 0))(basis)

        def join(x: State, mapping: tuple[Array, Array]) -> tuple[State, State]:
            shift, columns = mapping
            return shift + einsum("jib,jb->ib", columns, x), x

        return lax.scan(join, x0, jax.vmap(affine_map)(self.segments))[1]
