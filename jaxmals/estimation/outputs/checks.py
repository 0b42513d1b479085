"""The statistics behind the checks of `fit_outputs`: of the inputs, and of the innovations. They see all the data."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.arrays import rsqrt
from jaxmals._core.backend import always, at_once, xp
from jaxmals._core.descent import least_damping
from jaxmals._core.least_squares import gram_conditioning
from jaxmals._core.linalg import deviations_and_correlation, diagonal, einsum, safe_divide
from jaxmals._core.loops import summed
from jaxmals.estimation.inference.lag_tests import LagSums, lag_sums
from jaxmals.estimation.inference.structure import Structure
from jaxmals.estimation.outputs.blocks import Blocks, rounding_variance, testable
from jaxmals.estimation.outputs.options import Options
from jaxmals.estimation.outputs.stages import Stage
from jaxmals.estimation.results.diagnostics import LongRegression
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Innovations, Row

# The floor under a sensor's variance does harm if it makes up half of that, and a twentieth of the innovations'.
_SENSOR_FLOORS, _INNOVATION_FLOORS = 2, 20
# A sensor's steps are coarse if its rounding error makes up half of the innovations' variance.
_ROUNDING_ERRORS = 2


def input_conditioning(data: Blocks, n: int) -> dict[str, Any]:
    """Of the inputs, and of n + 1 of them in a row, which must vary independently to show n states by themselves."""
    grams = summed(lambda block: _input_grams(block, n), data.everything)
    return {name: gram_conditioning(deviations_and_correlation(gram)[1]) for name, gram in grams.items()}


@at_once(static="n")
def _input_grams(block: Row, n: int) -> dict[str, Array]:
    driving, late = kalman.more_to_come(block)[:, None], xp.arange(len(block.inputs))[:, None, None] >= n
    lagged = [xp.roll(block.inputs, lag, axis=0) for lag in range(n + 1)]
    windows = xp.concatenate([xp.ones_like(block.outputs[:, :1]), *lagged], axis=1)
    return {
        "inputs": einsum("til,tjl->ij", block.inputs * driving, block.inputs),
        "lagged_inputs": einsum("til,tjl->ij", windows * (driving & late), windows),
    }


def innovation_tests(stage: Stage) -> dict[str, Any]:
    """The standardised innovations against earlier ones and against the inputs at other times, and their size."""
    likelihood, model = stage.likelihood, stage.likelihood.model(stage.vector)
    lags, variances, counts = summed(
        lambda block: _innovation_sums(likelihood.filtered(model, block).innovations, block), likelihood.data.everything
    )
    floor = least_damping(variances)
    floored = diagonal(model.sensor_covariance) < _SENSOR_FLOORS * floor
    at_rounding = floored & (safe_divide(variances, counts) < _INNOVATION_FLOORS * floor)
    coarse = safe_divide(variances, counts) < _ROUNDING_ERRORS * rounding_variance(likelihood.data.searched)
    return {"at_rounding": at_rounding, "coarse": coarse} | {name: sums.correlations for name, sums in lags.items()}


@at_once()
def _innovation_sums(found: Innovations, block: Row) -> tuple[dict[str, LagSums], Array, Array]:
    tested = testable(block)
    lags = lag_sums(tested * found.errors * rsqrt(found.variances), tested, block.inputs, kalman.more_to_come(block))
    variances = xp.where(tested, found.variances, 0).sum((0, 2))
    return lags, variances, tested.sum((0, 2), dtype=variances.dtype)


def against_regression(predictor: Stage, found: Structure | None, options: Options) -> LongRegression:
    """Any dead time that was left open has had its say already."""
    data = predictor.likelihood.data
    p, m, dtype = len(data.outputs.scale), len(options.delay), data.outputs.scale.dtype
    figures: Any = 0, np.ones(p), np.zeros(p), np.full(m, -1), np.zeros(m), np.zeros(m)
    if found is not None:
        with np.errstate(all="ignore"):
            ratio, score = found.against(np.asarray(_one_step_errors(predictor), float))
        delay = options.delay if "delay" in options.open else found.dead_times(np.array(options.direct, bool))
        figures = found.lags, ratio, score, delay, found.direct, found.pure_feedback
    types: Any = np.int32, dtype, dtype, np.int32, bool, bool
    arrays: Any = map(np.asarray, figures, types)
    return LongRegression(*arrays)


@at_once(always)
def _one_step_errors(stage: Stage) -> Float[Array, "time p lanes"]:
    block = stage.likelihood.data.searched
    return xp.where(testable(block), stage.filtered(block).innovations.errors, xp.nan)
