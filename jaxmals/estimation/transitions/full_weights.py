"""Step 4 of `fit`: Fisher scoring, with both regressions weighted by V⁻¹ of the best valid model so far."""

import functools
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxmals._core import batched
from jaxmals._core.arrays import collapse, moving_jvp, stop_gradient
from jaxmals._core.backend import on_numpy, traced_once, usual_promotion, xp
from jaxmals._core.blocks import materialise_large
from jaxmals._core.linalg import eps, matmul, safe_sqrt
from jaxmals._core.loops import placeholder, repeat_while, when
from jaxmals._core.records import Record, static
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise
from jaxmals.estimation.transitions.derivatives import slope_of_optimum
from jaxmals.estimation.transitions.equations import NoiseInverse
from jaxmals.estimation.transitions.evaluation import (
    Evaluation,
    WhitenedModel,
    centred_noise,
    evaluate,
    full_kron,
    inverse_information,
    kron_sum,
    weights,
    width,
)
from jaxmals.estimation.transitions.influences import (
    Surprises,
    Variances,
    WeightedFit,
    noise_variances,
    scores_in_parts,
    undetermined_entries,
    valid_in_data_units,
)
from jaxmals.estimation.transitions.scalar_weights import constant_noise, first_valid_noise, noise_equations
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData

# Refinement stops when the parameters move by less than this many standard errors, in root mean square.
# The first is ample for an estimate. The second makes its differences agree with the derivative of the optimum.
_LOOSEST, _TIGHTEST = 1e-2, 1e-4
# The search for valid noise ends at this relative change, which is far below the tightest of those.
_FINEST_CHANGE = 1e-9
# Rounding alone moves the parameters by less than this many times eps √transitions standard errors.
_ROUNDING = 100
# A step that makes the likelihood worse is tried again at this share of its length.
_SHORTENING = 1 / 3
# With fewer refinements the estimate may be short of the optimum, so its derivatives follow each step.
_ENOUGH_TO_SETTLE = 8


class FullWeights(Record):
    """The most refinements, and how many transitions are `selected` for the information; zero means all."""

    refinements: int = static()
    selected: int = static(default=0)

    @property
    def reaches_optimum(self) -> bool:
        return self.refinements >= _ENOUGH_TO_SETTLE

    def solve(self, data: WhitenedData) -> WeightedFit:
        """The unconstrained noise is one scoring step from the valid one."""
        last = _optimum(self, data) if self.reaches_optimum and not on_numpy() else self.refine(data)
        (coefficients, valid), equations = last.candidate, last.evaluation.equations
        inverse = equations.inverse()
        noise = inverse(equations.right)
        return WeightedFit(
            coefficients=coefficients,
            noise=data.noise_in_data_units(noise),
            valid_noise=valid_in_data_units(data, valid),
            spread=functools.partial(_spread, data, last, inverse, noise),
            conditioning=inverse.conditioning,
            undetermined=undetermined_entries(*stop_gradient((data, equations, inverse))),
            refinements=last.passes,
            last_step=last.step_size,
        )

    @property
    def _is_dear(self) -> bool:
        return bool(self.selected) or not self.reaches_optimum

    def refine(self, data: WhitenedData) -> "Scoring":
        step, most = functools.partial(self._step, data), self.refinements + (not self._is_dear)
        return repeat_while(lambda last: last.step_size > last.tolerance, step, self._start(data), most=most)

    def _start(self, data: WhitenedData) -> "Scoring":
        """Start from steps 2 and 3.

        Under a model without noise the floor alone gives the weights, which are then those of step 3. So unless a pass
        is dear, that step is one more pass of the loop, with the number −1, and nothing is compiled for it.
        """
        if self._is_dear:
            iterate, noise = first_valid_noise(data, noise_equations(data))
        else:
            iterate = constant_noise(data)
            noise = jax.tree.map(xp.zeros_like, iterate)
        model, one = WhitenedModel(xp.zeros_like(data.baseline), noise), xp.ones((), data.colour.dtype)
        rounding = _ROUNDING * eps(one) * xp.sqrt(stop_gradient(data.count))
        return Scoring(
            best=model,
            loss=one * xp.inf,
            evaluation=placeholder(lambda: evaluate(data, model, self.selected)),
            candidate=model,
            splitting=iterate,
            step_size=one * xp.inf,
            tolerance=xp.clip(rounding, _LOOSEST if self._is_dear else _TIGHTEST, _LOOSEST),
            passes=xp.int32(0 if self._is_dear else -1),
        )

    def _step(self, data: WhitenedData, last: "Scoring") -> "Scoring":
        new = evaluate(data, last.candidate, self.selected)
        rounding = 8 * eps(new.loss) * len(data.colour) * data.count
        accepted = (new.loss <= last.loss + rounding) | (last.passes <= 0)
        following = when(accepted, lambda: _proposed(data, last, new), lambda: _shortened(last))
        return following._replace(passes=last.passes + 1)


class Scoring(NamedTuple):
    """The `best` model with its loss and evaluation, and the `candidate` to try next.

    That lies `step_size` standard errors away. `splitting` is where the search for valid noise stands.
    """

    best: WhitenedModel
    loss: Float[Array, ""]
    evaluation: Evaluation
    candidate: WhitenedModel
    splitting: NoiseParameters
    step_size: Float[Array, ""]
    tolerance: Float[Array, ""]
    passes: Int[Array, ""]


def _shortened(last: Scoring) -> Scoring:
    """The nearer candidate is valid like both ends, since the valid models are a convex set."""
    nearer = jax.tree.map(lambda best, tried: best + _SHORTENING * (tried - best), last.best, last.candidate)
    return last._replace(candidate=nearer, step_size=_SHORTENING * last.step_size)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(weights: FullWeights, data: WhitenedData) -> Scoring:
    return weights.refine(data)


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@usual_promotion()
def _optimum_jvp(weights: FullWeights, primals: tuple[WhitenedData], tangents: Any) -> tuple[Scoring, Scoring]:
    """The last models are all but the same, so each moves as the optimum does."""
    (data,), (change,) = primals, tangents
    last = _optimum(weights, data)
    slopes = slope_of_optimum(data, change, last.candidate, last.splitting, last.evaluation)

    def following(data: WhitenedData, best: WhitenedModel, splitting: NoiseParameters) -> Scoring:
        evaluation = evaluate(data, best, weights.selected)
        return last._replace(best=best, candidate=best, splitting=splitting, evaluation=evaluation)

    return last, moving_jvp(following, (data, last.best, last.splitting), (change, *slopes))


@traced_once
def _proposed(data: WhitenedData, last: Scoring, new: Evaluation) -> Scoring:
    """A scoring step from the candidate that has just been evaluated: H⁻¹ score, with the noise kept valid."""
    model = last.candidate
    step = matmul(inverse_information(data, new.information), new.score.ravel())
    uncentred = new.equations.with_features(data.features.centring(-1))
    splitting = uncentred.best_valid(last.splitting, len(data.colour), data.columns, tolerance=_FINEST_CHANGE)
    proposal = WhitenedModel(model.coefficients + step.reshape(new.score.shape), splitting.valid)

    change = centred_noise(data, jax.tree.map(xp.subtract, splitting.valid, model.noise))
    energy = matmul(step, new.score.ravel()) + new.equations.energy(change) / 2
    distance = stop_gradient(safe_sqrt(energy / (step.size + change.variances.size + change.reduced.size)))
    # Step 3 starts from no model, so its length says nothing of convergence.
    distance = xp.where(last.passes < 0, xp.inf, distance)
    return Scoring(model, new.loss, new, proposal, splitting.iterate, distance, last.tolerance, last.passes)


def _spread(
    data: WhitenedData, last: Scoring, noise_inverse: NoiseInverse, noise: ReducedNoise, whole_rollouts: int
) -> Spread:
    """The sandwich under the weights of the best model. Selected transitions are scaled to stand for all."""
    coefficients, weighting = last.candidate.coefficients, centred_noise(data, last.best.noise)

    def term(block: WhitenedBlock) -> tuple[Variances | None, Any]:
        surprises = _surprises(data, block, coefficients, weighting, noise)
        scores = scores_in_parts(data.partition(block, whole_rollouts), block, surprises)
        if whole_rollouts:
            return None, scores
        score_squares = kron_sum(batched.half(surprises.mean[:, None] * surprises.mean), block.regressors)
        return Variances(score_squares, *noise_variances(data, noise_inverse, block, surprises)), scores

    variances, scores = data.sum(term, width(data), None if whole_rollouts else last.evaluation.selection)
    per_score, influences = _per_score(data, last.evaluation.information), None
    if scores is not None:
        of_mean = matmul(collapse(scores[0], 1), per_score).reshape(scores[0].shape)
        influences = of_mean, *data.noise_in_data_units(noise_inverse(scores[1]))
    if variances is None:
        return Spread.of(influences)
    nominal = xp.sum(per_score * matmul(full_kron(variances.nominal, *coefficients.shape), per_score), axis=0)
    return variances._replace(nominal=nominal.reshape(coefficients.shape)).spread(influences)


@traced_once
def _per_score(data: WhitenedData, information: Float[Array, "n*d n*d"]) -> Float[Array, "n*d n*d"]:
    """Give the change of [A B offset] for a unit of each score."""
    inverse = inverse_information(data, information)
    return collapse(data.nominal_in_data_units(inverse.reshape(-1, *data.baseline.shape)), 1)


@traced_once
def _surprises(
    data: WhitenedData,
    block: WhitenedBlock,
    coefficients: Float[Array, "n d"],
    weighting: ReducedNoise,
    noise: ReducedNoise,
) -> Surprises:
    e, P = block.residuals(coefficients), weights(data, block, weighting)
    left = materialise_large(batched.times(P, materialise_large(e[:, None] * e - block.covariance(noise))))
    P = P * block.source.root_counts
    return materialise_large(Surprises(batched.times(P, e[:, None])[:, 0], batched.times(left, P)))
