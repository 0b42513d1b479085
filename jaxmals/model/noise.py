"""The two ways to describe a zero-mean random matrix."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import at_once, is_traced, xp
from jaxmals._core.checks import as_floats, check_count, check_finite, check_shape, checked_covariance
from jaxmals._core.linalg import einsum, matmul, psd_factor, safe_divide, safe_sqrt
from jaxmals._core.records import Record, static
from jaxmals._core.symmetric import half_size, reduced_of


class CovarianceNoise(Record):
    """A random matrix M of the given shape with Cov(vec M) = covariance, which may be singular.

    `vec` stacks columns, so entry (i, k) of M has index k · rows + i.
    """

    covariance: Float[Array, "rows*cols rows*cols"]
    shape: tuple[int, int] = static()

    def __init__(self, covariance: Float[ArrayLike, "rows*cols rows*cols"], shape: tuple[int, int]) -> None:
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise ValueError(f"shape must be the (rows, cols) of the random matrix, got {shape!r}")
        rows, cols = check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1], 0)
        (matrix,) = as_floats(covariance=covariance)
        check_shape("covariance", matrix, rows=rows * cols, columns=rows * cols)
        self._set(covariance=checked_covariance("covariance", matrix), shape=(rows, cols))

    @property
    @at_once()
    def reduced(self) -> Float[Array, "half_rows half_cols"]:
        """P E[M ⊗ M] Q, the part of the covariance that data can determine."""
        return reduced_of(self.covariance, *self.shape)

    def as_covariance(self) -> "CovarianceNoise":
        """This noise itself."""
        return self

    def as_directional(self) -> "DirectionalNoise":
        """The same covariance as rows · cols directions of unit norm, or zero beyond its rank.

        They come from a Cholesky factor, which unlike eigenvectors is differentiable at repeated eigenvalues.
        """
        columns = psd_factor(self.covariance).T
        variances = xp.sum(columns**2, axis=1)
        directions = algebra.unvec(safe_divide(columns, safe_sqrt(variances)[:, None]), self.shape)
        return DirectionalNoise._unchecked(directions=directions, variances=variances)


class DirectionalNoise(Record):
    """A random matrix Σ pᵢ directions[i], with independent zero-mean scalars pᵢ of the given variances."""

    directions: Float[Array, "r rows cols"]
    variances: Float[Array, " r"]

    def __init__(self, directions: Float[ArrayLike, "r rows cols"], variances: Float[ArrayLike, " r"]) -> None:
        matrices, values = as_floats(directions=directions, variances=variances)
        check_shape("directions", matrices, r=None, rows=None, cols=None)
        check_shape("variances", values, r=len(matrices))
        check_finite(directions=matrices, variances=values)
        if is_traced(values):
            values = xp.where(values < 0, xp.nan, values)
        elif (lowest := jax.device_get(values).min(initial=0)) < 0:
            raise ValueError(f"variances must not be negative, got {lowest:.3g}")
        self._set(directions=matrices, variances=values)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the random matrix."""
        return self.directions.shape[-2], self.directions.shape[-1]

    @property
    def covariance(self) -> Float[Array, "rows*cols rows*cols"]:
        """Cov(vec M)."""
        columns = algebra.vec(self.directions)
        return matmul(columns.mT * xp.asarray(self.variances)[..., None, :], columns)

    @property
    @at_once()
    def reduced(self) -> Float[Array, "half_rows half_cols"]:
        """P E[M ⊗ M] Q, the part of the covariance that data can determine."""
        return reduced_of(self.covariance, *self.shape)

    def as_covariance(self) -> CovarianceNoise:
        """The same noise, given by its covariance."""
        return CovarianceNoise._unchecked(covariance=self.covariance, shape=self.shape)

    def as_directional(self) -> "DirectionalNoise":
        """This noise itself."""
        return self


Noise = CovarianceNoise | DirectionalNoise


class RankOneNoise(Record):
    """Noise along the directions left[i] right[i]ᵀ, as large systems are solved with. Users never see one."""

    left: Float[Array, "r rows"]
    right: Float[Array, "r cols"]
    variances: Float[Array, " r"]

    def spread(self, second: Float[Array, "cols cols"]) -> Float[Array, "rows rows"]:
        sizes = xp.sum(matmul(self.right, second) * self.right, axis=1)
        return matmul(self.left.T * (self.variances * sizes), self.left)

    @property
    def transposed(self) -> "RankOneNoise":
        return RankOneNoise(self.right, self.left, self.variances)


def noise_spread(noise: Noise | RankOneNoise, second: Float[Array, "cols cols"]) -> Float[Array, "rows rows"]:
    """E[M X Mᵀ] for a symmetric X."""
    if isinstance(noise, RankOneNoise):
        return noise.spread(second)
    if isinstance(noise, DirectionalNoise):
        return einsum("r,rik,kl,rjl->ij", noise.variances, noise.directions, second, noise.directions)
    rows, cols = noise.shape
    return einsum("kilj,kl->ij", noise.covariance.reshape(cols, rows, cols, rows), second)


def noise_weight(
    noise: Noise | RankOneNoise | None, weight: Float[Array, "rows rows"], cols: int
) -> Float[Array, "cols cols"]:
    """E[Mᵀ P M] for a symmetric P: what the noise adds to a cost."""
    if noise is None:
        return xp.zeros((cols, cols), weight.dtype)
    if isinstance(noise, RankOneNoise):
        return noise.transposed.spread(weight)
    if isinstance(noise, DirectionalNoise):
        return einsum("r,rik,ij,rjl->kl", noise.variances, noise.directions, weight, noise.directions)
    return einsum("kilj,ij->kl", noise.covariance.reshape(cols, len(weight), cols, len(weight)), weight)


def padded_noise(noise: Noise | None, rows: int, cols: int) -> Noise | None:
    """The random matrix with this many rows and columns of zeros added."""
    if noise is None:
        return None
    if isinstance(noise, DirectionalNoise):
        directions = xp.pad(noise.directions, [(0, 0)] * (noise.directions.ndim - 2) + [(0, rows), (0, cols)])
        return DirectionalNoise._unchecked(directions=directions, variances=noise.variances)
    stack, shape = noise.covariance.shape[:-2], (noise.shape[0] + rows, noise.shape[1] + cols)
    table = noise.covariance.reshape(stack + 2 * noise.shape[::-1])
    table = xp.pad(table, [(0, 0)] * len(stack) + 2 * [(0, cols), (0, rows)])
    return CovarianceNoise._unchecked(covariance=table.reshape(stack + 2 * (math.prod(shape),)), shape=shape)


def noise_width(noise: Noise | None) -> int:
    """How many scalar draws make up the random matrix."""
    if noise is None:
        return 0
    return (noise.covariance if isinstance(noise, CovarianceNoise) else noise.variances).shape[-1]


def entry_deviations(noise: Noise | RankOneNoise | None, shape: tuple[int, int]) -> Float[Array, "rows cols"]:
    """The standard deviation of each entry of the random matrix."""
    if noise is None:
        return xp.zeros(shape, np.float32)
    if isinstance(noise, RankOneNoise):
        return safe_sqrt(matmul(noise.left.T**2 * noise.variances, noise.right**2))
    if isinstance(noise, DirectionalNoise):
        return safe_sqrt(einsum("r,rij->ij", noise.variances, noise.directions**2))
    return algebra.unvec(safe_sqrt(xp.diagonal(noise.covariance)), shape)


def transformed_reduced(
    noise: Noise | None, left: Float[Array, "rows rows"], right: Float[Array, "cols cols"]
) -> Float[Array, "half_rows half_cols"]:
    """The reduced matrix of the random matrix `left M right`."""
    if noise is None:
        return xp.zeros((half_size(len(left)), half_size(len(right))), left.dtype)
    if isinstance(noise, DirectionalNoise):
        directions = matmul(left, noise.directions, right)
        return DirectionalNoise._unchecked(directions=directions, variances=noise.variances).reduced
    return matmul(algebra.reduced_kron(left), noise.reduced, algebra.reduced_kron(right))
