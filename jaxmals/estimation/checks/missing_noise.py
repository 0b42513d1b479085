"""The check that the user's own model lacks no multiplicative noise that the data have.

If it lacks none, nothing predicts the size of its standardised errors. So their squares are regressed on all terms of
degree two or less in the state and the input before them.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmals._core import batched
from jaxmals._core.arrays import collapse, rsqrt
from jaxmals._core.backend import xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.devices import ALONE
from jaxmals._core.linalg import safe_divide, safe_sqrt
from jaxmals._core.loops import in_turn
from jaxmals.estimation.checks.check import Case, Check, Evidence, ModelDiagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, listed, unchecked
from jaxmals.estimation.checks.input_timing import mistimed_structure
from jaxmals.estimation.checks.whiteness import not_white
from jaxmals.estimation.core.quadratic_terms import (
    MOST_CHANNELS,
    MOST_LAGS,
    affordable_samples,
    inner_products,
    term_scores,
    unexplained,
    whitened,
)
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance
from jaxmals.estimation.core.subsamples import evenly_chosen
from jaxmals.filtering.kalman import outputs_of

# Noise matters to a controller if it is more than a twentieth of the variance of the steps that the model predicts,
# and a tenth of that of its errors. Slight nonlinearity stays below the second.
_SHARE_OF_STEPS, _SHARE_OF_ERRORS = 0.05, 0.1


def _explained(
    channels: Float[Array, "k batch"], errors: Float[Array, "p batch"], tested: Float[Array, "p batch"]
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Give the chance of each output's largest score, and the share of its variance by which the terms move that."""
    root = tested.max(0)
    regressors = xp.vstack([whitened(channels, root, ALONE), root])
    count = xp.maximum(root.sum(), 1)
    # A wrong mean also gives errors that grow with the signals, but these keep their sign.
    squares = tested * unexplained(errors, regressors, inner_products(regressors, regressors, ALONE), ALONE) ** 2
    surprises = safe_divide(squares * tested.sum(1, keepdims=True), squares.sum(1, keepdims=True)) - tested
    terms = batched.packed_square(regressors)
    # Bounded terms keep the few largest steps from deciding the test.
    bounded = terms[:-1] / (1 + xp.mean(regressors**2, axis=0))
    scores, n_terms = term_scores(surprises, (bounded - bounded.sum(1, keepdims=True) / count) * root, bounded, ALONE)
    left = xp.sum(unexplained(surprises, terms, inner_products(terms, terms, ALONE), ALONE) ** 2, axis=1)
    # Each term explains one sample's share by chance.
    explained = xp.sum(surprises**2, axis=1) - left * safe_divide(count, count - n_terms)
    return chance(scores.max(1), n_terms * len(squares)), safe_sqrt(xp.maximum(explained, 0) * count) / xp.maximum(
        tested.sum(1), 1
    )


class MissingNoise(Check[ModelDiagnostics]):
    name = "missing_noise"
    kinds = ("model",)

    class Figures(NamedTuple):
        """By how large a `share` each output's variance follows the signals, with the `pvalue` of that.

        `steps` is the variance of the steps that the model predicts, as a multiple of that of its errors.
        """

        pvalue: Float[Array, " p"]
        share: Float[Array, " p"]
        steps: Float[Array, " p"]

    def measure(self, d: ModelDiagnostics, evidence: Evidence) -> Figures | None:
        assert evidence.run is not None
        model, block, states, errors, variances, tested = evidence.run()
        (n, m), p = model.B.shape, len(model.C)
        filtered = outputs_of(model, states, block)
        channels = xp.concatenate([states if n + m <= MOST_CHANNELS else filtered, block.inputs], axis=1)
        if channels.shape[1] > MOST_CHANNELS:
            return None
        # The first rows only show the first state.
        usable = tested.any(1) & (xp.cumsum(block.measured.any(1), axis=0) > ceil_div(n, p))
        chosen, filled = evenly_chosen(usable.ravel(), affordable_samples(channels.shape[1], 0))

        def sample(series: Float[Array, "time k lanes"]) -> Float[Array, "k batch"]:
            return xp.where(filled, collapse(series.swapaxes(0, 1), 1)[:, chosen], 0)

        standardised = sample(errors * rsqrt(variances)), sample(tested.astype(errors.dtype))

        def at_lag(lag: Array) -> tuple[Array, Array]:
            return _explained(sample(xp.roll(channels, lag, axis=0)), *standardised)

        pvalues, shares = in_turn(at_lag, 1 + xp.arange(min(ceil_div(n, p), MOST_LAGS)))
        predicted_steps = xp.where(tested, block.outputs - errors - xp.roll(filtered, 1, axis=0), 0)
        return self.Figures(
            pvalue=xp.minimum(pvalues.min(0) * len(pvalues), 1),
            share=shares.max(0),
            steps=safe_divide(sample(predicted_steps**2).sum(1), sample(errors**2).sum(1)),
        )

    def _lacking(self, d: ModelDiagnostics) -> Bool[Array, "*batch p"]:
        figures = self.figures(d)
        # Errors that are mostly rounding vanish while the signal rests, whatever the plant's noise.
        rounded = d.at_rounding if d.coarse is None else d.at_rounding | d.coarse
        return (figures.pvalue < SIGNIFICANCE) & (figures.share > _SHARE_OF_ERRORS) & ~rounded

    def fails(self, d: ModelDiagnostics) -> Verdict | None:
        if (figures := self.figures(d)) is None:
            return None
        return (self._lacking(d) & (figures.share > _SHARE_OF_ERRORS + _SHARE_OF_STEPS * figures.steps)).any(-1)

    def findings(self, d: ModelDiagnostics, case: Case) -> list[Finding]:
        if (figures := self.figures(d)) is None:
            return unchecked("whether the data have multiplicative noise that the model lacks.")
        # A sensor whose gain varies has the same effect, and so has a dead time. Both are told already.
        told = mistimed_structure(d, case) or (d.noisy_gains is not None and d.noisy_gains.any())
        if told or not (lacking := self._lacking(d)).any():
            return []
        if not_white(d.past_residuals, d.other_inputs, feedback=True):
            return caution(
                f"The errors in {listed(case.channels.measured, lacking)} grow with the signals, and are not white. "
                "The model lacks a dead time, a state or multiplicative noise. See what jaxmals.fit_outputs finds."
            )
        return caution(
            f"The data have multiplicative noise that the model lacks: the variance of the errors in "
            f"{listed(case.channels.measured, lacking)} follows the state and the input, by "
            f"{figures.share[lacking].max():.0%} of its mean. So the bands are wrong, and a gain that the model calls "
            "stable may not be. Give it a noise_A or a noise_B whose variance is a parameter."
        )
