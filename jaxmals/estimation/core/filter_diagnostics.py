"""The figures that say how far a fit through the filter can be trusted."""

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import at_once
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.records import Record, optional
from jaxmals.estimation.core.diagnostics import (
    SETTLED_STEP,
    BetweenRollouts,
    Correlations,
    CrossTerms,
    Figures,
    LongRegression,
    Outliers,
)

# Up to this ratio of their errors in a free run, two models run equally well. From the second on, one runs much worse.
HARMLESS_RATIO, MUCH_WORSE = 1.02, 1.1


class ErrorSizes(Record):
    """The mean square of each output's innovations as a `ratio` to what the model expects, and its `pvalue`."""

    ratio: Float[Array, " p"]
    pvalue: Float[Array, " p"]


class FreeRunCheck(Record):
    """The dynamics that fit the free run best, against the one-step model's.

    They may have a mode that `grows` faster. On rows that neither was fitted to, they have `ratio` times its error.
    """

    grows: Bool[Array, ""]
    ratio: Float[Array, ""]

    @property
    def passed(self) -> Bool[Array, ""]:
        """If not, the estimate has the one-step model's dynamics."""
        return ~self.grows & (self.ratio < MUCH_WORSE)


class NoSearch(Record):
    """Why multiplicative noise was not searched for. If it was, both are zero.

    A score test may have `ruled_out` that it pays its price, or the model would have had `too_many_unknowns`, which is
    then their number.
    """

    ruled_out: Bool[Array, ""]
    too_many_unknowns: Int[Array, ""]


class FilterDiagnostics(Figures):
    """The figures that the estimates of `fit_outputs` and `fit_model` share. A test that was not made is None.

    Attributes:
        n_rollouts: the rollouts used.
        n_samples: the samples used.
        n_unknowns: the unknowns; for `fit_outputs`, those under constant noise.
        finite: whether all numbers stayed finite.
        settled: whether the search came to rest.
        steps: the steps that it took.
        last_step: the step still to go, in standard errors.
        at_rounding: the sensors whose noise is below the least that the search resolves.
        undetermined: whether a standard error is infinite.
        bias_removed: the filter's bias, in standard errors.
        bias_remains: whether it could not be removed.
        outliers: the samples that would decide the fit by themselves.
        past_residuals: the innovations against their own past, at the lags 1 to 3.
        other_inputs: the innovations against the inputs at the lags −1, 1, …, 8.
        cross_terms: the test for noise that hits A and B together.
        between_rollouts: the test of whether the rollouts differ.
        noisy_gains: the sensors whose gain seems to vary.
        coarse: the sensors whose steps are larger than their noise.
        regression: the comparison with a long regression.
        few_digits: the sensors whose noise is lost to the rounding of the data, of the arithmetic or of the result.
        constant: the channels that never vary.
        inputs: the conditioning of the inputs.
        lagged_inputs: that of n + 1 inputs in a row.
        first_errors: the size of the errors in the rows that show the first state.
        later_errors: the same in all later rows.
    """

    n_rollouts: Float[Array, ""]
    n_samples: Float[Array, ""]
    n_unknowns: Int[Array, ""]
    finite: Bool[Array, ""]
    settled: Bool[Array, ""]
    steps: Int[Array, ""]
    last_step: Float[Array, ""]
    at_rounding: Bool[Array, " p"]
    undetermined: Bool[Array, ""]
    bias_removed: Float[Array, ""]
    bias_remains: Bool[Array, ""]
    outliers: Outliers
    past_residuals: Correlations
    other_inputs: Correlations
    constant: Bool[Array, " p+m"] | None
    inputs: Conditioning | None
    lagged_inputs: Conditioning | None
    first_errors: ErrorSizes | None
    later_errors: ErrorSizes | None
    cross_terms: CrossTerms | None = optional()
    between_rollouts: BetweenRollouts | None = optional()
    noisy_gains: Bool[Array, " p"] | None = optional()
    coarse: Bool[Array, " p"] | None = optional()
    regression: LongRegression | None = optional()
    few_digits: Bool[Array, " p"] | None = optional()

    @at_once()
    def failures(self) -> dict[str, Bool[Array, ""]]:
        """Each condition that makes `.ok` false, by name."""
        outputs = self.past_residuals.score.shape[-1]
        found = {
            "not_finite": ~self.finite,
            "too_few": self.n_samples * outputs <= self.n_unknowns,
            "undetermined": self.undetermined,
            "not_converged": ~(self.settled & (self.last_step <= SETTLED_STEP)),
        }
        if self.cross_terms is not None:
            found["correlated"] = self.cross_terms.found & self.cross_terms.alone
        if self.few_digits is not None:
            found["few_digits"] = self.few_digits.any(-1)
        return found


class OutputDiagnostics(FilterDiagnostics):
    """What an estimate of `fit_outputs` has beside the figures of `FilterDiagnostics`.

    Attributes:
        multiplicative: whether multiplicative noise was kept.
        multiplicative_gain: the log-likelihood that it gains, or the score test's forecast if there was no search.
        multiplicative_price: what it must gain to be kept.
        multiplicative_harm: the factor by which it raises the error of a free run.
        multiplicative_explodes: whether it makes the variance of a stable hidden state grow twentyfold within a trial.
        lean_noise: whether the entries of A and B were taken as independent, to save unknowns.
        no_search: why there was no search for multiplicative noise, if that was left to the data.
        order_scores: with `n_states="auto"`, Schwarz's criterion from order 1 on, less its least value.
        free_run: with `focus="simulation"`, the check of those dynamics.
    """

    constant: Bool[Array, " p+m"]
    inputs: Conditioning
    lagged_inputs: Conditioning
    multiplicative: Bool[Array, ""]
    multiplicative_gain: Float[Array, ""] | None
    multiplicative_price: Float[Array, ""] | None
    multiplicative_explodes: Bool[Array, ""]
    order_scores: Float[Array, " order"] | None
    free_run: FreeRunCheck | None = None
    multiplicative_harm: Float[Array, ""] | None = None
    lean_noise: Bool[Array, ""] | None = None
    no_search: NoSearch | None = None

    @at_once()
    def failures(self) -> dict[str, Bool[Array, ""]]:
        """Each condition that makes `.ok` false, by name."""
        of_signals = {"constant": self.constant.any(-1), "dependent_inputs": self.inputs.dependent.any(-1)}
        return super().failures() | of_signals


class ModelDiagnostics(FilterDiagnostics):
    """The figures of an estimate of `fit_model`, which are those of `FilterDiagnostics`."""

    first_errors: ErrorSizes
    later_errors: ErrorSizes
