"""Step 4 of `fit`: Fisher scoring, with both regressions weighted by V⁻¹ of the best valid model so far."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmals._core import batched
from jaxmals._core.blocks import materialise
from jaxmals._core.least_squares import invert_gram
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, safe_sqrt
from jaxmals.estimation.transitions.effort import Effort
from jaxmals.estimation.transitions.evaluation import (
    Candidate,
    Evaluation,
    centred_noise,
    evaluate,
    full_kron,
    kron_sum,
    weights,
    width,
    with_scalar_weights,
)
from jaxmals.estimation.transitions.sandwich import Sandwich, Surprises, Variances, noise_influence
from jaxmals.estimation.transitions.solution import Solution, constant_noise
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.estimation.valid_noise import NoiseParameters, ReducedNoise

# Refinement stops when the parameters move by less than this many standard errors, in root mean square.
_TOLERANCE = 0.01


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


def solve(data: WhitenedData, effort: Effort) -> Solution:
    """Step 3 and the refinements. The unconstrained noise is one scoring step from the valid one."""
    search = refine(data, jnp.zeros_like(data.baseline), constant_noise(data), effort)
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


def refine(
    data: WhitenedData, coefficients: Float[Array, "n d"], noise: NoiseParameters, effort: Effort
) -> ScoringState:
    """Step 3, then the refinements. A step that makes the likelihood worse is shortened."""
    n, start = len(coefficients), Candidate(coefficients, noise)
    one = jnp.ones((), coefficients.dtype)
    at_first = functools.partial(with_scalar_weights, data, selected=effort.selected)
    later = functools.partial(evaluate, data, selected=effort.selected)

    def propose(search: ScoringState, new: Evaluation) -> ScoringState:
        step = matmul(_inverse_information(data, new.information), new.score.ravel())
        plain = new.equations.with_features(data.features.centring(-1))
        splitting, valid = plain.descend(search.splitting, n, data.columns)
        proposal = Candidate(new.model.coefficients + step.reshape(new.score.shape), valid)
        change = centred_noise(data, jax.tree.map(jnp.subtract, valid, new.model.noise))
        energy = matmul(step, new.score.ravel()) + new.equations.energy(change) / 2
        distance = safe_sqrt(energy / (step.size + change.variances.size + change.reduced.size))
        return ScoringState(new, proposal, one, splitting, lax.stop_gradient(distance), search.passes)

    def shorten(search: ScoringState, _: Evaluation) -> ScoringState:
        return search._replace(fraction=search.fraction / 3)

    def improve(search: ScoringState) -> ScoringState:
        new = lax.cond(search.passes < 0, at_first, later, search.candidate)
        worse = ~(new.loss <= search.best.loss + 8 * eps(one) * n * data.basis.sizes.count) & (search.passes > 0)
        return lax.cond(worse, shorten, propose, search._replace(passes=search.passes + 1), new)

    @jax.checkpoint
    def iterate(search: ScoringState, _: None) -> tuple[ScoringState, None]:
        unsettled = (search.passes < 1) | (search.last_step > _TOLERANCE)
        return lax.cond(unsettled, improve, lambda settled: settled, search), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(at_first, start))._replace(model=start)
    search = ScoringState(blank, start, one, noise, one, jnp.int32(-1))
    return lax.scan(iterate, search, length=1 + effort.refinements)[0]


def sandwich(data: WhitenedData, best: Evaluation, coefficients: Float[Array, "n d"], noise: ReducedNoise) -> Sandwich:
    """The variances of the estimates under the weights of `best`."""
    weighting, (apply_inverse, _) = centred_noise(data, best.model.noise), best.equations.solver()
    inverse = _inverse_information(data, best.information).reshape(-1, *coefficients.shape)

    def surprises(block: WhitenedBlock) -> Surprises:
        e, (P, _) = block.residuals(coefficients), weights(data, block, weighting)
        left = materialise(batched.times(P, materialise(e[:, None] * e - block.covariance(noise))))
        P = P * block.source.root_counts
        return materialise(Surprises(batched.times(P, e[:, None])[:, 0], batched.times(left, P)))

    def share(block: WhitenedBlock, found: Surprises) -> Variances:
        scores = kron_sum(batched.half(found.mean[:, None] * found.mean), block.regressors)
        return Variances(scores, *noise_influence(data, apply_inverse, block, found.covariance))

    def finish(total: Variances) -> Variances:
        per_score = jax.vmap(data.nominal_in_data_units)(inverse)
        scores = full_kron(total.nominal, *coefficients.shape)
        return total._replace(nominal=einsum("knd,kl,lnd->nd", per_score, scores, per_score))

    def solve_nominal(score: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return einsum("k,knd->nd", score.ravel(), inverse)

    return Sandwich(surprises, share, finish, solve_nominal, apply_inverse, width(data), best.selection)
