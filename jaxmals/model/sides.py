"""All multiplicative noise is one random matrix M̄ = [Ā B̄] that acts on z = (x, u).

M̄ is a sum of independent parts, each on one side of it. The paper has a part on A and a part on B. A part on AB hits
both at once, and so correlates them.
"""

import enum
import functools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxmals._core.backend import xp
from jaxmals._core.symmetric import half_indices, half_positions, half_size

Part = TypeVar("Part")


class Side(enum.IntEnum):
    """The columns of [A B] that a part of the noise has. As keys of a pytree, sides keep this order."""

    A = 0
    B = 1
    AB = 2

    def of(self, n: int) -> slice:
        """Its channels of z."""
        return slice(n if self is Side.B else 0, n if self is Side.A else None)

    def width(self, n: int, m: int) -> int:
        return len(range(n + m)[self.of(n)])


def state_to_z(K: Float[Array, "m n"]) -> Float[Array, "n+m n"]:
    """Give the matrix that takes x to z = (x, u) under the feedback u = −Kx."""
    return xp.vstack([xp.eye(K.shape[1], dtype=K.dtype), -K])


def by_side(*parts: Part | None) -> dict[Side, Part]:
    """The parts on A, on B and on AB, without those that are None."""
    return {side: part for side, part in zip(Side, parts, strict=False) if part is not None}


def in_blocks(
    reduced: Shaped[Array, "... half_n half_cols"], side: Side, n: int, m: int
) -> dict[Side, Shaped[Array, "... half_n _"]]:
    """A side's reduced matrix as its shares of `reduced_A`, `reduced_B` and `reduced_AB`.

    These act on half_vec(x xᵀ), half_vec(u uᵀ) and vec(x uᵀ).
    """
    if side is not Side.AB:
        return {side: reduced}
    return {block: reduced[..., places] for block, places in zip(Side, _block_places(n, m), strict=True)}


def from_blocks(
    blocks: Sequence[Shaped[Array, "... half_n _"]], side: Side, n: int, m: int
) -> Shaped[Array, "... half_n half_cols"]:
    """The inverse of `in_blocks`, for noise on this side alone."""
    if side is not Side.AB:
        return blocks[side]
    return xp.concatenate(list(blocks), axis=-1)[..., np.argsort(np.concatenate(_block_places(n, m)))]


def block_width(block: Side, n: int, m: int) -> int:
    return n * m if block is Side.AB else half_size(block.width(n, m))


@functools.lru_cache
def _block_places(n: int, m: int) -> tuple[Int[np.ndarray, " _"], ...]:
    positions = half_positions(n + m)
    return positions[:n, :n][half_indices(n)], positions[n:, n:][half_indices(m)], positions[n:, :n].ravel()
