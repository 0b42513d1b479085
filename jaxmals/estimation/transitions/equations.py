"""The normal equations of the noise regression, solved freely or over valid covariances."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.cones import affordable_iterations
from jaxmals._core.least_squares import Conditioning, centring_error, invert_gram
from jaxmals._core.linalg import diagonal, einsum, matmul
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_size
from jaxmals.estimation import valid_noise
from jaxmals.estimation.valid_noise import ReducedNoise

# The proximal step's damping, against the mean curvature. Less is faster inside the cone, and slower on it.
_DAMPING = 0.1


class NoiseEquations(Record):
    """H (σ², Φ) = right, with H in blocks: directions, their coupling with Φ, and Φ itself.

    With scalar weights all rows of Φ share one p×p block. With matrix weights that block has the axes
    (half_n, p, half_n, p). If the features are centred, the last one is the constant.
    """

    own: Float[Array, "r r"]
    coupling: Float[Array, "r half_n p"]
    free: Float[Array, "..."]
    right: ReducedNoise
    feature_mean: Float[Array, " p"] | None = None

    def solver(
        self, damping: ReducedNoise | None = None
    ) -> tuple[Callable[[ReducedNoise], ReducedNoise], Conditioning]:
        """A function that applies (H + diag damping)⁻¹, by eliminating Φ first."""
        own = self.own if damping is None else self.own + jnp.diag(damping.variances)
        free_inverse, free_conditioning = self.free_inverse(None if damping is None else self._rows(damping.reduced)[0])
        eliminated = matmul(self._rows(self.coupling), free_inverse).reshape(self.coupling.shape)
        own_inverse, own_conditioning = invert_gram(
            own - einsum("rhp,shp->rs", eliminated, self.coupling), diagonal(own)
        )

        def solve(right: ReducedNoise) -> ReducedNoise:
            variances = matmul(own_inverse, right.variances - einsum("rhp,hp->r", eliminated, right.reduced))
            alone = matmul(self._rows(right.reduced), free_inverse).reshape(right.reduced.shape)
            return ReducedNoise(variances, alone - einsum("r,rhp->hp", variances, eliminated))

        return solve, jax.tree.map(jnp.append, own_conditioning, free_conditioning)

    def free_inverse(
        self, damping: Float[Array, " size"] | None = None
    ) -> tuple[Float[Array, "size size"], Conditioning]:
        """The inverse of Φ's block, as a matrix."""
        size = math.prod(self.free.shape[: self.free.ndim // 2])
        free = self.free.reshape(size, size) + (0 if damping is None else jnp.diag(damping))
        if self.feature_mean is None or size == 0:
            return invert_gram(free)
        squares = diagonal(free).reshape(-1, len(self.feature_mean))
        return invert_gram(free, (squares + centring_error(squares[:, -1:] * self.feature_mean**2)).ravel())

    def _rows(self, matrix: Float[Array, "... half_n p"]) -> Float[Array, "... rows size"]:
        """The rows that Φ's block acts on: all of Φ as one row, for matrix weights."""
        return matrix if self.free.ndim == 2 else lax.collapse(matrix, matrix.ndim - 2)[..., None, :]

    def with_features(self, change: Float[Array, "p p"]) -> "NoiseEquations":
        """The same equations for the features `change @ features`."""
        free = einsum("pa,ab,qb->pq" if self.free.ndim == 2 else "pa,hakb,qb->hpkq", change, self.free, change)
        right = ReducedNoise(self.right.variances, matmul(self.right.reduced, change.T))
        return NoiseEquations(self.own, matmul(self.coupling, change.T), free, right)

    def times(self, noise: ReducedNoise) -> ReducedNoise:
        """H noise."""
        variances = matmul(self.own, noise.variances) + einsum("rhp,hp->r", self.coupling, noise.reduced)
        free = einsum("pq,hq->hp" if self.free.ndim == 2 else "hpkq,kq->hp", self.free, noise.reduced)
        return ReducedNoise(variances, free + einsum("r,rhp->hp", noise.variances, self.coupling))

    def energy(self, step: ReducedNoise) -> Float[Array, ""]:
        """stepᵀ H step."""
        image = self.times(step)
        return jnp.sum(step.variances * image.variances) + jnp.sum(step.reduced * image.reduced)

    def null_vector(self, apply_inverse: Callable[[ReducedNoise], ReducedNoise]) -> ReducedNoise:
        """A generic member of H's null space, of order one. It touches every unknown that is not determined."""
        rng = np.random.default_rng(0)
        vector = jax.tree.map(lambda part: jnp.asarray(rng.uniform(1, 2, part.shape), part.dtype), self.right)
        # The second projection removes the rounding error of the first.
        for _ in range(2):
            vector = jax.tree.map(jnp.subtract, vector, apply_inverse(self.times(vector)))
        return jax.tree.map(lambda part: lax.stop_gradient(jnp.where(jnp.abs(part) > 1e-3, part, 0)), vector)

    def descend(
        self, start: valid_noise.NoiseParameters, n: int, columns: Sequence[int]
    ) -> tuple[valid_noise.NoiseParameters, valid_noise.NoiseParameters]:
        """Towards the valid point that fits these equations best, as `valid_noise.descend` returns it."""
        curvature = diagonal(self.free) if self.free.ndim == 2 else einsum("hphp->p", self.free) / half_size(n)
        # One damping for each covariance keeps the projection onto its cone an ordinary one.
        means = [
            jnp.full_like(part, part.sum() / max(len(part), 1))
            for part in valid_noise.split_columns(curvature, columns)
        ]
        levels = ReducedNoise(
            diagonal(self.own), jnp.broadcast_to(jnp.hstack([curvature[:0], *means]), self.right.reduced.shape)
        )
        damping = jax.tree.map(lambda level: _DAMPING * level, levels)
        solve, _ = self.solver(damping)

        def prox(point: ReducedNoise) -> ReducedNoise:
            return solve(jax.tree.map(lambda right, d, p: right + d * p, self.right, damping, point))

        return valid_noise.descend(start, n, prox, affordable_iterations(n * max(columns, default=0), 200))
