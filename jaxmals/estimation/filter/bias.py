"""Removing the filter's bias.

Under multiplicative noise the state is not Gaussian given the past, so the filter's score does not quite have mean
zero at the truth. That mean is found by simulating the fitted model under the recorded inputs, and subtracted.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import slopes, with_pull_back
from jaxmals._core.backend import xp
from jaxmals._core.descent import Matrix, Objective, Vector, begin, descend, remaining_step
from jaxmals._core.linalg import matmul, safe_sqrt
from jaxmals._core.loops import mapped, repeat_while, summed, when
from jaxmals._core.records import select
from jaxmals.estimation.filter import passes
from jaxmals.estimation.filter.blocks import Blocks
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Optimum, Stage
from jaxmals.filtering.kalman import FilterModel, Row

# The passes end once one moves the estimate by less than this many standard errors, in root mean square. If the last
# that is allowed still moves it by the second figure, they have failed.
_TOLERANCE, _LOST = 0.05, 0.5
# Each pass starts next to its optimum, and the passes converge as fast as the bias is small.
_MOST_PASSES, _MOST_ROUNDS = 6, 8
# The tilt may pay this many times what a quadratic loss would let it, and a nat for each unknown.
_BEYOND_FORETOLD = 4
# Copies of the experiment are simulated up to this many samples in all, and within these bounds.
_SIMULATED_SAMPLES, _LEAST_COPIES, _MOST_COPIES = 2**18, 4, 16


def n_copies(data: Blocks) -> int:
    """How often the experiment is simulated. The estimate's variance grows by the inverse of this."""
    return int(np.clip(_SIMULATED_SAMPLES // data.size, _LEAST_COPIES, _MOST_COPIES))


def simulated_gradients(likelihood: Likelihood, vector: Vector, truth: FilterModel, copies: int) -> Array:
    """Give the gradient for the unfactored vector on each copy of the experiment, with outputs from the `truth`."""
    (model, pull_back), blocks = with_pull_back(likelihood.model, vector), likelihood.data.everything
    numbered = list(zip(np.arange(len(blocks), dtype=np.uint32), blocks, strict=True))

    def of_copy(copy: Any) -> Vector:
        def of_block(item: tuple[Any, Row]) -> FilterModel:
            return likelihood.loss_and_gradient(model, passes.repeated(truth, item[1], item[0] * copies + copy))[1]

        return pull_back(summed(of_block, numbered))

    return mapped(of_copy, list(np.arange(copies, dtype=np.uint32)))


def expected_gradient(likelihood: Likelihood, point: Vector) -> Vector:
    """Average the gradient for the unfactored vector over data that the model itself produces."""
    vector = likelihood.unknowns.unfactored(point)
    return simulated_gradients(likelihood, vector, likelihood.unknowns.model(vector), n_copies(likelihood.data)).mean(0)


class _Correction(NamedTuple):
    optimum: Optimum
    moved: Float[Array, ""]
    removed: Float[Array, ""]
    passes: Int[Array, ""]


def removed_if(applies: Bool[Array, ""], stage: Stage) -> tuple[Stage, Float[Array, ""]]:
    """Remove the stage's bias, and give its size in standard errors. Where the bias stays, that size is NaN."""
    as_it_is = stage.optimum, xp.full_like(stage.optimum.loss, xp.nan)
    optimum, removed = when(applies, lambda: _without_bias(*stage), lambda: as_it_is)
    return stage._replace(optimum=optimum), removed


def _tilted(likelihood: Likelihood, tilt: Vector, optimum: Vector, curvature: Matrix) -> Objective:
    """Pose the loss less the `tilt`, which is infinite beyond the neighbourhood of the plain loss's `optimum`.

    The loss grows only with the logarithm of a variance, so a tilt along one would pay without bound far out. Near the
    optimum it pays what the `curvature` there foretells.
    """
    objective, unfactored = likelihood.objective(likelihood.data.everything, tilt), likelihood.unknowns.unfactored
    foretold = remaining_step(matmul(slopes(unfactored, optimum), tilt), curvature, objective.free) ** 2
    most = (1 + _BEYOND_FORETOLD * foretold) * objective.free.sum(dtype=tilt.dtype)

    def loss_and_gradient(point: Vector) -> tuple[Array, Vector]:
        loss, gradient = objective.loss_and_gradient(point)
        return xp.where(matmul(tilt, unfactored(point) - unfactored(optimum)) > most, xp.inf, loss), gradient

    return objective._replace(loss_and_gradient=loss_and_gradient)


def _without_bias(likelihood: Likelihood, biased: Optimum) -> tuple[Optimum, Float[Array, ""]]:
    """Find the point whose gradient is what the model expects. One that overflows in open loop has none nearby."""

    curvature = likelihood.objective(likelihood.data.everything).curvature(biased.point)

    def one_pass(last: _Correction) -> _Correction:
        start = last.optimum.point
        objective = _tilted(likelihood, expected_gradient(likelihood, start), biased.point, curvature)
        descent = descend(objective, begin(objective, start), _MOST_ROUNDS, label="Removing the bias")

        def distance(step: Vector) -> Array:
            return xp.where(xp.isfinite(descent.loss), safe_sqrt(matmul(step, descent.hessian, step)), xp.nan)

        moved = distance(descent.point - start) / xp.sqrt(objective.free.sum(dtype=start.dtype))
        found = Optimum.of(descent, objective)._replace(loss=biased.loss, steps=last.optimum.steps + descent.steps)
        return _Correction(found, moved, distance(descent.point - biased.point), last.passes + 1)

    first = _Correction(biased, xp.full_like(biased.loss, xp.inf), xp.zeros_like(biased.loss), xp.int32(0))
    last = repeat_while(lambda last: (last.moved > _TOLERANCE) & (last.passes < _MOST_PASSES), one_pass, first)
    found = last.optimum.settled & (last.moved < _LOST)
    return select(found, last.optimum, biased), xp.where(found, last.removed, xp.nan)
