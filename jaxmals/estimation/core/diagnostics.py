"""The figures that say how far an estimate can be trusted, and the limits that they are held to."""

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import at_once, scipy_module, xp
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.linalg import diagonal
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import Record, static
from jaxmals.estimation.core.significance import chance

# MALS sees the plant only through the means. Where their energy is no more than a few times their own
# sampling noise, the experiment is weak. Where it is also this small a part of the rollouts' spread, there
# were rollouts enough to tell that the inputs do not reach that direction at all.
LEAST_SIGNAL_TO_NOISE = 3.0
LEAST_EXCITATION = 4e-5

# Noise this far below a state's variation is what a log file's six digits leave of a state that has none.
NEGLIGIBLE_NOISE = 3e-5

# A last step of more standard errors than this has not settled. After enough refinements, that is a failure.
SETTLED_STEP, _ENOUGH_REFINEMENTS = 1, 10

# The tests of MALS look at this many steps from the start, which keeps them cheap beside a very long horizon.
MOST_TESTED_STEPS = 1024
# From this many rollouts on, their spread is as good as known.
_AMPLE_ROLLOUTS = 1000

# The lags at which residuals are compared with earlier ones, and with the inputs. Lag −1 is the next input.
RESIDUAL_LAGS = (1, 2, 3)
INPUT_LAGS = (-1, 1, 2, 3, 4, 5, 6, 7, 8)


class Outliers(Record):
    """The samples that would decide a fit by themselves, and whether they were `dropped`.

    The worst hundred have a row of `places`, (rollout, step, channel) with the inputs counted after the states, and
    an entry of `values`. Rows beyond `count` hold −1.
    """

    count: Int[Array, ""]
    places: Int[Array, "100 3"]
    values: Float[Array, " 100"]
    dropped: Bool[Array, ""]

    @property
    @at_once()
    def kept(self) -> Bool[Array, ""]:
        """Whether any are in the fit."""
        return (self.count > 0) & xp.logical_not(self.dropped)


class Correlations(Record):
    """The `correlation` of each state's residuals with some signals at some lags, beyond the model's regressors.

    `score` is standard normal if the model holds, and zero where there is nothing to test. `bias` is the shift of
    [A B] that the correlation implies, in standard errors, where that is known.
    """

    correlation: Float[Array, "lag n signal"]
    score: Float[Array, "lag n signal"]
    bias: Float[Array, "lag n signal"] | None

    @property
    @at_once()
    def pvalues(self) -> Float[Array, "lag n signal"]:
        """The chance of each score, corrected for the number of tests (Bonferroni)."""
        tests = xp.sum(self.score != 0, axis=(-3, -2, -1), keepdims=True, dtype=self.score.dtype)
        return chance(xp.abs(self.score), tests)


class Misfit(Record):
    """By state, the energy of the means' residuals over what sampling explains, and how many steps count towards it.

    `least_ratio` allows for any amount of sensor noise. `spike` is a step whose variance shows an outlier, or −1.
    `input_shares` is the share of each input's effect that it would have at each of the other lags.
    """

    ratio: Float[Array, " n"]
    least_ratio: Float[Array, " n"]
    dof: Float[Array, " n"]
    spike: Int[Array, " n"]
    input_shares: Float[Array, "lag m"] | None = None


class CrossTerms(Record):
    """The test for noise that hits A and B together: the `correlation` of Āx with B̄u, and its `pvalue`.

    It is `found` if it is significant, matters, and the model lacks it. It is `alone` if the residuals are
    otherwise sound, and not `curved` by nonlinearity. Under pure feedback its terms are not `separable`.
    """

    correlation: Float[Array, ""]
    pvalue: Float[Array, ""]
    separable: Bool[Array, ""]
    found: Bool[Array, ""]
    curved: Bool[Array, ""]
    alone: Bool[Array, ""]


class BetweenRollouts(Record):
    """The test of whether the `count` rollouts `differ`. Their spread has `ratio` times the variance that chance gives.

    It is largest at the `place` (state, regressor), and `pvalue` is the chance of that. The regressors are the states,
    the inputs and a constant.
    """

    ratio: Float[Array, ""]
    pvalue: Float[Array, ""]
    place: Int[Array, " 2"]
    count: Float[Array, ""]
    differ: Bool[Array, ""]


class LongRegression(Record):
    """What a regression on up to `lags` past samples of each channel says. If `lags` is zero, none could be made.

    The model's one-step error is `ratio` times the regression's, with a `score` that is standard normal if they are
    alike. Each input has its `delay`, or −1 if it shows no effect. One that is `direct` acts on the outputs of its own
    row, and one that is `pure_feedback` follows from the outputs.
    """

    lags: Int[Array, ""]
    ratio: Float[Array, " p"]
    score: Float[Array, " p"]
    delay: Int[Array, " m"]
    direct: Bool[Array, " m"]
    pure_feedback: Bool[Array, " m"]


class Graph(Record):
    """What `fit_network` found. The edge (i, j) is the entry A[i, j], by which node j acts on node i.

    `evidence` is the logarithm of the odds on each edge, present or not. An absent edge whose weight is `detectable`
    would have been found 19 times in 20. `shared_noise` has the significant correlations between residuals that the
    model lacks. `asymmetry_pvalue` tests whether the two ways of the edges have one weight, and `common_pvalue`
    whether the nodes follow the past of what they have in common.
    """

    edges: Int[Array, "edge 2"]
    evidence: Float[Array, "n n"]
    detectable: Float[Array, "n n"]
    shared_noise: Float[Array, "n n"]
    asymmetry_pvalue: Float[Array, ""] | None
    symmetric: bool = static()
    count_given: bool = static()
    common_pvalue: Float[Array, ""] | None = None


class Figures(Record):
    """The diagnostics of any estimate, which can name the conditions that fail."""

    def failures(self) -> dict[str, Bool[Array, ""]]:
        raise NotImplementedError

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
    """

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
        if self.misfit is None:
            return None
        # An F test, as the spread comes from the same rollouts.
        others = xp.clip(xp.asarray(self.n_rollouts)[..., None] - 1, 1, _AMPLE_ROLLOUTS)
        half = xp.maximum(self.misfit.dof, 1) / 2
        tails = scipy_module("special").betainc(half * others, half, others / (others + self.misfit.ratio))
        return xp.where(xp.any(self.misfit.dof > 0, -1), xp.minimum(tails.shape[-1] * tails.min(-1), 1), xp.nan)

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

    @at_once()
    def failures(self) -> dict[str, Bool[Array, ""]]:
        """Each condition that makes `.ok` false, by name."""
        found = {
            "not_finite": ~self.finite,
            "dynamics_rank": self.dynamics.dependent.any(-1),
            "noise_rank": self.noise.dependent.any(-1),
        }
        if self.cross_terms is not None:
            found["correlated"] = self.cross_terms.found & self.cross_terms.alone
        if self.coarse is not None:
            found["few_digits"] = self.coarse.any(-1)
        if self.excitation is not None:
            resolved = xp.minimum(self.n_rollouts, stored_eps(self.excitation) ** -1.5)
            limit = xp.minimum(LEAST_EXCITATION, LEAST_SIGNAL_TO_NOISE / resolved)
            found["unexcited"] = self.excitation < limit
        if self.refinements is not None and self.last_step is not None:
            # Every iterate is a consistent estimate, so stopping early on request is no failure.
            found["not_converged"] = (self.refinements >= _ENOUGH_REFINEMENTS) & (self.last_step > SETTLED_STEP)
            found["too_few"] = self.n_transitions <= self.dynamics.rank + 1
        return found
