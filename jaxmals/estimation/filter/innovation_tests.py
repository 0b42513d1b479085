"""The statistics behind the checks of a fit: of the inputs, and of the innovations. They see all the data."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import rsqrt
from jaxmals._core.backend import always, at_once, is_traced, scipy_module, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import least_damping
from jaxmals._core.least_squares import gram_conditioning
from jaxmals._core.linalg import deviations_and_correlation, diagonal, einsum, power_of_two, safe_divide
from jaxmals._core.loops import summed
from jaxmals._core.precision import stored_eps
from jaxmals.estimation.checks.residuals import not_white
from jaxmals.estimation.core.diagnostics import INPUT_LAGS, LongRegression
from jaxmals.estimation.core.filter_diagnostics import ErrorSizes
from jaxmals.estimation.core.lag_tests import LagSums, lag_sums
from jaxmals.estimation.core.scaling import Scaling
from jaxmals.estimation.core.significance import SIGNIFICANCE
from jaxmals.estimation.core.structure import Structure
from jaxmals.estimation.filter.black_box.options import Options
from jaxmals.estimation.filter.blocks import Blocks, rounding_variance, testable
from jaxmals.estimation.filter.stages import Stage
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Innovations, Row
from jaxmals.model.digits import HARMLESS_SHARE, VISIBLE_SHARE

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


def innovation_tests(stage: Stage, own_model: bool = False) -> dict[str, Any]:
    """The standardised innovations against earlier ones and against the inputs at other times, and their size."""
    likelihood, model = stage.likelihood, stage.likelihood.model(stage.vector)
    lags, variances, precisions, counts = summed(
        lambda block: _innovation_sums(likelihood.filtered(model, block).innovations, block), likelihood.data.everything
    )
    variances, floor = safe_divide(variances, counts), least_damping(variances)
    floored = diagonal(model.sensor_covariance) < _SENSOR_FLOORS * floor
    # The user's own model has the floor added to its sensors' noise. In a free covariance it is only a lower bound.
    overstated = floor * (floored | own_model)
    return {
        "at_rounding": floored & (variances < _INNOVATION_FLOORS * floor),
        "coarse": variances < _ROUNDING_ERRORS * rounding_variance(likelihood.data.searched),
        "few_digits": _distorted_by_rounding(likelihood.data.outputs, overstated, precisions, counts),
        **{name: sums.correlations for name, sums in lags.items()},
    }


def _distorted_by_rounding(
    outputs: Scaling, overstated: Float[Array, " p"], precisions: Float[Array, " p"], counts: Float[Array, " p"]
) -> Bool[Array, " p"]:
    """Mark the outputs whose innovations owe more of their variance to rounding than its error bars allow.

    The data have been rounded in proportion to their level, and the search has `overstated` the sensors' variance.
    `precisions` sums the innovations' inverse variances, on which a wide prior or a long gap has no hold.
    """
    spacing = stored_eps(counts) * power_of_two(abs(outputs.centre)) / outputs.scale
    # Rounding to steps of h has the variance h² / 12.
    added = overstated + spacing**2 / 12
    harmless = xp.maximum(HARMLESS_SHARE, 2 * rsqrt(xp.maximum(counts, 1) / 2))
    return (added * precisions > harmless * counts) & (12 * added > VISIBLE_SHARE**2) & ~outputs.constant


@at_once()
def _innovation_sums(found: Innovations, block: Row) -> tuple[dict[str, LagSums], Array, Array, Array]:
    tested = testable(block)
    lags = lag_sums(tested * found.errors * rsqrt(found.variances), tested, block.inputs, kalman.more_to_come(block))
    variances = xp.where(tested, found.variances, 0).sum((0, 2))
    precisions = xp.where(tested, safe_divide(1.0, found.variances), 0).sum((0, 2))
    return lags, variances, precisions, tested.sum((0, 2), dtype=variances.dtype)


def are_flawed(tests: dict[str, Any]) -> Bool[Array, ""]:
    """Whether `innovation_tests` have found a fault, or could not be made."""
    return not_white(tests["past_residuals"], tests["other_inputs"], feedback=True) | tests["at_rounding"].any()


def in_open_loop(tests: dict[str, Any]) -> Bool[Array, ""]:
    return xp.all(tests["other_inputs"].pvalues[INPUT_LAGS.index(-1)] > SIGNIFICANCE)


def error_sizes(stage: Stage) -> dict[str, ErrorSizes]:
    """Against what the model expects: in the rows that show its first state, and in the later ones."""
    first_rows, blocks = ceil_div(stage.unknowns.n, stage.unknowns.p), stage.likelihood.data.everything
    squares, counts = summed(lambda block: _size_sums(stage.filtered(block).innovations, block, first_rows), blocks)
    above = scipy_module("special").gammaincc(xp.maximum(counts, 1) / 2, squares / 2)
    ratios, pvalues = xp.where(counts > 0, safe_divide(squares, counts), 1), 2 * xp.minimum(above, 1 - above)
    return {name: ErrorSizes(ratios[k], pvalues[k]) for k, name in enumerate(("first_errors", "later_errors"))}


@at_once()
def _size_sums(found: Innovations, block: Row, first_rows: int) -> tuple[Float[Array, "2 p"], Float[Array, "2 p"]]:
    early = xp.cumsum(block.measured, axis=0) <= first_rows
    used = (xp.stack([early, ~early]) & testable(block)).astype(found.errors.dtype)
    return xp.sum(used * found.errors**2 / found.variances, (1, 3)), used.sum((1, 3))


def against_regression(predictor: Stage, found: Structure | None, options: Options | None = None) -> LongRegression:
    """Any dead time that the options left open has had its say already."""
    data = predictor.likelihood.data
    p, m, dtype = len(data.outputs.scale), len(data.inputs.scale), data.outputs.scale.dtype
    figures: Any = 0, np.ones(p), np.zeros(p), np.full(m, -1), np.zeros(m), np.zeros(m)
    if found is not None and not is_traced(predictor):
        with np.errstate(all="ignore"):
            ratio, score = found.against(np.asarray(_one_step_errors(predictor), float))
        delay = found.dead_times(np.zeros(m, bool) if options is None else np.array(options.direct, bool))
        delay = np.array(options.delay) if options is not None and "delay" in options.open else delay
        figures = found.lags, ratio, score, delay, found.direct, found.pure_feedback
    types: Any = np.int32, dtype, dtype, np.int32, bool, bool
    arrays: Any = map(np.asarray, figures, types)
    return LongRegression(*arrays)


@at_once(always)
def _one_step_errors(stage: Stage) -> Float[Array, "time p lanes"]:
    block = stage.likelihood.data.searched
    return xp.where(testable(block), stage.filtered(block).innovations.errors, xp.nan)
