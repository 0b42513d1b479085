"""Dead time: an input that acts some steps late, x⁺ = Ax + B u[t − d] and y = Cx + D u[t − d].

A fit moves the recorded inputs down by d rows, which costs no unknown. A model keeps them as d further states.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import at_once, is_traced, xp
from jaxmals._core.linalg import block_diag, matmul, sandwiched
from jaxmals._core.loops import for_each
from jaxmals.model.noise import DirectionalNoise, Noise, sum_of_noises, transformed_noise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.sides import Side
from jaxmals.model.system import System, noise_fields, noises_of

Delay = tuple[int, ...]


def copying_rows(matrix: Float[Any, "n columns"]) -> Bool[np.ndarray, " n"]:
    """Mark the rows of a concrete matrix that only pass one value on unchanged, as those of a dead time do."""
    return (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(1) == 1)


def checked_delay(delay: Any, n_inputs: int, horizon: int) -> Delay:
    """One whole number of steps for each input."""
    if is_traced(delay):
        raise ValueError("delay sets array shapes, so it cannot be traced: pass it as a static argument")
    try:
        steps = np.asarray(delay)
    except (TypeError, ValueError):
        steps = np.asarray(None)
    whole = steps.dtype.kind in "iuf" and np.all((steps >= 0) & (steps == np.floor(steps)))
    if not whole or steps.shape not in ((), (n_inputs,)) or (steps.any() and not n_inputs):
        raise ValueError(
            f"delay must be 'auto', a whole number of steps from 0, or one for each of the {n_inputs} inputs, "
            f"got {delay!r}"
        )
    if steps.any() and steps.max() > longest_delay(horizon):
        raise ValueError(
            f"delay={delay!r} is too long for trials of {horizon} steps, which would end before the input acts. It "
            "counts rows, not units of time"
        )
    return tuple(int(count) for count in np.broadcast_to(steps, n_inputs))


def longest_delay(horizon: int) -> int:
    return horizon - 2


def with_late_inputs(rollouts: Rollouts, delay: Delay) -> Rollouts:
    """Each input in the row at which it acts. Those from before the record are missing."""
    return _moved_down(rollouts, np.array(delay, np.int32)) if any(delay) else rollouts


@at_once(keeps_type=True)
def _moved_down(rollouts: Rollouts, delay: Int[np.ndarray, " m"]) -> Rollouts:
    source = xp.arange(rollouts.horizon)[:, None] - delay
    moved = xp.take_along_axis(rollouts.inputs, xp.maximum(source, 0)[None], axis=1)
    return rollouts._with(inputs=xp.where(source >= 0, moved, xp.nan))


class DelayLine(NamedTuple):
    """The states that hold the inputs on their way: for each input in turn, u[t − 1] to u[t − d].

    With X the plant's state and these, `acting` gives the plant's (x, u) from (X, u), and `shift` gives the next line.
    The `mean` and the `covariance` are those of the line at the start.
    """

    acting: Float[Array, "n+m n+d+m"]
    shift: Float[Array, "d n+d+m"]
    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]

    @classmethod
    def of(cls, n: int, delay: Delay, mean: Float[Array, " d"], covariance: Float[Array, "d d"]) -> "DelayLine":
        size = n + sum(delay)
        starts = n + np.cumsum((0, *delay))
        chains = [[size + k, *range(starts[k], starts[k + 1])] for k in range(len(delay))]
        unit = np.eye(size + len(delay), dtype=mean.dtype)
        acting = unit[[*range(n), *(chain[-1] for chain in chains)]]
        shift = unit[[source for chain in chains for source in chain[:-1]]]
        return cls(xp.asarray(acting), xp.asarray(shift), mean, covariance)

    @classmethod
    def around(cls, n: int, delay: Delay, level: Float[Array, " m"], spread: Float[Array, " m"]) -> "DelayLine":
        """Nobody recorded what is in the line at the start. It may be off its `level` as a whole, and step by step."""
        owners = np.repeat(np.arange(len(delay)), delay)
        pattern = (np.equal.outer(owners, owners) + np.eye(len(owners))).astype(level.dtype)
        return cls.of(n, delay, level[owners], spread[owners] ** 2 * pattern)

    def before(self, plant: ObservedSystem) -> ObservedSystem:
        """The plant with this line before its inputs. It may be a stack, but for its initial state."""
        system, n = plant.system, plant.n_states
        size = n + len(self.shift)
        into, into_line = xp.split(xp.eye(size, dtype=self.shift.dtype), [n], axis=1)
        from_x, from_u = self.acting[:n], self.acting[n:]
        AB = matmul(into, matmul(system.A, from_x) + matmul(system.B, from_u)) + matmul(into_line, self.shift)
        CD = matmul(plant.C, from_x) + (0 if plant.D is None else matmul(plant.D, from_u))

        noises: dict[Side, Noise] = {}
        for side, noise in noises_of(system).items():
            # Noise on B now multiplies states, and any input that is not late.
            onto = Side.A if side is Side.A else Side.AB
            moved = transformed_noise(_by_directions(noise), into, self.acting[side.of(n), onto.of(size)])
            noises[onto] = sum_of_noises(noises.get(onto), moved)
        whole = System._unchecked(
            A=AB[..., :size],
            B=AB[..., size:],
            **noise_fields(noises),
            offset=None if system.offset is None else matmul(system.offset, into.T),
            additive_covariance=None if (W := system.additive_covariance) is None else sandwiched(into, W),
        )
        sensors = xp.eye(plant.n_outputs, dtype=CD.dtype)
        changes = {
            "system": whole,
            "C": CD[..., :size],
            "D": None if plant.D is None else CD[..., size:],
            "initial_mean": xp.concatenate([plant.initial_mean, self.mean]),
            "initial_covariance": block_diag(plant.initial_covariance, self.covariance),
            "noise_C": plant.noise_C and transformed_noise(_by_directions(plant.noise_C), sensors, into.T),
        }
        return plant._with(**changes)


def _by_directions(noise: Noise) -> DirectionalNoise:
    """A covariance would grow with the fourth power of the line's length."""
    if isinstance(noise, DirectionalNoise) or noise.covariance.ndim == 2:
        return noise.as_directional()
    return for_each(_by_directions, noise)
