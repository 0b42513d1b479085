"""Products and factorisations at full precision, with finite gradients at singular matrices."""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import collapse, set_at, stop_gradient
from jaxmals._core.backend import on_numpy, scipy_module, traced_once, usual_promotion, xp
from jaxmals._core.blocks import materialise
from jaxmals._core.loops import scan
from jaxmals._core.precision import stored_eps

# From this many numbers on, NumPy's search for the best order of products takes less time than it saves.
_WORTH_ORDERING = 512
# Up to this length a sum of products fuses into one kernel, and beats a call to the matrix library.
SHORT_AXIS = 16
_STACKS_IN_CACHE = range(128, 2048)


def _full_precision(factors: tuple[Array, ...]) -> lax.Precision:
    """GPUs round float32 products to TF32 unless each one asks otherwise.

    Nothing rounds float64. Asking all the same makes a matrix times a vector 15 times slower on a CPU, in JAX 0.12.
    """
    double = all(xp.result_type(factor) == np.float64 for factor in factors)
    return lax.Precision.DEFAULT if double else lax.Precision.HIGHEST


def matmul(*factors: Array) -> Array:
    product = xp.matmul if on_numpy() else functools.partial(xp.matmul, precision=_full_precision(factors))
    return functools.reduce(product, factors)


def einsum(formula: str, *factors: Array) -> Array:
    if on_numpy():
        return xp.einsum(formula, *factors, optimize=max(factor.size for factor in factors) >= _WORTH_ORDERING)
    return xp.einsum(formula, *factors, precision=_full_precision(factors))


def small_matmul(a: Float[Array, "... i k"], b: Float[Array, "... k j"]) -> Float[Array, "... i j"]:
    """`a @ b`, in the form that XLA's CPU back end runs fastest if the shared axis is short."""
    if on_numpy():
        return matmul(a, b)
    size, narrow = a.shape[-1], b.shape[-1] <= SHORT_AXIS
    if narrow and 4 < size <= SHORT_AXIS and b.ndim == 3 and len(b) in _STACKS_IN_CACHE:
        # The library is called once for each matrix of a stack, which costs more than the product.
        return materialise(_sum_of_terms(a, materialise(b)))
    if not 0 < size <= SHORT_AXIS or (narrow and size > 4 and b.ndim > 2):
        return matmul(a, b)
    if narrow and b.ndim == 2:
        # Unlike a sum of terms, a reduction is not computed again by each product that follows it.
        # Along the first axis, it adds whole rows at a time.
        return xp.sum(xp.moveaxis(a, -1, 0)[..., None] * xp.expand_dims(b, range(1, a.ndim)), axis=0)
    return _sum_of_terms(a, b)


@jax.custom_jvp
def _sum_of_terms(a: Float[Array, "... i k"], b: Float[Array, "... k j"]) -> Float[Array, "... i j"]:
    shared = range(a.shape[-1])
    terms = (lax.slice_in_dim(a, k, k + 1, axis=-1) * lax.slice_in_dim(b, k, k + 1, axis=-2) for k in shared)
    return functools.reduce(xp.add, terms)


@_sum_of_terms.defjvp
@usual_promotion()
def _sum_of_terms_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """In reverse, each term would become a reduction of its own."""
    return _sum_of_terms(*primals), matmul(tangents[0], primals[1]) + matmul(primals[0], tangents[1])


def outer(a: Float[Array, "... i"], b: Float[Array, "... j"]) -> Float[Array, "... i j"]:
    return a[..., :, None] * b[..., None, :]


def sandwiched(matrix: Float[Array, "... i k"], X: Float[Array, "... k k"]) -> Float[Array, "... i i"]:
    return matmul(matrix, X, matrix.mT)


def gram(a: Float[Array, "... i k"]) -> Float[Array, "... i i"]:
    return small_matmul(a, a.mT)


def eps(array: Array) -> float:
    return float(np.finfo(array.dtype).eps)


def is_zero(x: Array) -> Array:
    """A subnormal number counts, as its inverse may overflow. XLA makes it zero on a CPU, but NumPy and GPUs do not."""
    return abs(x) < np.finfo(x.dtype).tiny


@traced_once
def safe_sqrt(x: Array) -> Array:
    """The square root, with value and gradient zero at and below zero. NaN stays NaN."""
    none = x <= 0
    return xp.where(none, 0, xp.sqrt(xp.where(none, 1, x)))


@traced_once
def safe_divide(a: Array | float, b: Array) -> Array:
    """a / b, with value and gradient zero where b is zero."""
    zero = is_zero(b)
    return xp.where(zero, 0, a / xp.where(zero, 1, b))


def half_power(x: Array, exponent: float) -> Array:
    """Raise x to a multiple of one half. A general power takes several times as long to compile."""
    return x ** int(exponent) if exponent % 1 == 0 else xp.sqrt(x) ** int(2 * exponent)


def or_zeros(array: Array | None, shape: int | tuple[int, ...], dtype: np.dtype) -> Array:
    return xp.zeros(shape, dtype) if array is None else array


@traced_once
def nonzero(scale: Array) -> Array:
    """A scale that is safe to divide by."""
    return xp.where(is_zero(scale), 1, scale)


@traced_once
def power_of_two(size: Array) -> Array:
    """The largest power of two up to `size`, or 1 for zero. Scaling by it rounds nothing."""
    info, whole = xp.finfo(size.dtype), f"uint{8 * size.dtype.itemsize}"
    exponent_bits = np.array(((1 << info.nexp) - 1) << info.nmant, whole)
    return nonzero((stop_gradient(size).view(whole) & exponent_bits).view(size.dtype))


def diagonal(matrix: Float[Array, "... d d"]) -> Float[Array, "... d"]:
    """As a slice it fuses with what reads it. `jnp.diagonal` gathers, which takes a kernel of its own."""
    if on_numpy():
        return xp.diagonal(matrix, axis1=-2, axis2=-1)
    return lax.slice_in_dim(collapse(matrix, -2), 0, None, matrix.shape[-1] + 1, axis=-1)


def block_diag(*matrices: Float[Array, "_ _"]) -> Float[Array, "size size"]:
    ends = list(itertools.accumulate(map(len, matrices)))
    whole = xp.zeros((ends[-1], ends[-1]), matrices[0].dtype)
    for matrix, end in zip(matrices, ends, strict=True):
        whole = set_at(whole, np.s_[end - len(matrix) : end, end - len(matrix) : end], matrix)
    return whole


def safe_norm(array: Array, axis: int) -> Array:
    """The Euclidean norm along an axis, also where the squares would overflow or underflow."""
    unit = power_of_two(xp.abs(array).max(axis, initial=0))
    return unit * safe_sqrt(xp.sum((array / xp.expand_dims(unit, axis)) ** 2, axis=axis))


@traced_once
def deviations_and_correlation(covariance: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The standard deviations and the correlation matrix, whose row is zero for a constant."""
    deviations = safe_sqrt(diagonal(covariance))
    inverse = safe_divide(1.0, deviations)
    return deviations, covariance * inverse[..., :, None] * inverse[..., None, :]


def covariance_defects(matrix: Float[Array, "... d d"]) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
    """Whether a matrix is asymmetric, and whether it is indefinite, beyond rounding."""
    # Rounding is judged by float32, since matrices are often computed in it and widened later.
    tolerance = max(4 * float(xp.finfo(xp.float32).eps) * matrix.shape[-1], eps(matrix) ** 0.5)
    # Each channel is judged in its own units, unless its variance may be mere rounding error.
    variances = xp.abs(xp.diagonal(matrix, axis1=-2, axis2=-1))
    floor = eps(matrix) ** 0.5 * variances.max(-1, keepdims=True)
    scale = xp.sqrt(xp.where(floor > 0, xp.maximum(variances, floor), 1))
    scaled = matrix / scale[..., :, None] / scale[..., None, :]
    asymmetric = xp.abs(scaled - scaled.mT).max((-2, -1)) > tolerance
    return asymmetric, xp.linalg.eigvalsh((scaled + scaled.mT) / 2)[..., 0] < -tolerance


def lower_factor(rows: Float[Array, "k n"]) -> Float[Array, "n n"]:
    """Give a lower triangular L with L Lᵀ = rowsᵀ rows, without forming that. There must be at least n rows.

    In any other mode JAX's `qr` also lowers the orthogonal factor, which a GPU makes one matrix at a time.
    """
    return xp.tril(xp.linalg.qr(rows, mode="raw")[0][:, : rows.shape[1]])


def solve_lower(triangle: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    try:
        return scipy_module("linalg").solve_triangular(triangle, right, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return right * xp.nan


def psd_factor(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """L with L Lᵀ = covariance, which may be singular.

    Cholesky's method on the correlation matrix. It takes the pivots in order, so that L is smooth in the
    covariance, and postpones only those too small to be stable.
    """
    size = len(covariance)
    if size == 0:
        return covariance
    scale = nonzero(safe_sqrt(diagonal(covariance)))

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        pivots = diagonal(rest)
        best = xp.argmax(pivots >= pivots.max() / 64)
        pivot = xp.where(pivots[best] < 4 * size * stored_eps(rest), 0, pivots[best])
        column = safe_divide(rest[best], safe_sqrt(pivot))
        return rest - outer(column, column), column

    correlation = (covariance + covariance.T) / 2 / scale[:, None] / scale
    return scale[:, None] * scan(eliminate, correlation, length=size)[1].T


def factored(
    mixing: Float[Array, "d k"], sources: Float[Array, "k k"]
) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
    """Find the unit lower triangular L and the d for which L diag(d) Lᵀ = mixing sources mixingᵀ, without forming that.

    The rows of `mixing` are made uncorrelated in turn, by the modified Gram-Schmidt method. Each d is the variance of
    what is left of a row, and never a difference of large ones.
    """
    places = xp.arange(len(mixing))

    def eliminate(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        covariances = matmul(rows, matmul(sources, rows[k]))
        # Sources that are singular leave rounding error of either sign where there should be nothing.
        rounding = len(sources) * stored_eps(sources) * matmul(rows[k] ** 2, diagonal(sources))
        variance = xp.maximum(covariances[k], stop_gradient(rounding))
        slopes = xp.where(places > k, safe_divide(covariances, variance), 0)
        return rows - outer(slopes, rows[k]), (slopes + (places == k), variance)

    columns, variances = scan(eliminate, mixing, places)[1]
    return columns.T, variances


def shrinking_along(mean: Float[Array, " d"]) -> Float[Array, "d d"]:
    """(I + mean meanᵀ)^(−1/2), which whitens the second moment of a vector that has this mean and unit covariance."""
    length = xp.sqrt(1 + xp.sum(mean**2))
    return xp.eye(len(mean), dtype=mean.dtype) - outer(mean, mean) / (length * (1 + length))


def spectral_map(function: Callable[[Array], Array], matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """Apply `function` to the eigenvalues of a symmetric matrix.

    The derivative uses divided differences (Daleckii and Krein), which stay finite at repeated eigenvalues
    where the derivative of `eigh` does not.
    """
    return (_spectral_map.fun if on_numpy() else _spectral_map)(function, matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spectral_map(function: Callable[[Array], Array], matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    values, vectors = xp.linalg.eigh(matrix)
    return matmul(vectors * function(values)[..., None, :], vectors.mT)


@_spectral_map.defjvp
@usual_promotion()
def _spectral_map_jvp(
    function: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    values, vectors = xp.linalg.eigh(primals[0])
    mapped, slopes = jax.jvp(function, (values,), (xp.ones_like(values),))
    gaps = values[:, None] - values
    rounding = 8 * eps(values) * xp.abs(values).max(initial=0)
    repeated = xp.abs(gaps) <= xp.maximum(eps(values) ** 0.5 * xp.abs(values[:, None] + values), rounding)
    secants = (mapped[:, None] - mapped) / xp.where(repeated, 1, gaps)
    weights = xp.where(repeated, (slopes[:, None] + slopes) / 2, secants)
    change = matmul(vectors.T, (tangents[0] + tangents[0].T) / 2, vectors)
    return matmul(vectors * mapped, vectors.T), matmul(vectors, weights * change, vectors.T)


@traced_once
def clip_to_psd(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """The nearest positive semidefinite matrix."""
    return spectral_map(lambda values: xp.maximum(values, 0), matrix)


def least_singular_value(like: Array) -> float:
    """Below this share of the largest, a singular value of some data is what rounding has left of a dependence."""
    return 64 * stored_eps(like)


def least_eigenvalue(like: Array) -> float:
    """The same for their Gram matrix, which also has the rounding error of its sums."""
    return max(least_singular_value(like) ** 2, 32 * eps(like))


def significant(eigenvalues: Float[Array, " d"]) -> Bool[Array, " d"]:
    """Tell which ascending eigenvalues stand clear of the rounding error of a Gram matrix with entries of order one."""
    return eigenvalues > least_eigenvalue(eigenvalues) * xp.maximum(eigenvalues[-1:], 1)


@functools.partial(traced_once, static="exponent")
def psd_power(matrix: Float[Array, "d d"], exponent: float) -> Float[Array, "d d"]:
    """A power of a positive semidefinite matrix of order one on its range, and zero on its null space."""

    def power(values: Array) -> Array:
        kept = significant(values)
        return xp.where(kept, half_power(xp.where(kept, values, 1), exponent), 0)

    return spectral_map(power, matrix)
