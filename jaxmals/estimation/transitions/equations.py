"""The normal equations of the noise regression, solved freely or over valid covariances."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.arrays import collapse, stop_gradient
from jaxmals._core.backend import traced_once, xp
from jaxmals._core.least_squares import Conditioning, centring_error, invert_gram
from jaxmals._core.linalg import diagonal, einsum, matmul
from jaxmals._core.records import Record
from jaxmals.estimation.core import valid_noise
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise, Splitting

# The proximal step's damping, against the mean curvature. Less is faster inside the cone, and slower on it.
_DAMPING = 0.1
# Each refinement goes on from where the last one ended, so none needs to settle fully.
_MOST_ITERATIONS = 200
# An entry of a null vector of order one that is below this is rounding error.
_NEGLIGIBLE_ENTRY = 1e-3


class NoiseInverse(NamedTuple):
    """The inverse of the equations' matrix, with Φ eliminated first. It takes one right side or a stack of them."""

    own: Float[Array, "r r"]
    eliminated: Float[Array, "r half_n*p"]
    free: Float[Array, "size size"]
    conditioning: Conditioning

    @traced_once
    def __call__(self, right: ReducedNoise) -> ReducedNoise:
        variances = matmul(right.variances - matmul(collapse(right.reduced, -2), self.eliminated.T), self.own)
        rows = _rows(right.reduced, shared=len(self.free) == right.reduced.shape[-1])
        alone = matmul(rows, self.free).reshape(right.reduced.shape)
        return ReducedNoise(variances, alone - matmul(variances, self.eliminated).reshape(alone.shape))


def _rows(matrix: Float[Array, "... half_n p"], shared: bool) -> Float[Array, "... rows size"]:
    """Give the rows that Φ's block acts on. Unless they have one `shared` block, all of Φ is one row."""
    return matrix if shared else collapse(matrix, -2)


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

    @traced_once
    def inverse(self, damping: ReducedNoise | None = None) -> NoiseInverse:
        """Give (H + diag damping)⁻¹."""
        own = self.own if damping is None else self.own + xp.diag(damping.variances)
        of_free = None if damping is None else xp.atleast_2d(_rows(damping.reduced, self.free.ndim == 2))[0]
        free_inverse, free_conditioning = self._free_inverse(of_free)
        coupling = collapse(self.coupling, 1)
        eliminated = matmul(_rows(self.coupling, self.free.ndim == 2), free_inverse).reshape(coupling.shape)
        own_inverse, own_conditioning = invert_gram(own - matmul(eliminated, coupling.T), diagonal(own))
        conditioning = jax.tree.map(xp.append, own_conditioning, free_conditioning)
        return NoiseInverse(own_inverse, eliminated, free_inverse, conditioning)

    @property
    def matrix(self) -> Float[Array, "r+size r+size"]:
        """H itself, for matrix weights."""
        coupling = collapse(self.coupling, 1)
        return xp.block([[self.own, coupling], [coupling.T, self._free_matrix]])

    @property
    def _free_matrix(self) -> Float[Array, "size size"]:
        size = math.prod(self.free.shape[: self.free.ndim // 2])
        return self.free.reshape(size, size)

    def _free_inverse(
        self, damping: Float[Array, " size"] | None = None
    ) -> tuple[Float[Array, "size size"], Conditioning]:
        """The inverse of Φ's block, as a matrix."""
        free = self._free_matrix + (0 if damping is None else xp.diag(damping))
        if self.feature_mean is None or free.size == 0:
            return invert_gram(free)
        squares = diagonal(free).reshape(-1, len(self.feature_mean))
        removed = squares[:, -1:] * self.feature_mean**2
        return invert_gram(free, (squares + centring_error(removed, of_raw_data=True)).ravel())

    @traced_once
    def with_features(self, change: Float[Array, "p p"]) -> "NoiseEquations":
        """The same equations for the features `change @ features`."""
        free = einsum("pa,ab,qb->pq" if self.free.ndim == 2 else "pa,hakb,qb->hpkq", change, self.free, change)
        right = ReducedNoise(self.right.variances, matmul(self.right.reduced, change.T))
        return NoiseEquations(self.own, matmul(self.coupling, change.T), free, right)

    @traced_once
    def times(self, noise: ReducedNoise) -> ReducedNoise:
        """H noise."""
        variances = matmul(self.own, noise.variances) + einsum("rhp,hp->r", self.coupling, noise.reduced)
        free = einsum("pq,hq->hp" if self.free.ndim == 2 else "hpkq,kq->hp", self.free, noise.reduced)
        return ReducedNoise(variances, free + einsum("r,rhp->hp", noise.variances, self.coupling))

    def energy(self, step: ReducedNoise) -> Float[Array, ""]:
        """stepᵀ H step."""
        image = self.times(step)
        return xp.sum(step.variances * image.variances) + xp.sum(step.reduced * image.reduced)

    def null_vector(self, inverse: NoiseInverse) -> ReducedNoise:
        """A generic member of H's null space, of order one. It touches every unknown that is not determined."""
        rng = np.random.default_rng(0)
        vector = jax.tree.map(lambda part: xp.asarray(rng.uniform(1, 2, part.shape), part.dtype), self.right)
        # The second projection removes the rounding error of the first.
        for _ in range(2):
            vector = jax.tree.map(xp.subtract, vector, inverse(self.times(vector)))
        return jax.tree.map(lambda part: stop_gradient(xp.where(xp.abs(part) > _NEGLIGIBLE_ENTRY, part, 0)), vector)

    def damping(self, columns: Sequence[int]) -> ReducedNoise:
        """That of the proximal step in `best_valid`."""
        curvature = xp.atleast_2d(diagonal(self._free_matrix).reshape(self.free.shape[self.free.ndim // 2 :])).mean(0)
        # One damping for each covariance keeps the projection onto its cone an ordinary one.
        parts = valid_noise.split_columns(curvature, columns)
        means = [xp.broadcast_to(part.sum() / max(len(part), 1), part.shape) for part in parts]
        levels = ReducedNoise(
            diagonal(self.own), xp.broadcast_to(xp.hstack([curvature[:0], *means]), self.right.reduced.shape)
        )
        return jax.tree.map(lambda level: _DAMPING * level, levels)

    def best_valid(
        self,
        start: NoiseParameters,
        n: int,
        columns: Sequence[int],
        most: int = _MOST_ITERATIONS,
        tolerance: float = 0.0,
    ) -> Splitting:
        """Towards the valid point that fits these equations best."""
        damping = self.damping(columns)
        inverse = self.inverse(damping)

        def pull(point: ReducedNoise) -> ReducedNoise:
            proximal = inverse(jax.tree.map(lambda right, d, p: right + d * p, self.right, damping, point))
            return ReducedNoise(proximal.variances - point.variances, proximal.reduced - point.reduced)

        return valid_noise.best_valid(start, n, pull, most, tolerance)
