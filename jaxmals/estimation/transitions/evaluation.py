"""A pass over the data with the weights V⁻¹ of one model: its likelihood, and the normal equations of a step."""

import functools
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.arrays import collapse, stop_gradient
from jaxmals._core.backend import on_numpy, traced_once, usual_promotion, xp
from jaxmals._core.blocks import materialise_large
from jaxmals._core.elementary import vector_log
from jaxmals._core.least_squares import gram_inverse
from jaxmals._core.linalg import block_diag, diagonal, einsum, matmul
from jaxmals._core.symmetric import half_indices, half_positions, pack_weights
from jaxmals.estimation.core import valid_noise
from jaxmals.estimation.core.subsamples import by_importance
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise
from jaxmals.estimation.transitions.directional import packed_coupling
from jaxmals.estimation.transitions.equations import NoiseEquations
from jaxmals.estimation.transitions.sparse_noise import variance_floor
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.model.transitions import Selection

# With few data, a floor as high as the error of V would leave hardly any weighting.
_HIGHEST_FLOOR = 0.05
# Up to this size, inverting by halves compiles sooner than the loop of the sweep does.
_FEW_STATES = 3


class WhitenedModel(NamedTuple):
    coefficients: Float[Array, "n d"]
    noise: NoiseParameters


class Evaluation(NamedTuple):
    """Twice the negative log-likelihood of a model, and the normal equations weighted by its V⁻¹.

    With a `selection`, the equations' matrices are estimated from these transitions alone.
    """

    loss: Float[Array, ""]
    information: Float[Array, "n*d n*d"]
    score: Float[Array, "n d"]
    equations: NoiseEquations
    selection: Selection | None = None


class _Curvature(NamedTuple):
    """The distinct sums behind the Fisher information."""

    nominal: Float[Array, "half_n half_d"]
    own: Float[Array, "r r"]
    coupling: Float[Array, "p r n n"]
    free: Float[Array, "half_n*p half_n*p"]


def floor(data: WhitenedData) -> Float[Array, ""]:
    """What is added to V before inverting it, against a typical V of one.

    Any weights leave the regressions unbiased. These keep a few transitions with almost no noise from
    deciding the estimate, which would void its error bars, and the floor shrinks as the data grow.
    """
    return xp.minimum(_HIGHEST_FLOOR, variance_floor(data.count))


@traced_once
def centred_noise(data: WhitenedData, noise: NoiseParameters) -> ReducedNoise:
    variances, reduced = valid_noise.coordinates(noise, len(data.colour))
    return ReducedNoise(variances, matmul(reduced, data.features.centring(-1)))


def weights(data: WhitenedData, block: WhitenedBlock, noise: ReducedNoise) -> Float[Array, "n n batch"]:
    V = _floored(data, block, noise)
    return _inverse_and_pivots(V)[0] if on_numpy() else _inverse(V)


@traced_once
def _inverse_and_pivots(V: Float[Array, "n n batch"]) -> tuple[Float[Array, "n n batch"], Float[Array, "n batch"]]:
    return (batched.invert_definite if len(V) <= _FEW_STATES else batched.invert)(V)


@jax.custom_jvp
def _inverse(V: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    return _inverse_and_pivots(V)[0]


@_inverse.defjvp
@usual_promotion()
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Two products take the place of a way back through the elimination."""
    P = _inverse(*primals)
    return P, -batched.times(batched.times(P, *tangents), P)


def _floored(data: WhitenedData, block: WhitenedBlock, noise: ReducedNoise) -> Float[Array, "n n batch"]:
    V = block.covariance(noise)
    return V + floor(data) * xp.eye(len(V), dtype=V.dtype)[:, :, None]


def width(data: WhitenedData) -> int:
    (n, d), p = (len(data.colour), len(data.basis.to_data_units)), len(data.features.mean)
    return data.width + d * d + n * n * p + len(data.directions) ** 2


@traced_once
def _score_sums(
    data: WhitenedData, block: WhitenedBlock, P: Float[Array, "n n batch"], weighted_e: Float[Array, "n batch"]
) -> tuple[Float[Array, "n d"], ReducedNoise]:
    """P e zᵀ for the coefficients, and for the noise the products of P (e eᵀ − V) P with the terms of V."""
    # The model's own V is P⁻¹ less the floor.
    surprise = materialise_large(batched.pack(weighted_e[:, None] * weighted_e - P + floor(data) * batched.times(P, P)))
    of_noise = ReducedNoise(batched.total(block.images.quadratic(surprise)), matmul(surprise, block.features.T))
    return matmul(weighted_e, block.regressors.T), of_noise


@traced_once
def scores(
    data: WhitenedData, coefficients: Float[Array, "n d"], noise: ReducedNoise
) -> tuple[Float[Array, "n d"], ReducedNoise]:
    """They alone decide where the refinements end. The noise is that of the centred features."""

    def term(block: WhitenedBlock) -> tuple[Array, ReducedNoise]:
        P, e = materialise_large(weights(data, block, noise)), block.residuals(coefficients)
        return _score_sums(data, block, P, materialise_large(batched.times(P, e[:, None])[:, 0]))

    return data.sum(term, 2 * data.width)


@functools.partial(traced_once, static="selected")
def evaluate(data: WhitenedData, model: WhitenedModel, selected: int) -> Evaluation:
    """The loss and the score from all transitions. The far costlier information may be from about `selected` of them.

    With P = V⁻¹, a transition's loss is log det V + eᵀPe.
    """
    (n, d), noise = model.coefficients.shape, centred_noise(data, model.noise)

    def term(block: WhitenedBlock) -> tuple[tuple[Array, Array, ReducedNoise, _Curvature | None], Array | None]:
        e, V = block.residuals(model.coefficients), materialise_large(_floored(data, block, noise))
        P, pivots = materialise_large(batched.invert_definite(V) if selected else _inverse_and_pivots(V))
        weighted_e = materialise_large(batched.times(P, e[:, None])[:, 0])
        # The trace makes the loss agree with the score, which allows for the floor.
        losses = xp.sum(vector_log(pivots) + e * weighted_e, axis=0) + floor(data) * batched.trace(P)
        sums = stop_gradient(xp.where(block.root > 0, losses, 0).sum()), *_score_sums(data, block, P, weighted_e)
        return ((*sums, None), _importance(block, P, weighted_e)) if selected else ((*sums, _curvature(block, P)), None)

    sums, importance = data.scan(term, 2 * data.width + 4 * n * n if selected else width(data))
    (loss, score, noise_score, curvature), selection = sums, None
    if importance is not None:
        selection = by_importance(data.table.devices, importance, selected)
        curvature = data.sum(lambda block: _curvature(block, weights(data, block, noise)), width(data), selection)
    assert curvature is not None

    free = _packed_congruence(curvature.free, n, data)
    equations = NoiseEquations(
        curvature.own, packed_coupling(curvature.coupling), free, noise_score, data.features.mean
    )
    equations = equations.replace(right=jax.tree.map(xp.add, equations.times(noise), noise_score))
    return Evaluation(loss, full_kron(curvature.nominal, n, d), score, equations, selection)


@traced_once
def inverse_information(data: WhitenedData, information: Float[Array, "n*d n*d"]) -> Float[Array, "n*d n*d"]:
    """The inverse over the changes of the coefficients that leave the known entries as they are."""
    if data.free is None:
        return gram_inverse(information)
    (n, d), mixing = data.baseline.shape, data.residuals.invertible
    mixing = mixing / xp.linalg.norm(mixing, axis=0)
    projectors = xp.where(data.residuals.exact[:, None, None], 0, data.free.projectors)
    changes = einsum("ai,ijb->abij", mixing, projectors).reshape(n * d, n * d)
    # The other changes get a curvature of their own, so that rounding error cannot pass for one.
    held = block_diag(*(xp.eye(d, dtype=mixing.dtype) - projectors)) * diagonal(information).mean()
    return matmul(changes, gram_inverse(matmul(changes.T, information, changes) + held), changes.T)


def _importance(
    block: WhitenedBlock, P: Float[Array, "n n batch"], weighted_e: Float[Array, "n batch"]
) -> Float[Array, "2 batch"]:
    """Bounds on what each transition adds to the information and to the squared scores, of the mean and the noise."""
    weight = batched.trace(P) + xp.sum(weighted_e**2, axis=0)
    terms = xp.vstack([block.features, block.images.squares()])
    return xp.stack([weight * xp.sum(block.regressors**2, axis=0), weight**2 * xp.sum(terms**2, axis=0)])


def _curvature(block: WhitenedBlock, P: Float[Array, "n n batch"]) -> _Curvature:
    root_counts = block.source.root_counts
    lower = batched.half(P * root_counts)
    products = collapse(lower[:, None] * block.features, 0, 2)
    own, coupling = block.images.information(P * root_counts, block.features)
    return _Curvature(kron_sum(lower * root_counts, block.regressors), own, coupling, matmul(products, products.T))


def kron_sum(lower: Float[Array, "half_n batch"], z: Float[Array, "d batch"]) -> Float[Array, "half_n half_d"]:
    """The distinct entries of Σ S ⊗ z zᵀ, from the lower triangle of each S."""
    return matmul(lower, batched.half(z[:, None] * z).T)


def full_kron(distinct: Float[Array, "half_n half_d"], n: int, d: int) -> Float[Array, "n*d n*d"]:
    return distinct[half_positions(n)[:, None, :, None], half_positions(d)[:, None]].reshape(n * d, n * d)


def _packed_congruence(
    products: Float[Array, "half_n*p half_n*p"], n: int, data: WhitenedData
) -> Float[Array, "half_n p half_n p"]:
    """From Σ P_ab P_cd f fᵀ to the same sum for the map S ↦ P S P on packed matrices."""
    (i, j), at, weights = half_indices(n), half_positions(n), pack_weights(n, products.dtype)
    shape = len(i), len(data.features.mean)
    table = products.reshape(*shape, *shape).swapaxes(1, 2)
    both = table[at[i[:, None], i], at[j[:, None], j]] + table[at[i[:, None], j], at[j[:, None], i]]
    return (both * (weights[:, None] * weights / 2)[:, :, None, None]).swapaxes(1, 2)
