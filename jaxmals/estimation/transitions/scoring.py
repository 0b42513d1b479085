"""Step 4 of `fit`: Fisher scoring, with both regressions weighted by V⁻¹ of the best valid model so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmals._core import batched
from jaxmals._core.blocks import materialise
from jaxmals._core.least_squares import invert_gram
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, safe_sqrt
from jaxmals._core.symmetric import half_indices, half_positions, half_size, pack_weights
from jaxmals.estimation import valid_noise
from jaxmals.estimation.sparse_noise import variance_floor
from jaxmals.estimation.transitions import scalar_weights
from jaxmals.estimation.transitions.equations import NoiseEquations
from jaxmals.estimation.transitions.sandwich import Sandwich, Surprises, Variances, noise_influence
from jaxmals.estimation.transitions.solution import Solution, constant_noise
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.estimation.valid_noise import NoiseParameters, ReducedNoise

# Refinement stops when the parameters move by less than this many standard errors, in root mean square.
_TOLERANCE = 0.01


class Candidate(NamedTuple):
    coefficients: Float[Array, "n d"]
    noise: NoiseParameters


class Evaluation(NamedTuple):
    """Twice the negative log-likelihood of a model, and the normal equations weighted by its V⁻¹."""

    model: Candidate
    loss: Float[Array, ""]
    information: Float[Array, "n*d n*d"]
    score: Float[Array, "n d"]
    equations: NoiseEquations


class ScoringState(NamedTuple):
    """The best model evaluated, and the `fraction` of the way to the `proposal` that is to be tried next."""

    best: Evaluation
    proposal: Candidate
    fraction: Float[Array, ""]
    splitting: NoiseParameters
    distance: Float[Array, ""]
    passes: Int[Array, ""]

    @property
    def candidate(self) -> Candidate:
        """Valid like both ends, since the valid models are a convex set."""
        return jax.tree.map(lambda a, b: a + self.fraction * (b - a), self.best.model, self.proposal)

    @property
    def last_step(self) -> Float[Array, ""]:
        return self.fraction * self.distance


def solve(data: WhitenedData, most: int) -> Solution:
    """Step 3 and up to `most` refinements. The unconstrained noise is one scoring step from the valid one."""
    search = refine(data, jnp.zeros_like(data.baseline), constant_noise(data), most)
    coefficients, valid = search.candidate
    apply_inverse, conditioning = search.best.equations.solver()
    noise = apply_inverse(search.best.equations.right)
    return Solution(
        coefficients=coefficients,
        noise=noise,
        valid_noise=valid,
        conditioning=conditioning,
        undetermined=search.best.equations.null_vector(apply_inverse),
        sandwich=sandwich(data, search.best, coefficients, noise),
        refinements=search.passes,
        last_step=search.last_step,
    )


def floor(data: WhitenedData) -> Float[Array, ""]:
    """What is added to V before inverting it, against a typical V of one.

    Any weights leave the regressions unbiased. These keep a few transitions with almost no noise from
    deciding the estimate, which would void its error bars, and the floor shrinks as the data grow.
    """
    return jnp.minimum(0.05, variance_floor(data.basis.sizes.count.astype(data.colour.dtype)))


def _centred(data: WhitenedData, noise: NoiseParameters) -> ReducedNoise:
    variances, reduced = valid_noise.coordinates(noise, len(data.colour))
    return ReducedNoise(variances, matmul(reduced, data.features.centring(-1)))


def _weights(data: WhitenedData, block: WhitenedBlock, noise: ReducedNoise) -> tuple[Float[Array, "n n batch"], Array]:
    V = block.covariance(noise)
    return batched.invert(V + floor(data) * jnp.eye(len(V), dtype=V.dtype)[:, :, None])


def width(data: WhitenedData) -> int:
    (n, d), p = (len(data.colour), len(data.basis.to_data_units)), len(data.features.mean)
    return scalar_weights.width(data) + d * d + n * n * p + len(data.directions) ** 2


def evaluate(data: WhitenedData, model: Candidate) -> Evaluation:
    (n, d), noise = model.coefficients.shape, _centred(data, model.noise)

    def term(block: WhitenedBlock) -> tuple[Array, Array, Array, NoiseEquations]:
        e, z, features = block.residuals(model.coefficients), block.regressors, block.features
        P, pivots = _weights(data, block, noise)
        weighted_e = materialise(batched.times(P, e[:, None])[:, 0])
        # The trace makes this the loss whose minimum solves the floored equations.
        losses = jnp.log(pivots) + e * weighted_e + floor(data) * P[np.diag_indices(n)]
        lower = batched.half(P)
        products = lax.collapse(lower[:, None] * features, 0, 2)
        right = ReducedNoise(
            block.images.along(weighted_e).sum(1), matmul(batched.packed_square(weighted_e), features.T)
        )
        equations = NoiseEquations(*block.images.information(P, features), matmul(products, products.T), right)
        information = _kron_sum(lower, z)
        return jnp.where(block.root > 0, losses, 0).sum(), information, matmul(weighted_e, z.T), equations

    loss, information, score, raw = data.sum(term, width(data))
    information = _full_kron(information, n, d)
    coupling = jax.vmap(batched.pack)(raw.coupling.transpose(1, 2, 3, 0))
    return Evaluation(
        model,
        loss,
        information,
        score,
        raw.replace(feature_mean=data.features.mean, coupling=coupling, free=_packed_congruence(raw.free, n, data)),
    )


def _kron_sum(lower: Float[Array, "half_n batch"], z: Float[Array, "d batch"]) -> Float[Array, "half_n half_d"]:
    """The distinct entries of Σ S ⊗ z zᵀ, from the lower triangle of each S."""
    return matmul(lower, batched.half(z[:, None] * z).T)


def _full_kron(distinct: Float[Array, "half_n half_d"], n: int, d: int) -> Float[Array, "n*d n*d"]:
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


def _inverse_information(data: WhitenedData, information: Float[Array, "n*d n*d"]) -> Float[Array, "n*d n*d"]:
    """The inverse over the changes of the coefficients that leave the known entries as they are."""
    if data.free is None:
        return invert_gram(information)[0]
    (n, d), mixing = data.baseline.shape, data.residuals.invertible
    mixing = mixing / jnp.linalg.norm(mixing, axis=0)
    projectors = jnp.where(data.residuals.exact[:, None, None], 0, data.free.projectors)
    changes = einsum("ai,ijb->abij", mixing, projectors).reshape(n * d, n * d)
    # The other changes get a curvature of their own, so that rounding error cannot pass for one.
    held = block_diag(*(jnp.eye(d, dtype=mixing.dtype) - projectors)) * diagonal(information).mean()
    return matmul(changes, invert_gram(matmul(changes.T, information, changes) + held)[0], changes.T)


def _with_scalar_weights(data: WhitenedData, model: Candidate) -> Evaluation:
    """Step 3 in the form of an evaluation, so that one compiled solver serves it and all refinements."""
    scalar, (n, d) = scalar_weights.noise_equations(data, model.coefficients), model.coefficients.shape
    dtype = scalar.free.dtype
    free = einsum("hk,pq->hpkq", jnp.eye(half_size(n), dtype=dtype), scalar.free)
    settled = jnp.eye(n * d, dtype=dtype), jnp.zeros_like(model.coefficients)
    return Evaluation(model, jnp.asarray(jnp.inf, dtype), *settled, scalar.replace(free=free))


def refine(data: WhitenedData, coefficients: Float[Array, "n d"], noise: NoiseParameters, most: int) -> ScoringState:
    """Step 3, then up to `most` refinements. A step that makes the likelihood worse is shortened."""
    n, start = len(coefficients), Candidate(coefficients, noise)
    one = jnp.ones((), coefficients.dtype)

    def propose(search: ScoringState, new: Evaluation) -> ScoringState:
        step = matmul(_inverse_information(data, new.information), new.score.ravel())
        plain = new.equations.with_features(data.features.centring(-1))
        splitting, valid = plain.descend(search.splitting, n, data.columns)
        proposal = Candidate(new.model.coefficients + step.reshape(new.score.shape), valid)
        change = _centred(data, jax.tree.map(jnp.subtract, valid, new.model.noise))
        energy = matmul(step, new.score.ravel()) + new.equations.energy(change) / 2
        distance = safe_sqrt(energy / (step.size + change.variances.size + change.reduced.size))
        return ScoringState(new, proposal, one, splitting, lax.stop_gradient(distance), search.passes)

    def shorten(search: ScoringState, _: Evaluation) -> ScoringState:
        return search._replace(fraction=search.fraction / 3)

    def improve(search: ScoringState) -> ScoringState:
        new = lax.cond(search.passes < 0, _with_scalar_weights, evaluate, data, search.candidate)
        worse = ~(new.loss <= search.best.loss + 8 * eps(one) * n * data.basis.sizes.count) & (search.passes > 0)
        return lax.cond(worse, shorten, propose, search._replace(passes=search.passes + 1), new)

    @jax.checkpoint
    def iterate(search: ScoringState, _: None) -> tuple[ScoringState, None]:
        unsettled = (search.passes < 1) | (search.last_step > _TOLERANCE)
        return lax.cond(unsettled, improve, lambda settled: settled, search), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_with_scalar_weights, data, start))._replace(model=start)
    return lax.scan(iterate, ScoringState(blank, start, one, noise, one, jnp.int32(-1)), length=1 + most)[0]


def sandwich(data: WhitenedData, best: Evaluation, coefficients: Float[Array, "n d"], noise: ReducedNoise) -> Sandwich:
    """The variances of the estimates under the weights of `best`."""
    weighting, (apply_inverse, _) = _centred(data, best.model.noise), best.equations.solver()
    inverse = _inverse_information(data, best.information).reshape(-1, *coefficients.shape)

    def surprises(block: WhitenedBlock) -> Surprises:
        e, (P, _) = block.residuals(coefficients), _weights(data, block, weighting)
        left = materialise(batched.times(P, materialise(e[:, None] * e - block.covariance(noise))))
        return materialise(Surprises(batched.times(P, e[:, None])[:, 0], batched.times(left, P)))

    def share(block: WhitenedBlock, found: Surprises) -> Variances:
        scores = _kron_sum(batched.half(found.mean[:, None] * found.mean), block.regressors)
        return Variances(scores, *noise_influence(data, apply_inverse, block, found.covariance))

    def finish(total: Variances) -> Variances:
        per_score = jax.vmap(data.nominal_in_data_units)(inverse)
        scores = _full_kron(total.nominal, *coefficients.shape)
        return total._replace(nominal=einsum("knd,kl,lnd->nd", per_score, scores, per_score))

    def solve_nominal(score: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return einsum("k,knd->nd", score.ravel(), inverse)

    return Sandwich(surprises, share, finish, solve_nominal, apply_inverse, width(data))
