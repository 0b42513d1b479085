"""The statistics behind the checks of a fit: of the inputs, and of the innovations. They see all the data."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import rsqrt
from jaxmals._core.backend import at_once, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import least_damping
from jaxmals._core.least_squares import Conditioning, gram_conditioning
from jaxmals._core.linalg import deviations_and_correlation, diagonal, einsum, power_of_two, safe_divide
from jaxmals._core.loops import summed
from jaxmals._core.precision import stored_eps
from jaxmals.estimation.checks.error_sizes import ErrorSizes
from jaxmals.estimation.checks.whiteness import not_white
from jaxmals.estimation.core.lag_tests import NEXT_INPUT, Correlations, LagSums, lag_sums
from jaxmals.estimation.core.scaling import Scaling
from jaxmals.estimation.core.significance import SIGNIFICANCE
from jaxmals.estimation.filter.blocks import Blocks, rounding_variance, testable
from jaxmals.estimation.filter.stages import Stage
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Innovations, Row
from jaxmals.model.digits import HARMLESS_SHARE, VISIBLE_SHARE

# The floor under a sensor's variance does harm if it makes up half of that, and a twentieth of the innovations'.
_SENSOR_FLOORS, _INNOVATION_FLOORS = 2, 20
# A sensor's steps are coarse if its rounding error makes up half of the innovations' variance.
_ROUNDING_ERRORS = 2


def input_conditioning(data: Blocks, n: int) -> tuple[Conditioning, Conditioning]:
    """Judge the inputs, and n + 1 of them in a row, which must vary independently to show n states by themselves."""
    grams = summed(lambda block: _input_grams(block, n), data.everything)
    single, lagged = (gram_conditioning(deviations_and_correlation(gram)[1]) for gram in grams)
    return single, lagged


@at_once(static="n")
def _input_grams(block: Row, n: int) -> tuple[Array, Array]:
    driving = kalman.more_to_come(block)[:, None]
    late = xp.arange(len(block.inputs))[:, None, None] >= n
    lagged = [xp.roll(block.inputs, lag, axis=0) for lag in range(n + 1)]
    windows = xp.concatenate([xp.ones_like(block.outputs[:, :1]), *lagged], axis=1)
    single = einsum("til,tjl->ij", block.inputs * driving, block.inputs)
    return single, einsum("til,tjl->ij", windows * (driving & late), windows)


class InnovationTests(NamedTuple):
    """The figures that say whether the innovations are white, and of the expected size."""

    past_residuals: Correlations
    other_inputs: Correlations
    first_errors: ErrorSizes
    later_errors: ErrorSizes
    at_rounding: Bool[Array, " p"]
    coarse: Bool[Array, " p"]
    few_digits: Bool[Array, " p"]
    kurtosis: Float[Array, ""]

    @property
    def flawed(self) -> Bool[Array, ""]:
        """Whether they have found a fault, or could not be made."""
        return not_white(self.past_residuals, self.other_inputs, feedback=True) | self.at_rounding.any()

    @property
    def open_loop(self) -> Bool[Array, ""]:
        """Whether no input seems to follow the innovations of its row."""
        return xp.all(self.other_inputs.pvalues[NEXT_INPUT] > SIGNIFICANCE)


class _Sums(NamedTuple):
    """Sums over the tested innovations. `squares` and `counts` have a row for each trial's first ones, and one more."""

    lags: dict[str, LagSums]
    variances: Float[Array, " p"]
    precisions: Float[Array, " p"]
    squares: Float[Array, "2 p"]
    counts: Float[Array, "2 p"]
    fourth_powers: Float[Array, " p"]


def innovation_tests(stage: Stage) -> InnovationTests:
    """Hold the standardised innovations against earlier ones, the inputs at other times, and their expected size."""
    data, model = stage.likelihood.data, stage.model
    # So many rows show the first state.
    first_rows = ceil_div(len(model.A), len(model.C))
    sums = summed(lambda block: _sums(stage.filtered(block).innovations, block, first_rows), data.everything)
    counts = sums.counts.sum(0)
    variances, floor = safe_divide(sums.variances, counts), least_damping(counts)
    floored = diagonal(model.sensor_covariance) < _SENSOR_FLOORS * floor
    overstated = floor * (floored | stage.unknowns.floor_is_added)
    return InnovationTests(
        past_residuals=sums.lags["past_residuals"].correlations,
        other_inputs=sums.lags["other_inputs"].correlations,
        first_errors=ErrorSizes.of(sums.squares[0], sums.counts[0]),
        later_errors=ErrorSizes.of(sums.squares[1], sums.counts[1]),
        at_rounding=floored & (variances < _INNOVATION_FLOORS * floor),
        coarse=variances < _ROUNDING_ERRORS * rounding_variance(data.searched),
        few_digits=_distorted_by_rounding(data.outputs, overstated, sums.precisions, counts),
        kurtosis=safe_divide(sums.fourth_powers * sums.counts[1], sums.squares[1] ** 2).max(),
    )


@at_once(static="first_rows")
def _sums(innovations: Innovations, block: Row, first_rows: int) -> _Sums:
    tested = testable(block)
    surprises = tested * innovations.errors * rsqrt(innovations.variances)
    early = xp.cumsum(block.measured, axis=0) <= first_rows
    parts = (xp.stack([early, ~early]) & tested).astype(surprises.dtype)
    return _Sums(
        lags=lag_sums(surprises, tested, block.inputs, kalman.more_to_come(block)),
        variances=xp.where(tested, innovations.variances, 0).sum((0, 2)),
        precisions=xp.where(tested, safe_divide(1.0, innovations.variances), 0).sum((0, 2)),
        squares=xp.sum(parts * surprises**2, (1, 3)),
        counts=parts.sum((1, 3)),
        fourth_powers=xp.sum(parts[1] * surprises**4, (0, 2)),
    )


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
