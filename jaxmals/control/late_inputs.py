"""The regulator of a plant whose inputs act late, in the plant's own dimension.

Whatever moves the state, input j can answer only `lateness[j]` steps later. So the best answer is that of a regulator
which gains one input after another, and is the stationary one once it has them all. The cost grows with the number of
those steps, where a Riccati equation for the whole line of waiting inputs would take its cube.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import diagonal, eps, matmul, nonzero, sandwiched
from jaxmals._core.loops import scan
from jaxmals.control.closed_loop import Gain, Square
from jaxmals.model.sides import state_to_z


class Wait(NamedTuple):
    """The steps until all inputs can answer. At each, those that can are u = −Kx.

    `costs` is the quadratic form in (x, u) of the cost from a step on, and `inverse` inverts its block of those inputs.
    `P` is the cost of the state at the first step.
    """

    P: Square
    K: Float[Array, "step m n"]
    inverse: Float[Array, "step m m"]
    costs: Float[Array, "step n+m n+m"]

    @classmethod
    def of(
        cls, AB: Float[Array, "n n+m"], weights: Float[Array, "n+m n+m"], stationary: Square, lateness: tuple[int, ...]
    ) -> "Wait":
        """Go back in time from the `stationary` cost matrix, for a step that costs zᵀ weights z."""
        n, identity = len(AB), xp.eye(len(lateness), dtype=AB.dtype)

        def earlier(P: Square, answering: Array) -> tuple[Square, tuple[Array, Array, Array]]:
            costs = weights + sandwiched(AB.T, P)
            # As in `gain_step`, a trace of damping serves an input that has no effect on the cost.
            scale = answering / xp.sqrt(nonzero(xp.abs(diagonal(costs)[n:])))
            scales = scale[:, None] * scale
            inverse = scales * xp.linalg.inv(costs[n:, n:] * scales + 4 * len(scale) * eps(P) * identity)
            K = matmul(inverse, costs[n:, :n])
            return sandwiched(state_to_z(K).T, costs), (K, inverse, costs)

        answering = (np.arange(max(lateness))[:, None] >= np.array(lateness)).astype(AB.dtype)
        P, steps = scan(earlier, stationary, answering, reverse=True)
        return cls(P, *steps)

    def moments(self, AB: Float[Array, "n n+m"], first: Square) -> tuple[Float[Array, "n+m n+m"], Square]:
        """From the state's `first` second moment, give the sum of E[z zᵀ] over the steps, and the moment after them."""

        def later(X: Square, K: Gain) -> tuple[Square, Array]:
            Z = sandwiched(state_to_z(K), X)
            return sandwiched(AB, Z), Z

        last, each = scan(later, first, self.K)
        return each.sum(0), last

    def gain(self, AB: Float[Any, "n n+m"], stationary: Gain, lateness: tuple[int, ...]) -> Float[Any, "m _"]:
        """Give the gain on the state, and then on each input's waiting values in the order in which they will act."""
        n, m, steps = len(AB), len(lateness), len(self.K)
        width = n + sum(lateness)
        firsts = n + np.cumsum(lateness) - lateness

        def waiting(step: int) -> Float[Any, "m width"]:
            return (np.arange(width) == (firsts + step)[:, None]) & (step < np.array(lateness))[:, None]

        # The waiting values add a term 2 xᵀ slope to the cost from each step on, and an offset to the best input.
        slope = np.zeros((n, width), AB.dtype)
        offsets: list[Any] = []
        for step in reversed(range(steps)):
            of_z = self.costs[step][:, n:] @ waiting(step) + AB.T @ slope
            offsets.insert(0, self.inverse[step] @ of_z[n:])
            slope = of_z[:n] - self.K[step].T @ of_z[n:]

        # What the controller sets now is each input's first answer.
        state, gain = np.eye(n, width, dtype=AB.dtype), np.zeros((m, width), AB.dtype)
        for step, (K, offset) in enumerate([*zip(self.K, offsets, strict=True), (stationary, 0)]):
            answer = K @ state + offset
            gain = np.where(np.equal(lateness, step)[:, None], answer, gain)
            state = AB @ np.vstack([state, waiting(step) - answer])
        return gain
