"""The two ways to describe a zero-mean random matrix."""

import jax
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import at_once, is_traced, xp
from jaxmals._core.checks import as_floats, check_count, check_finite, check_shape, check_type, checked_covariance
from jaxmals._core.linalg import diagonal, einsum, matmul, psd_factor, safe_divide, safe_sqrt, sandwiched
from jaxmals._core.records import Record, static
from jaxmals._core.symmetric import reduced_of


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

    @at_once()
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


def noise_weight(noise: Noise | RankOneNoise, weight: Float[Array, "rows rows"]) -> Float[Array, "cols cols"]:
    """E[Mᵀ P M] for a symmetric P: what the noise adds to a cost."""
    if isinstance(noise, RankOneNoise):
        return noise.transposed.spread(weight)
    if isinstance(noise, DirectionalNoise):
        return einsum("r,rik,ij,rjl->kl", noise.variances, noise.directions, weight, noise.directions)
    rows, cols = noise.shape
    return einsum("kilj,ij->kl", noise.covariance.reshape(cols, rows, cols, rows), weight)


def transformed_noise(noise: Noise, left: Float[Array, "i rows"], right: Float[Array, "cols j"]) -> Noise:
    """The random matrix `left M right`. The noise may be a stack."""
    if isinstance(noise, DirectionalNoise):
        return DirectionalNoise._unchecked(directions=matmul(left, noise.directions, right), variances=noise.variances)
    covariance = sandwiched(xp.kron(right.T, left), noise.covariance)
    return CovarianceNoise._unchecked(covariance=covariance, shape=(len(left), right.shape[1]))


def sum_of_noises(first: Noise | None, second: Noise) -> Noise:
    """The sum of two independent random matrices."""
    if first is None:
        return second
    if isinstance(first, CovarianceNoise) or isinstance(second, CovarianceNoise):
        return CovarianceNoise._unchecked(covariance=first.covariance + second.covariance, shape=first.shape)
    return DirectionalNoise._unchecked(
        directions=xp.concatenate([first.directions, second.directions], axis=-3),
        variances=xp.concatenate([first.variances, second.variances], axis=-1),
    )


def check_noise(name: str, noise: Noise | None, shape: tuple[int, ...], owner: str) -> None:
    if noise is not None:
        remedy = f"pass CovarianceNoise(covariance, {shape}), or DirectionalNoise(directions, variances)"
        remedy = remedy + ". The C and D of sensors belong in an ObservedSystem" * (owner == "A")
        check_type(name, noise, CovarianceNoise, DirectionalNoise, remedy=remedy)
        if noise.shape != shape:
            raise ValueError(f"{name} has shape {noise.shape}, expected {owner}'s {shape}")


def noise_width(noise: Noise | None) -> int:
    """How many scalar draws make up the random matrix."""
    if noise is None:
        return 0
    return (noise.covariance if isinstance(noise, CovarianceNoise) else noise.variances).shape[-1]


def entry_deviations(noise: Noise | RankOneNoise) -> Float[Array, "rows cols"]:
    """The standard deviation of each entry of the random matrix."""
    if isinstance(noise, RankOneNoise):
        return safe_sqrt(matmul(noise.left.T**2 * noise.variances, noise.right**2))
    if isinstance(noise, DirectionalNoise):
        return safe_sqrt(einsum("r,rij->ij", noise.variances, noise.directions**2))
    return algebra.unvec(safe_sqrt(diagonal(noise.covariance)), noise.shape)


def transformed_reduced(
    noise: Noise, left: Float[Array, "i rows"], right: Float[Array, "cols j"]
) -> Float[Array, "half_i half_j"]:
    """The reduced matrix of `transformed_noise`, whose covariance would be four times as large."""
    if isinstance(noise, DirectionalNoise):
        return transformed_noise(noise, left, right).reduced
    return matmul(algebra.reduced_kron(left), noise.reduced, algebra.reduced_kron(right))
