"""The search of `fit_model`. It knows the parameters only by what they do to the model."""

import jax
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import collapse, rsqrt, slopes
from jaxmals._core.backend import xp
from jaxmals._core.descent import Vector, begin, descend
from jaxmals._core.linalg import diagonal, eps
from jaxmals._core.loops import in_turn
from jaxmals._core.records import all_finite
from jaxmals.estimation.filter.influences import sampled_information
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage, best_of, finished
from jaxmals.estimation.filter.user_model.parameters import UserModel

# A parameter is tried at this share of its start, on each side of zero.
_NEAR_ZERO = 2.0**-10
# So many rounds bring the noise near the size of a poor start's errors.
_ROUNDS_FOR_NOISE = 3


def with_fixed_signs(unknowns: UserModel, start: Vector) -> tuple[UserModel, Vector]:
    """Square the entries at whose zero the valid models end, so that the search can rest there. Give its start too."""

    def is_valid(vector: Vector) -> Bool[Array, ""]:
        model = unknowns.model(vector)
        # Beside a large variance, a small negative one would pass for rounding error.
        covariances = model.additive_covariance, model.sensor_covariance, model.initial.covariance
        signs = xp.concatenate([diagonal(covariance) >= 0 for covariance in covariances])
        penalty = unknowns.penalty(vector)
        return all_finite((model, penalty and penalty.value)) & signs.all()

    def valid_at(value: float) -> Bool[Array, " k"]:
        return in_turn(lambda own: is_valid(xp.where(own, value, start)), xp.eye(len(start), dtype=bool))

    unknowns = unknowns.replace(squared=(valid_at(_NEAR_ZERO) & ~valid_at(-_NEAR_ZERO)) | ~unknowns.moving)
    # At zero a square has no slope, and the search would never leave it.
    return unknowns, unknowns.factored(xp.where(unknowns.squared & (start == 0), _NEAR_ZERO, start))


def _roles(unknowns: UserModel, point: Vector) -> tuple[Bool[Array, " k"], Bool[Array, " k"]]:
    """Mark the entries that move the matrices, and those that move an offset or the start. The rest set the noise."""

    def moving(*parts: Array | None) -> Bool[Array, " k"]:
        return xp.hstack([collapse(slope, 1) != 0 for slope in jax.tree.leaves(parts)]).any(1)

    along = slopes(unknowns.model, unknowns.unfactored(point))
    return moving(along.A, along.B, along.C, along.D), moving(along.offset, along.output_offset, along.initial.mean)


def best_predictor(likelihood: Likelihood[UserModel], start: Vector) -> Stage:
    """With too little noise, the filter of a poor start trusts its dynamics, and the loss has many local minima.

    So a second start first fits the noise and the levels, under the matrices as they are.
    """
    objective = likelihood.objective([likelihood.data.searched])
    of_rest = objective._replace(free=objective.free & ~_roles(likelihood.unknowns, start)[0])
    eased = descend(of_rest, begin(of_rest, start), _ROUNDS_FOR_NOISE, label="The noise and the levels").point
    rough = Stage(likelihood, best_of("Searching", objective, [start, eased], finalists=2))
    return finished("Finishing", _in_own_units(rough))


def _in_own_units(stage: Stage) -> Stage:
    """A start may say nothing of a parameter's size. The larger of its estimate and its standard error does."""
    unknowns, vector = stage.unknowns, stage.vector
    information = diagonal(sampled_information(stage.likelihood, vector)[0].matrix.sum(0))
    # Information below rounding error must not set a unit, or a parameter without effect would seem to have some.
    errors = xp.where(information > 0, rsqrt(xp.maximum(information, eps(vector))), 1)
    sizes: Float[Array, " k"] = xp.where(
        xp.arange(len(vector)) < len(unknowns.units), xp.maximum(abs(vector), errors), 1
    )
    unknowns = unknowns.replace(units=unknowns.parameters(sizes))
    optimum = stage.optimum._replace(point=unknowns.factored(vector / sizes))
    return Stage(stage.likelihood.replace(unknowns=unknowns), optimum)


def for_simulation(predictor: Stage) -> tuple[Stage, Stage]:
    """Fit the parameters of the mean so that they run freely best, and then the others so that they predict best."""
    unknowns, point = predictor.unknowns, predictor.optimum.point
    of_mean = xp.logical_or(*_roles(unknowns, point))
    running = unknowns.replace(moving=of_mean | ~unknowns.moving, in_free_run=xp.array(True))
    free_run = finished("Free run", predictor.with_unknowns(running))
    of_noise = unknowns.replace(moving=unknowns.moving & ~of_mean)
    return free_run, finished("The noise", free_run.with_unknowns(of_noise))
