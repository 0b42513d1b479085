"""The figures that say how far an estimate can be trusted."""

import dataclasses
from typing import Any, ClassVar, Literal

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import at_once, scipy_module, xp
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.linalg import diagonal
from jaxmals._core.records import Record, optional, static
from jaxmals.estimation.checks import table
from jaxmals.estimation.checks.differing_rollouts import BetweenRollouts
from jaxmals.estimation.checks.error_sizes import ErrorSizes
from jaxmals.estimation.checks.free_run import FreeRunCheck
from jaxmals.estimation.checks.graph import Graph
from jaxmals.estimation.checks.joint_noise import CrossTerms
from jaxmals.estimation.checks.multiplicative_noise import NoSearch
from jaxmals.estimation.checks.straying_means import Misfit, misfit_pvalue
from jaxmals.estimation.core.lag_tests import Correlations
from jaxmals.estimation.core.outliers import Outliers
from jaxmals.estimation.core.structure import LongRegression


class Figures(Record):
    """What the diagnostics of all estimates share. A check that measures its own figures keeps them under its name."""

    _: dataclasses.KW_ONLY
    mended: tuple[str, ...] = static(default=())
    _figures: dict[str, dict[str, Array]] = dataclasses.field(default_factory=dict)

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in super()._shown().items() if name != "mended" or self.mended}

    @at_once()
    def failures(self: Any) -> dict[str, Bool[Array, ""]]:
        """Each condition that makes `.ok` false, by name."""
        return table.failures(self)

    @at_once()
    def verdict(self) -> Bool[Array, ""]:
        """True if nothing failed."""
        return ~xp.stack(list(self.failures().values())).any(0)


class Diagnostics(Figures):
    """The figures behind the checks of an `Estimate`. Those that its method does not produce are None.

    Attributes:
        n_rollouts: the rollouts used.
        n_transitions: the transitions used.
        finite: whether all numbers stayed finite.
        dynamics: how well the data determine A and B.
        noise: how well they determine the noise.
        scale: the root mean square of each state and input.
        confounded: whether terms of the noise on A, on B, and of the additive noise are undetermined.
        constant_size: the inputs that change only their sign.
        coarse: the states whose level leaves too few digits for their noise, in the data or in the result.
        outliers: those found by `fit`, `fit_network` and `bootstrap_mals`.
        other_inputs: the residuals against the inputs at the lags −1, 1, …, 8.
        excitation: after `mals`, the energy of the means over that of the rollouts' spread, in the worst direction.
        misfit: after `mals`, the test of the means.
        constant: the channels that never vary.
        noiseless: the states without noise, which the tests leave out.
        n_dropped: the transitions lost to missing samples and dropped outliers.
        refinements: the passes of Fisher scoring that `fit` made.
        last_step: how far the last one moved the estimate, in standard errors.
        past_residuals: the residuals against their own past, at the lags 1 to 3.
        feedback: the inputs for which a correlation at lag −1 would mean feedback.
        multiplicative_statistic: that of the χ² test for multiplicative noise.
        multiplicative_dof: its degrees of freedom.
        known_scores: the z-score of each known entry of [A B]: NaN at the free ones, and 0 if the data cannot test it.
        graph: what `fit_network` found.
        cross_terms: the test for noise that hits A and B together. None without inputs.
        between_rollouts: the test of whether the rollouts differ. None for one rollout.
        delay: each input's dead time, or zero if none was looked for or found.
        mended: the names of the checks whose remedy the fit has taken, such as "correlated" or "dead_time".
    """

    kind: ClassVar[Literal["states"]] = "states"

    n_rollouts: Float[Array, ""]
    n_transitions: Float[Array, ""]
    finite: Bool[Array, ""]
    dynamics: Conditioning
    noise: Conditioning
    scale: Float[Array, " n+m"]
    confounded: Bool[Array, " 3"] | None = None
    constant_size: Bool[Array, " m"] | None = None
    coarse: Bool[Array, " n"] | None = None
    outliers: Outliers | None = None
    other_inputs: Correlations | None = None
    excitation: Float[Array, ""] | None = None
    misfit: Misfit | None = None
    constant: Bool[Array, " n+m"] | None = None
    noiseless: Bool[Array, " n"] | None = None
    n_dropped: Int[Array, ""] | None = None
    refinements: Int[Array, ""] | None = None
    last_step: Float[Array, ""] | None = None
    past_residuals: Correlations | None = None
    feedback: Bool[Array, " m"] | None = None
    multiplicative_statistic: Float[Array, ""] | None = None
    multiplicative_dof: Int[Array, ""] | None = None
    known_scores: Float[Array, "n n+m"] | None = None
    graph: Graph | None = None
    cross_terms: CrossTerms | None = None
    between_rollouts: BetweenRollouts | None = None
    delay: Int[Array, " m"] | None = None

    @property
    def autocorrelation(self) -> Float[Array, "lag n"] | None:
        """Of each state's residuals with its own past ones."""
        return None if self.past_residuals is None else diagonal(self.past_residuals.correlation)

    @property
    def autocorrelation_score(self) -> Float[Array, "lag n"] | None:
        """The same in standard errors."""
        return None if self.past_residuals is None else diagonal(self.past_residuals.score)

    @property
    @at_once()
    def whiteness_pvalue(self) -> Float[Array, ""] | None:
        """The chance of so large a correlation with any past residual if they are white. NaN if there is no noise."""
        if self.past_residuals is None:
            return None
        tested = xp.any(self.past_residuals.score != 0, axis=(-3, -2, -1))
        return xp.where(tested, self.past_residuals.pvalues.min((-3, -2, -1)), xp.nan)

    @property
    @at_once()
    def misfit_pvalue(self) -> Float[Array, ""] | None:
        """At most the chance that any state's means stray so far from the model. NaN if there is nothing to test."""
        return None if self.misfit is None else misfit_pvalue(self.misfit, self.n_rollouts)

    @property
    @at_once()
    def multiplicative_pvalue(self) -> Float[Array, ""] | None:
        """The chance that the residuals' size depends so much on (x, u) if all noise is additive."""
        statistic, dof = self.multiplicative_statistic, self.multiplicative_dof
        if statistic is None or dof is None:
            return None
        return xp.where(
            dof > 0,
            scipy_module("special").gammaincc(xp.maximum(dof, 1).astype(statistic.dtype) / 2, statistic / 2),
            xp.nan,
        )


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
        mended: the names of the checks whose remedy the fit has taken, such as "correlated" or "dead_time".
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

    kind: ClassVar[Literal["outputs"]] = "outputs"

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


class ModelDiagnostics(FilterDiagnostics):
    """The figures of an estimate of `fit_model`, which are those of `FilterDiagnostics`."""

    kind: ClassVar[Literal["model"]] = "model"

    first_errors: ErrorSizes
    later_errors: ErrorSizes
