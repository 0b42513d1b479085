"""Step 4 of `fit`: Fisher scoring, with both regressions weighted by V⁻¹ of the best valid model so far."""

import functools
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxmals._core import batched
from jaxmals._core.arrays import collapse, stop_gradient
from jaxmals._core.backend import on_numpy, usual_promotion, xp
from jaxmals._core.blocks import materialise
from jaxmals._core.linalg import eps, matmul, safe_sqrt
from jaxmals._core.loops import placeholder, repeat_while, when
from jaxmals._core.records import Record, static
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise
from jaxmals.estimation.transitions.derivatives import at_optimum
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
from jaxmals.estimation.transitions.scalar_weights import first_valid_noise, noise_equations
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData

# Refinement stops when the parameters move by less than this many standard errors, in root mean square.
# The first is ample for an estimate. The second makes its differences agree with the derivative of the optimum.
_LOOSEST, _TIGHTEST = 1e-2, 1e-4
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

    def solve(self, data: WhitenedData) -> WeightedFit:
        """The unconstrained noise is one scoring step from the valid one."""
        reaches_optimum = self.refinements >= _ENOUGH_TO_SETTLE and not on_numpy()
        last = _optimum(self, data) if reaches_optimum else self.refine(data)
        (coefficients, valid), equations = last.candidate, last.evaluation.equations
        solve, conditioning = equations.solver()
        noise = solve(equations.right)
        return WeightedFit(
            coefficients=coefficients,
            noise=data.noise_in_data_units(noise),
            valid_noise=valid_in_data_units(data, valid),
            spread=functools.partial(_spread, data, last, noise),
            conditioning=conditioning,
            undetermined=undetermined_entries(data, equations.null_vector(solve), conditioning),
            refinements=last.passes,
            last_step=last.step_size,
        )

    def refine(self, data: WhitenedData) -> "Scoring":
        step, start = functools.partial(self._step, data), self._start(data, self._tolerance(data))
        return repeat_while(lambda last: last.step_size > last.tolerance, step, start, most=self.refinements)

    def _tolerance(self, data: WhitenedData) -> Float[Array, ""]:
        dear = self.selected or self.refinements < _ENOUGH_TO_SETTLE
        rounding = _ROUNDING * eps(data.colour) * xp.sqrt(stop_gradient(data.count))
        return xp.clip(rounding, _LOOSEST if dear else _TIGHTEST, _LOOSEST)

    def _start(self, data: WhitenedData, tolerance: Float[Array, ""]) -> "Scoring":
        """From steps 2 and 3."""
        splitting, one = first_valid_noise(data, noise_equations(data)), xp.ones((), data.colour.dtype)
        model = WhitenedModel(xp.zeros_like(data.baseline), splitting.valid)
        room = placeholder(lambda: evaluate(data, model, self.selected))
        return Scoring(model, one * xp.inf, room, model, one, splitting.iterate, one * xp.inf, tolerance, xp.int32(0))

    def _step(self, data: WhitenedData, last: "Scoring") -> "Scoring":
        new = evaluate(data, last.candidate, self.selected)
        rounding = 8 * eps(new.loss) * len(data.colour) * data.count
        accepted = (new.loss <= last.loss + rounding) | (last.passes == 0)
        shortened = last._replace(fraction=last.fraction * _SHORTENING)
        following = when(accepted, lambda: _proposed(data, last, new), lambda: shortened)
        return following._replace(passes=last.passes + 1)


class Scoring(NamedTuple):
    """The `best` model with its loss and evaluation, and the `fraction` of the way to the `proposal` to try next.

    That whole way is `distance` standard errors long. `splitting` is where the search for valid noise stands.
    """

    best: WhitenedModel
    loss: Float[Array, ""]
    evaluation: Evaluation
    proposal: WhitenedModel
    fraction: Float[Array, ""]
    splitting: NoiseParameters
    distance: Float[Array, ""]
    tolerance: Float[Array, ""]
    passes: Int[Array, ""]

    @property
    def candidate(self) -> WhitenedModel:
        """Valid like both ends, since the valid models are a convex set."""
        return jax.tree.map(lambda a, b: a + self.fraction * (b - a), self.best, self.proposal)

    @property
    def step_size(self) -> Float[Array, ""]:
        return self.fraction * self.distance


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(weights: FullWeights, data: WhitenedData) -> Scoring:
    return weights.refine(data)


@_optimum.defjvp
@usual_promotion()
def _optimum_jvp(weights: FullWeights, primals: tuple[WhitenedData], tangents: Any) -> tuple[Scoring, Scoring]:
    """The last models are all but the same, so each moves as the optimum does."""
    last = _optimum(weights, *primals)

    def following(data: WhitenedData) -> Scoring:
        model, splitting = at_optimum(data, last.candidate, last.splitting, last.evaluation)
        best = jax.tree.map(lambda own, now, then: own + (now - then), last.best, model, last.candidate)
        evaluation = evaluate(data, best, weights.selected)
        return last._replace(best=best, proposal=model, splitting=splitting, evaluation=evaluation)

    return last, jax.jvp(following, primals, tangents)[1]


def _proposed(data: WhitenedData, last: Scoring, new: Evaluation) -> Scoring:
    """A scoring step from the candidate that has just been evaluated: H⁻¹ score, with the noise kept valid."""
    model = last.candidate
    step = matmul(inverse_information(data, new.information), new.score.ravel())
    uncentred = new.equations.with_features(data.features.centring(-1))
    splitting = uncentred.best_valid(last.splitting, len(data.colour), data.columns)
    proposal = WhitenedModel(model.coefficients + step.reshape(new.score.shape), splitting.valid)

    change = centred_noise(data, jax.tree.map(xp.subtract, splitting.valid, model.noise))
    energy = matmul(step, new.score.ravel()) + new.equations.energy(change) / 2
    distance = stop_gradient(safe_sqrt(energy / (step.size + change.variances.size + change.reduced.size)))
    whole_way = xp.ones_like(distance)
    return Scoring(model, new.loss, new, proposal, whole_way, splitting.iterate, distance, last.tolerance, last.passes)


def _spread(data: WhitenedData, last: Scoring, noise: ReducedNoise, whole_rollouts: int) -> Spread:
    """The sandwich under the weights of the best model. Selected transitions are scaled to stand for all."""
    coefficients, weighting = last.candidate.coefficients, centred_noise(data, last.best.noise)
    solve, _ = last.evaluation.equations.solver()

    def term(block: WhitenedBlock) -> tuple[Variances, Any]:
        e, P = block.residuals(coefficients), weights(data, block, weighting)
        left = materialise(batched.times(P, materialise(e[:, None] * e - block.covariance(noise))))
        P = P * block.source.root_counts
        surprises = materialise(Surprises(batched.times(P, e[:, None])[:, 0], batched.times(left, P)))
        score_squares = kron_sum(batched.half(surprises.mean[:, None] * surprises.mean), block.regressors)
        variances = Variances(score_squares, *noise_variances(data, solve, block, surprises))
        return variances, scores_in_parts(data.partition(block, whole_rollouts), block, surprises)

    variances, scores = data.sum(term, width(data), None if whole_rollouts else last.evaluation.selection)
    inverse = inverse_information(data, last.evaluation.information)
    per_score = collapse(data.nominal_in_data_units(inverse.reshape(-1, *coefficients.shape)), 1)
    nominal = xp.sum(per_score * matmul(full_kron(variances.nominal, *coefficients.shape), per_score), axis=0)
    variances = variances._replace(nominal=nominal.reshape(coefficients.shape))
    if scores is None:
        return variances.spread(None)
    of_mean = matmul(collapse(scores[0], 1), per_score).reshape(scores[0].shape)
    return variances.spread((of_mean, *data.noise_in_data_units(solve(scores[1]))))
