"""The normal equations of the noise regression, solved freely or over valid covariances."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.linalg import diagonal, einsum, matmul
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_size
from jaxmals.estimation import cone
from jaxmals.estimation.cone import Coordinates
from jaxmals.estimation.solver import Conditioning, invert_gram

# The proximal step's damping, against the mean curvature. Less is faster inside the cone, and slower on it.
_DAMPING = 0.1


class Equations(Record):
    """H (σ², Φ) = right, with H in blocks: directions, their coupling with Φ, and Φ itself.

    With scalar weights all rows of Φ share one p×p block. With matrix weights that block has the axes
    (half_n, p, half_n, p).
    """

    own: Float[Array, "r r"]
    coupling: Float[Array, "r half_n p"]
    free: Float[Array, "..."]
    right: Coordinates

    def solver(self, damping: Coordinates | None = None) -> tuple[Callable[[Coordinates], Coordinates], Conditioning]:
        """A function that applies (H + diag damping)⁻¹, by eliminating Φ first."""
        size = int(np.prod(self.free.shape[: self.free.ndim // 2]))
        own, free = self.own, self.free.reshape(size, size)

        def rows(matrix: Array) -> Array:
            return matrix if self.free.ndim == 2 else matrix.reshape(*matrix.shape[:-2], 1, size)

        if damping is not None:
            own, free = own + jnp.diag(damping.variances), free + jnp.diag(rows(damping.reduced)[0])
        free_inverse, free_conditioning = invert_gram(free)
        eliminated = matmul(rows(self.coupling), free_inverse).reshape(self.coupling.shape)
        own_inverse, own_conditioning = invert_gram(
            own - einsum("rhp,shp->rs", eliminated, self.coupling), diagonal(own)
        )

        def solve(right: Coordinates) -> Coordinates:
            variances = matmul(own_inverse, right.variances - einsum("rhp,hp->r", eliminated, right.reduced))
            alone = matmul(rows(right.reduced), free_inverse).reshape(right.reduced.shape)
            return Coordinates(variances, alone - einsum("r,rhp->hp", variances, eliminated))

        return solve, jax.tree.map(jnp.append, own_conditioning, free_conditioning)

    def with_features(self, change: Float[Array, "p p"]) -> "Equations":
        """The same equations for the features `change @ features`."""
        free = einsum("pa,ab,qb->pq" if self.free.ndim == 2 else "pa,hakb,qb->hpkq", change, self.free, change)
        right = Coordinates(self.right.variances, matmul(self.right.reduced, change.T))
        return Equations(self.own, matmul(self.coupling, change.T), free, right)

    def energy(self, step: Coordinates) -> Float[Array, ""]:
        """stepᵀ H step, for matrix weights."""
        variances, reduced = step
        coupled = 2 * einsum("r,rhp,hp->", variances, self.coupling, reduced)
        return matmul(variances, self.own, variances) + coupled + einsum("hp,hpkq,kq->", reduced, self.free, reduced)

    def descend(self, start: cone.Point, n: int, columns: Sequence[int]) -> tuple[cone.Point, cone.Point]:
        """Towards the valid point that fits these equations best, as `cone.descend` returns it."""
        curvature = diagonal(self.free) if self.free.ndim == 2 else einsum("hphp->p", self.free) / half_size(n)
        # One damping for each covariance keeps the projection onto its cone an ordinary one.
        means = [jnp.full_like(part, part.sum() / max(len(part), 1)) for part in cone.split_columns(curvature, columns)]
        levels = Coordinates(
            diagonal(self.own), jnp.broadcast_to(jnp.hstack([curvature[:0], *means]), self.right.reduced.shape)
        )
        damping = jax.tree.map(lambda level: _DAMPING * level, levels)
        solve, _ = self.solver(damping)

        def prox(point: Coordinates) -> Coordinates:
            return solve(jax.tree.map(lambda right, d, p: right + d * p, self.right, damping, point))

        return cone.descend(start, n, prox, cone.affordable_iterations(n * max(columns, default=0), 200))
