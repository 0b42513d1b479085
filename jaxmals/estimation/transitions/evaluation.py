"""A pass over the data with the weights V⁻¹ of one model: its likelihood, and the normal equations of a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.blocks import materialise
from jaxmals._core.elementary import vector_log
from jaxmals._core.linalg import einsum, matmul
from jaxmals._core.symmetric import half_indices, half_positions, half_size, pack_weights
from jaxmals.estimation import valid_noise
from jaxmals.estimation.sparse_noise import variance_floor
from jaxmals.estimation.transitions import scalar_weights
from jaxmals.estimation.transitions.equations import NoiseEquations
from jaxmals.estimation.transitions.selection import by_importance, no_selection
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.estimation.valid_noise import NoiseParameters, ReducedNoise
from jaxmals.model.transitions import Selection


class Candidate(NamedTuple):
    coefficients: Float[Array, "n d"]
    noise: NoiseParameters


class Evaluation(NamedTuple):
    """Twice the negative log-likelihood of a model, and the normal equations weighted by its V⁻¹.

    With a `selection`, the equations' matrices are estimated from these transitions alone.
    """

    model: Candidate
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
    return jnp.minimum(0.05, variance_floor(data.basis.sizes.count.astype(data.colour.dtype)))


def centred_noise(data: WhitenedData, noise: NoiseParameters) -> ReducedNoise:
    variances, reduced = valid_noise.coordinates(noise, len(data.colour))
    return ReducedNoise(variances, matmul(reduced, data.features.centring(-1)))


def weights(data: WhitenedData, block: WhitenedBlock, noise: ReducedNoise) -> tuple[Float[Array, "n n batch"], Array]:
    return batched.invert(_floored(data, block, noise))


def _floored(data: WhitenedData, block: WhitenedBlock, noise: ReducedNoise) -> Float[Array, "n n batch"]:
    V = block.covariance(noise)
    return V + floor(data) * jnp.eye(len(V), dtype=V.dtype)[:, :, None]


def width(data: WhitenedData) -> int:
    (n, d), p = (len(data.colour), len(data.basis.to_data_units)), len(data.features.mean)
    return scalar_weights.width(data) + d * d + n * n * p + len(data.directions) ** 2


def evaluate(data: WhitenedData, model: Candidate, selected: int) -> Evaluation:
    return _with_selection(data, model, selected) if selected else _with_all(data, model)


def _with_all(data: WhitenedData, model: Candidate) -> Evaluation:
    """Everything from all transitions, in one pass."""
    noise = centred_noise(data, model.noise)

    def term(block: WhitenedBlock) -> tuple[Array, Array, ReducedNoise, _Curvature]:
        e, (P, pivots) = block.residuals(model.coefficients), weights(data, block, noise)
        weighted_e = materialise(batched.times(P, e[:, None])[:, 0])
        on_features = matmul(batched.packed_square(weighted_e), block.features.T)
        right = ReducedNoise(block.images.along(weighted_e).sum(1), on_features)
        loss = _loss(data, block, P, pivots, e * weighted_e)
        return loss, matmul(weighted_e, block.regressors.T), right, _curvature(block, P)

    return _evaluation(data, model, *data.sum(term, width(data)))


def _with_selection(data: WhitenedData, model: Candidate, count: int) -> Evaluation:
    """The loss and its gradient from all transitions, and the far costlier curvature from about `count`.

    The gradient alone decides where the refinements end.
    """
    n, noise = len(model.coefficients), centred_noise(data, model.noise)

    def term(block: WhitenedBlock) -> tuple[tuple[Array, Array, ReducedNoise], Array]:
        e = block.residuals(model.coefficients)
        P, pivots = materialise(batched.invert_definite(materialise(_floored(data, block, noise))))
        weighted_e = materialise(batched.times(P, e[:, None])[:, 0])
        # P (e eᵀ − V) P, since V is P⁻¹ less the floor.
        surprise = materialise(batched.pack(weighted_e[:, None] * weighted_e - P + floor(data) * batched.times(P, P)))
        on_features = matmul(surprise, block.features.T)
        noise_score = ReducedNoise(batched.total(block.images.quadratic(surprise)), on_features)
        loss = _loss(data, block, P, pivots, e * weighted_e)
        return (loss, matmul(weighted_e, block.regressors.T), noise_score), _importance(block, P, weighted_e)

    sums, importance = data.scan(term, 2 * scalar_weights.width(data) + 4 * n * n)
    loss, score, noise_score = sums
    selection = by_importance(data.table.devices, importance, count)
    curvature = data.sum(lambda block: _curvature(block, weights(data, block, noise)[0]), width(data), selection)
    found = _evaluation(data, model, loss, score, noise_score, curvature)
    right = jax.tree.map(jnp.add, found.equations.times(noise), noise_score)
    return found._replace(equations=found.equations.replace(right=right), selection=selection)


def _loss(
    data: WhitenedData, block: WhitenedBlock, P: Array, pivots: Float[Array, "n batch"], energy: Float[Array, "n batch"]
) -> Float[Array, ""]:
    # The trace makes this the loss whose minimum solves the floored equations.
    each_state = jnp.where(block.root > 0, vector_log(pivots) + energy, 0)
    return lax.stop_gradient(each_state.sum() + floor(data) * jnp.where(block.root > 0, batched.trace(P), 0).sum())


def _importance(
    block: WhitenedBlock, P: Float[Array, "n n batch"], weighted_e: Float[Array, "n batch"]
) -> Float[Array, "2 batch"]:
    """Bounds on what each transition adds to the information and to the squared scores, of the mean and the noise."""
    weight = batched.trace(P) + jnp.sum(weighted_e**2, axis=0)
    terms = jnp.vstack([block.features, block.images.squares()])
    return jnp.stack([weight * jnp.sum(block.regressors**2, axis=0), weight**2 * jnp.sum(terms**2, axis=0)])


def _curvature(block: WhitenedBlock, P: Float[Array, "n n batch"]) -> _Curvature:
    root_counts = block.source.root_counts
    lower = batched.half(P * root_counts)
    products = lax.collapse(lower[:, None] * block.features, 0, 2)
    own, coupling = block.images.information(P * root_counts, block.features)
    return _Curvature(kron_sum(lower * root_counts, block.regressors), own, coupling, matmul(products, products.T))


def _evaluation(
    data: WhitenedData, model: Candidate, loss: Array, score: Array, right: ReducedNoise, curvature: _Curvature
) -> Evaluation:
    n, d = score.shape
    coupling = jax.vmap(batched.pack)(curvature.coupling.transpose(1, 2, 3, 0))
    free = _packed_congruence(curvature.free, n, data)
    equations = NoiseEquations(curvature.own, coupling, free, right, data.features.mean)
    return Evaluation(model, loss, full_kron(curvature.nominal, n, d), score, equations)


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


def with_scalar_weights(data: WhitenedData, model: Candidate, selected: int) -> Evaluation:
    """Step 3 in the form of an evaluation, so that one compiled solver serves it and all refinements."""
    scalar, (n, d) = scalar_weights.noise_equations(data, model.coefficients), model.coefficients.shape
    dtype = scalar.free.dtype
    free = einsum("hk,pq->hpkq", jnp.eye(half_size(n), dtype=dtype), scalar.free)
    settled = jnp.eye(n * d, dtype=dtype), jnp.zeros_like(model.coefficients)
    selection = no_selection(data.table, selected) if selected else None
    return Evaluation(model, jnp.asarray(jnp.inf, dtype), *settled, scalar.replace(free=free), selection)
