"""The figures that say how far an estimate can be trusted, and the limits that they are held to."""

import jax.numpy as jnp
from jax.scipy.special import betainc, erfc, gammaincc
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.compiling import jit_light
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.linalg import diagonal
from jaxmals._core.records import Record, static

# MALS sees the plant only through the means. Where their energy is no more than a few times their own
# sampling noise, the experiment is weak. Where it is also this small a part of the rollouts' spread, there
# were rollouts enough to tell that the inputs do not reach that direction at all.
LEAST_SIGNAL_TO_NOISE = 3.0
LEAST_EXCITATION = 4e-5

# Noise this far below a state's variation is what a log file's six digits leave of a state that has none.
NEGLIGIBLE_NOISE = 3e-5

# A last refinement of more standard errors than this has not settled. The first few make large steps by right; after
# those it deserves a caution, and after enough to have converged it is a failure.
SETTLED_STEP, FIRST_REFINEMENTS, ENOUGH_REFINEMENTS = 1, 2, 10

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


class Correlations(Record):
    """Of each state's residuals with some signals at some lags, once the model's regressors are accounted for.

    `score` is standard normal if the model holds, and zero where there is nothing to test. `bias` is the shift of
    [A B] that the correlation implies, in standard errors, where that is known.
    """

    correlation: Float[Array, "lag n signal"]
    score: Float[Array, "lag n signal"]
    bias: Float[Array, "lag n signal"] | None

    @property
    @jit_light()
    def pvalues(self) -> Float[Array, "lag n signal"]:
        """The chance of each score, corrected for the number of tests (Bonferroni)."""
        tests = jnp.maximum(jnp.sum(self.score != 0, axis=(-3, -2, -1), keepdims=True), 1)
        return jnp.minimum(tests * erfc(jnp.abs(self.score) / 2**0.5), 1)


class Misfit(Record):
    """By state, the energy of the means' residuals over what sampling explains, and how many steps count towards it.

    `least_ratio` allows for any amount of sensor noise. `spike` is a step whose variance shows an outlier, or −1.
    """

    ratio: Float[Array, " n"]
    least_ratio: Float[Array, " n"]
    dof: Float[Array, " n"]
    spike: Int[Array, " n"]


class Graph(Record):
    """What `fit_network` found. The edge (i, j) is the entry A[i, j], by which node j acts on node i.

    `evidence` is the logarithm of the odds on each edge, present or not. An absent edge whose weight is `detectable`
    would have been found 19 times in 20. `shared_noise` has the significant correlations between residuals that the
    model lacks. `asymmetry_pvalue` tests whether the two ways of the edges have one weight.
    """

    edges: Int[Array, "edge 2"]
    evidence: Float[Array, "n n"]
    detectable: Float[Array, "n n"]
    shared_noise: Float[Array, "n n"]
    asymmetry_pvalue: Float[Array, ""] | None
    symmetric: bool = static()
    count_given: bool = static()


class Diagnostics(Record):
    """Figures about an estimate. Those that its method does not produce are None; docs/api.md explains each."""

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

    @property
    def autocorrelation(self) -> Float[Array, "lag n"] | None:
        """Of each state's residuals with its own past ones."""
        return None if self.past_residuals is None else diagonal(self.past_residuals.correlation)

    @property
    def autocorrelation_score(self) -> Float[Array, "lag n"] | None:
        """The same in standard errors."""
        return None if self.past_residuals is None else diagonal(self.past_residuals.score)

    @property
    @jit_light()
    def whiteness_pvalue(self) -> Float[Array, ""] | None:
        """The chance of so large a correlation with any past residual if they are white. NaN if there is no noise."""
        if self.past_residuals is None:
            return None
        tested = jnp.any(self.past_residuals.score != 0, axis=(-3, -2, -1))
        return jnp.where(tested, self.past_residuals.pvalues.min((-3, -2, -1)), jnp.nan)

    @property
    @jit_light()
    def misfit_pvalue(self) -> Float[Array, ""] | None:
        """At most the chance that any state's means stray so far from the model. NaN if there is nothing to test."""
        if self.misfit is None:
            return None
        # An F test, as the spread comes from the same rollouts. Beyond a thousand of them it is as good as known.
        others = jnp.clip(jnp.asarray(self.n_rollouts)[..., None] - 1, 1, 1000)
        half = jnp.maximum(self.misfit.dof, 1) / 2
        tails = betainc(half * others, half, others / (others + self.misfit.ratio))
        return jnp.where(jnp.any(self.misfit.dof > 0, -1), jnp.minimum(tails.shape[-1] * tails.min(-1), 1), jnp.nan)

    @property
    @jit_light()
    def multiplicative_pvalue(self) -> Float[Array, ""] | None:
        """The chance that the residuals' size depends so much on (x, u) if all noise is additive."""
        statistic, dof = self.multiplicative_statistic, self.multiplicative_dof
        if statistic is None or dof is None:
            return None
        return jnp.where(dof > 0, gammaincc(jnp.maximum(dof, 1) / 2, statistic / 2), jnp.nan)

    @jit_light()
    def failures(self) -> dict[str, Bool[Array, ""]]:
        """Each condition that makes `.ok` false, by name."""
        found = {
            "not_finite": ~self.finite,
            "dynamics_rank": self.dynamics.dependent.any(-1),
            "noise_rank": self.noise.dependent.any(-1),
        }
        if self.excitation is not None:
            resolved = jnp.minimum(self.n_rollouts, jnp.finfo(self.excitation.dtype).eps ** -1.5)
            limit = jnp.minimum(LEAST_EXCITATION, LEAST_SIGNAL_TO_NOISE / resolved)
            found["unexcited"] = self.excitation < limit
        if self.refinements is not None and self.last_step is not None:
            # Every iterate is a consistent estimate, so stopping early on request is no failure.
            found["not_converged"] = (self.refinements >= ENOUGH_REFINEMENTS) & (self.last_step > SETTLED_STEP)
            found["too_few"] = self.n_transitions <= self.dynamics.rank + 1
        return found

    @jit_light()
    def verdict(self) -> Bool[Array, ""]:
        """True if nothing failed."""
        return ~jnp.stack(list(self.failures().values())).any(0)
