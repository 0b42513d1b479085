"""Step 3: Fisher scoring, with both regressions weighted by V⁻¹ of the best valid model so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmals._core.blocks import materialise
from jaxmals._core.linalg import einsum, eps, matmul, safe_sqrt
from jaxmals._core.symmetric import half_indices, half_positions, half_size, pack_weights
from jaxmals.estimation import batched, cone
from jaxmals.estimation.cone import Coordinates, Point
from jaxmals.estimation.quasi import scalar_weights
from jaxmals.estimation.quasi.equations import Equations
from jaxmals.estimation.quasi.problem import Problem, Sample
from jaxmals.estimation.quasi.sandwich import Sandwich, Variances, noise_influence
from jaxmals.estimation.solver import invert_gram

# Refinement stops when the parameters move by less than this many standard errors, in root mean square.
_TOLERANCE = 0.01


class Model(NamedTuple):
    coefficients: Float[Array, "n d"]
    noise: Point


class Evaluation(NamedTuple):
    """Twice the negative log-likelihood of a model, and the normal equations weighted by its V⁻¹."""

    model: Model
    loss: Float[Array, ""]
    information: Float[Array, "n*d n*d"]
    score: Float[Array, "n d"]
    equations: Equations


class Search(NamedTuple):
    """The best model evaluated, and the `fraction` of the way to the `proposal` that is to be tried next."""

    best: Evaluation
    proposal: Model
    fraction: Float[Array, ""]
    splitting: Point
    distance: Float[Array, ""]
    passes: Int[Array, ""]

    @property
    def candidate(self) -> Model:
        """Valid like both ends, since the valid models are a convex set."""
        return jax.tree.map(lambda a, b: a + self.fraction * (b - a), self.best.model, self.proposal)

    @property
    def last_step(self) -> Float[Array, ""]:
        return self.fraction * self.distance


def floor(problem: Problem) -> Float[Array, ""]:
    """What is added to V before inverting it, against a typical V of one.

    Any weights leave the regressions unbiased. These keep a few transitions with almost no noise from
    deciding the estimate, which would void its error bars, and the floor shrinks as the data grow.
    """
    return jnp.minimum(0.05, 3 * lax.rsqrt(problem.frame.sizes.count.astype(problem.colour.dtype)))


def _centred(problem: Problem, noise: Point) -> Coordinates:
    variances, reduced = cone.coordinates(noise, len(problem.colour))
    return Coordinates(variances, matmul(reduced, problem.features.centring(-1)))


def _weights(problem: Problem, sample: Sample, noise: Coordinates) -> tuple[Float[Array, "n n batch"], Array]:
    V = sample.covariance(noise)
    return batched.invert(V + floor(problem) * jnp.eye(len(V), dtype=V.dtype)[:, :, None])


def width(problem: Problem) -> int:
    (n, d), p = (len(problem.colour), len(problem.frame.to_data_units)), len(problem.features.mean)
    return scalar_weights.width(problem) + d * d + n * n * p + len(problem.directions) ** 2


def evaluate(problem: Problem, model: Model) -> Evaluation:
    (n, d), noise = model.coefficients.shape, _centred(problem, model.noise)

    def term(sample: Sample) -> tuple[Array, Array, Array, Equations]:
        e, z, features = sample.residuals(model.coefficients), sample.regressors, sample.features
        P, pivots = _weights(problem, sample, noise)
        pulled = materialise(batched.times(P, e[:, None])[:, 0])
        # The trace makes this the loss whose minimum solves the floored equations.
        losses = jnp.log(pivots) + e * pulled + floor(problem) * P[np.diag_indices(n)]
        lower = batched.half(P)
        products = lax.collapse(lower[:, None] * features, 0, 2)
        right = Coordinates(sample.images.along(pulled).sum(1), matmul(batched.packed_square(pulled), features.T))
        equations = Equations(*sample.images.information(P, features), matmul(products, products.T), right)
        information = _kron_sum(lower, z)
        return jnp.where(sample.root > 0, losses, 0).sum(), information, matmul(pulled, z.T), equations

    loss, information, score, raw = problem.sum(term, width(problem))
    information = _full_kron(information, n, d)
    coupling = jax.vmap(batched.pack)(raw.coupling.transpose(1, 2, 3, 0))
    return Evaluation(
        model,
        loss,
        information,
        score,
        raw.replace(
            feature_mean=problem.features.mean, coupling=coupling, free=_packed_congruence(raw.free, n, problem)
        ),
    )


def _kron_sum(lower: Float[Array, "half_n batch"], z: Float[Array, "d batch"]) -> Float[Array, "half_n half_d"]:
    """The distinct entries of Σ S ⊗ z zᵀ, from the lower triangle of each S."""
    return matmul(lower, batched.half(z[:, None] * z).T)


def _full_kron(distinct: Float[Array, "half_n half_d"], n: int, d: int) -> Float[Array, "n*d n*d"]:
    return distinct[half_positions(n)[:, None, :, None], half_positions(d)[:, None]].reshape(n * d, n * d)


def _packed_congruence(
    products: Float[Array, "half_n*p half_n*p"], n: int, problem: Problem
) -> Float[Array, "half_n p half_n p"]:
    """From Σ P_ab P_cd f fᵀ to the same sum for the map S ↦ P S P on packed matrices."""
    (i, j), at, weights = half_indices(n), half_positions(n), pack_weights(n, products.dtype)
    shape = len(i), len(problem.features.mean)
    table = products.reshape(*shape, *shape).swapaxes(1, 2)
    both = table[at[i[:, None], i], at[j[:, None], j]] + table[at[i[:, None], j], at[j[:, None], i]]
    return (both * (weights[:, None] * weights / 2)[:, :, None, None]).swapaxes(1, 2)


def _with_scalar_weights(problem: Problem, model: Model) -> Evaluation:
    """Step 2 in the form of an evaluation, so that one compiled solver serves it and all refinements."""
    scalar, (n, d) = scalar_weights.noise_equations(problem, model.coefficients), model.coefficients.shape
    dtype = scalar.free.dtype
    free = einsum("hk,pq->hpkq", jnp.eye(half_size(n), dtype=dtype), scalar.free)
    settled = jnp.eye(n * d, dtype=dtype), jnp.zeros_like(model.coefficients)
    return Evaluation(model, jnp.asarray(jnp.inf, dtype), *settled, scalar.replace(free=free))


def refine(problem: Problem, coefficients: Float[Array, "n d"], noise: Point, most: int) -> Search:
    """Step 2, then up to `most` refinements. A step that makes the likelihood worse is shortened."""
    n, start = len(coefficients), Model(coefficients, noise)
    one = jnp.ones((), coefficients.dtype)

    def propose(search: Search, new: Evaluation) -> Search:
        step = matmul(invert_gram(new.information)[0], new.score.ravel())
        plain = new.equations.with_features(problem.features.centring(-1))
        splitting, valid = plain.descend(search.splitting, n, problem.columns)
        proposal = Model(new.model.coefficients + step.reshape(new.score.shape), valid)
        change = _centred(problem, jax.tree.map(jnp.subtract, valid, new.model.noise))
        energy = matmul(step, new.score.ravel()) + new.equations.energy(change) / 2
        distance = safe_sqrt(energy / (step.size + change.variances.size + change.reduced.size))
        return Search(new, proposal, one, splitting, lax.stop_gradient(distance), search.passes)

    def shorten(search: Search, _: Evaluation) -> Search:
        return search._replace(fraction=search.fraction / 3)

    def improve(search: Search) -> Search:
        new = lax.cond(search.passes < 0, _with_scalar_weights, evaluate, problem, search.candidate)
        worse = ~(new.loss <= search.best.loss + 8 * eps(one) * n * problem.frame.sizes.count) & (search.passes > 0)
        return lax.cond(worse, shorten, propose, search._replace(passes=search.passes + 1), new)

    @jax.checkpoint
    def iterate(search: Search, _: None) -> tuple[Search, None]:
        unsettled = (search.passes < 1) | (search.last_step > _TOLERANCE)
        return lax.cond(unsettled, improve, lambda settled: settled, search), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_with_scalar_weights, problem, start))._replace(model=start)
    return lax.scan(iterate, Search(blank, start, one, noise, one, jnp.int32(-1)), length=1 + most)[0]


def sandwich(problem: Problem, best: Evaluation, coefficients: Float[Array, "n d"], noise: Coordinates) -> Sandwich:
    """The variances of the estimates under the weights of `best`."""
    weighting, (solve, _) = _centred(problem, best.model.noise), best.equations.solver()

    def share(sample: Sample) -> Variances:
        e, (P, _) = sample.residuals(coefficients), _weights(problem, sample, weighting)
        pulled = materialise(batched.times(P, e[:, None]))
        scores = _kron_sum(batched.half(pulled * pulled[:, 0]), sample.regressors)
        left = materialise(batched.times(P, materialise(e[:, None] * e - sample.covariance(noise))))
        return Variances(scores, *noise_influence(problem, solve, sample, materialise(batched.times(left, P))))

    def finish(total: Variances) -> Variances:
        inverse = invert_gram(best.information)[0].reshape(-1, *coefficients.shape)
        per_score = jax.vmap(problem.nominal_in_data_units)(inverse)
        scores = _full_kron(total.nominal, *coefficients.shape)
        return total._replace(nominal=einsum("knd,kl,lnd->nd", per_score, scores, per_score))

    return Sandwich(share, finish, width(problem))
