"""The terms σₖ² gₖ gₖᵀ of V, where gₖ = Mₖ (x, u) is the image of a transition under a known direction."""

from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.backend import xp
from jaxmals._core.linalg import einsum, matmul, nonzero, outer, safe_sqrt
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_indices
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.model.directions import Dense, RankOne, directions_by_side
from jaxmals.model.sides import Side

Matrices = Float[Array, "n n batch"]


def whitened_directions(
    unknowns: Unknowns, whitener: Float[Array, "n n"], scale: Float[Array, " n+m"]
) -> tuple[Dense | RankOne, Float[Array, " r"]]:
    """All directions as maps from (x, u) to whitened residuals, of typical size one; and the sizes they had."""
    n, m = len(whitener), len(scale) - len(whitener)

    def on_z(side: Side, part: Array) -> Array:
        start, stop, _ = side.of(n).indices(n + m)
        return xp.pad(part, [(0, 0)] * (part.ndim - 1) + [(start, n + m - stop)])

    def size(values: Array) -> Array:
        return nonzero(safe_sqrt(xp.sum(values**2, axis=tuple(range(1, values.ndim)))))

    directions = unknowns.directions
    if directions is None:
        return RankOne(xp.zeros((0, n), scale.dtype), xp.zeros((0, n + m), scale.dtype)), xp.zeros(0, scale.dtype)
    if unknowns.rank_one is None:
        matrices = matmul(whitener, xp.concatenate([on_z(*pair) for pair in directions_by_side(directions).items()]))
        sizes = size(matrices * scale)
        return Dense(matrices / sizes[:, None, None]), sizes
    left = matmul(xp.vstack([form.left for form in unknowns.rank_one.values()]), whitener.T)
    right = xp.vstack([on_z(side, form.right) for side, form in unknowns.rank_one.items()])
    return RankOne(left / size(left)[:, None], right / size(right * scale)[:, None]), size(left) * size(right * scale)


class DenseImages(Record):
    """The images of a block of transitions. P is a weight for each transition, and None the identity."""

    vectors: Float[Array, "r n batch"]

    def covariance(self, variances: Float[Array, " r"]) -> Float[Array, "half_n batch"]:
        """half_vec(Σ σₖ² gₖ gₖᵀ)."""
        return batched.half(batched.times(self.vectors.swapaxes(0, 1) * variances[:, None], self.vectors))

    def quadratic(self, packed: Float[Array, "half_n batch"]) -> Float[Array, "r batch"]:
        """gₖᵀ S gₖ, from pack(S)."""
        return xp.sum(batched.times(self.vectors, batched.unpack(packed)) * self.vectors, axis=1)

    def along(self, e: Float[Array, "n batch"]) -> Float[Array, "r batch"]:
        """(gₖᵀ e)²."""
        return batched.times(self.vectors, e[:, None])[:, 0] ** 2

    def squares(self) -> Float[Array, "r batch"]:
        """|gₖ|²."""
        return xp.sum(self.vectors**2, axis=1)

    def information(self, P: Matrices | None, weights: Float[Array, "p batch"]) -> tuple[Array, Array]:
        """Over the block, Σ (gₖᵀ P gₗ)² and Σ weights · P gₖ gₖᵀ P, of shapes (r, r) and (p, r, n, n)."""
        weighted_g = self.vectors if P is None else batched.times(self.vectors, P)
        own = batched.total(batched.times(weighted_g, self.vectors.swapaxes(0, 1)) ** 2)
        return own, einsum("prib,rjb->prij", weights[:, None, None] * weighted_g, weighted_g)


class RankOneImages(Record):
    """The same for gₖ gₖᵀ = sizesₖ leftₖ leftₖᵀ, where only the sizes vary between transitions."""

    left: Float[Array, "r n"]
    sizes: Float[Array, "r batch"]

    def covariance(self, variances: Float[Array, " r"]) -> Float[Array, "half_n batch"]:
        return matmul(variances * algebra.half_vec(outer(self.left, self.left)).T, self.sizes)

    def quadratic(self, packed: Float[Array, "half_n batch"]) -> Float[Array, "r batch"]:
        return self.sizes * matmul(batched.packed_square(self.left.T).T, packed)

    def along(self, e: Float[Array, "n batch"]) -> Float[Array, "r batch"]:
        return self.sizes * matmul(self.left, e) ** 2

    def squares(self) -> Float[Array, "r batch"]:
        return self.sizes * xp.sum(self.left**2, axis=1, keepdims=True)

    def information(self, P: Matrices | None, weights: Float[Array, "p batch"]) -> tuple[Array, Array]:
        if P is None:
            own = matmul(self.sizes, self.sizes.T) * matmul(self.left, self.left.T) ** 2
            return own, matmul(weights, self.sizes.T)[:, :, None, None] * outer(self.left, self.left)
        # lₖᵀ P lₗ for all pairs k ≥ l is one matrix product with the distinct entries of P.
        first, second = half_indices(len(self.left))
        pairs = self.left[first].T[:, None] * self.left[second].T
        products = matmul(batched.pack((pairs + pairs.swapaxes(0, 1)) / 2).T, batched.pack(P))
        own = algebra.unhalf_vec(batched.total(products**2 * self.sizes[first] * self.sizes[second]))
        weighted_g = einsum("ri,ijb->rjb", self.left, P)
        return own, einsum("prib,rjb->prij", (weights[:, None] * self.sizes)[:, :, None] * weighted_g, weighted_g)


Images = DenseImages | RankOneImages


def images_of(directions: Dense | RankOne, z: Float[Array, "n+m batch"]) -> Images:
    if isinstance(directions, Dense):
        return DenseImages(einsum("rij,jb->rib", directions.matrices, z))
    return RankOneImages(directions.left, matmul(directions.right, z) ** 2)


def packed_coupling(coupling: Float[Array, "p r n n"]) -> Float[Array, "r half_n p"]:
    """The second sum of `information`, as the noise regression has it."""
    return batched.pack(coupling.transpose(2, 3, 1, 0)).swapaxes(0, 1)
