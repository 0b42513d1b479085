"""Linear equations whose matrix is known only by its products, solved by generalised conjugate residuals."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import overwritten
from jaxmals._core.backend import xp
from jaxmals._core.linalg import matmul, nonzero
from jaxmals._core.loops import repeat_while

Vector = Float[Array, " k"]


class Subspace(NamedTuple):
    """The latest directions of a search, with their `images` under the equation's matrix, which are orthonormal."""

    directions: Float[Array, "kept k"]
    images: Float[Array, "kept k"]

    @classmethod
    def empty(cls, kept: int, like: Array) -> "Subspace":
        # Both are overwritten in place, so they must not share an array.
        return cls(xp.zeros((kept, like.size), like.dtype), xp.zeros((kept, like.size), like.dtype))

    def extended(self, slot: Int[Array, ""], direction: Vector, image: Vector) -> "Subspace":
        """Put into this slot what the earlier slots lack of a direction. The later ones no longer count."""
        overlap = (xp.arange(len(self.images)) < slot) * matmul(self.images, image)
        direction = direction - matmul(overlap, self.directions)
        image = image - matmul(overlap, self.images)
        size = nonzero(xp.linalg.norm(image))
        return Subspace(
            overwritten(self.directions, slot, direction / size), overwritten(self.images, slot, image / size)
        )


class _Search(NamedTuple):
    solution: Vector
    residual: Vector
    subspace: Subspace
    steps: Int[Array, ""]


def solve_near_identity(
    product: Callable[[Vector], Vector], right: Vector, tolerance: float, kept: int, most: int
) -> tuple[Vector, Float[Array, ""]]:
    """Give the x with product(x) = right, and its relative residual. The search starts afresh every `kept` steps.

    The product is traced once, where JAX's `gmres` compiles a copy of it for each of four uses.
    """
    # In this unit no square overflows or underflows.
    unit = nonzero(xp.abs(right).max())
    right = right / unit
    size = nonzero(xp.linalg.norm(right))

    def step(last: _Search) -> _Search:
        slot = last.steps % kept
        subspace = last.subspace.extended(slot, last.residual, product(last.residual))
        length = matmul(subspace.images[slot], last.residual)
        solution = last.solution + length * subspace.directions[slot]
        return _Search(solution, last.residual - length * subspace.images[slot], subspace, last.steps + 1)

    def worth_another(last: _Search) -> Array:
        return (xp.linalg.norm(last.residual) > tolerance * size) & (last.steps < most)

    start = _Search(xp.zeros_like(right), right, Subspace.empty(kept, right), xp.int32(0))
    last = repeat_while(worth_another, step, start)
    return unit * last.solution, xp.linalg.norm(last.residual) / size
