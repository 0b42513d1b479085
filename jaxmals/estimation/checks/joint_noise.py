"""The check for noise that hits A and B together. It shows as products xᵢuⱼ in the covariance of the residuals.

The residuals' products are regressed on all terms of degree two or less in (x, u), and each cross term gets a score
test. With all the others in, neither a shifted origin nor wrong directions can pass for a correlation.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core import batched
from jaxmals._core.arrays import collapse, largest, rsqrt
from jaxmals._core.backend import xp
from jaxmals._core.devices import ALONE, Across
from jaxmals._core.least_squares import gram_inverse
from jaxmals._core.linalg import diagonal, einsum, matmul, safe_divide, safe_sqrt
from jaxmals._core.loops import for_each
from jaxmals._core.records import Record
from jaxmals._core.symmetric import full_size, half_indices, half_positions, half_size
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Choices, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, note, unchecked
from jaxmals.estimation.core.lag_tests import INPUT_LAGS
from jaxmals.estimation.core.quadratic_terms import (
    MOST_CHANNELS,
    NEAREST_INPUTS,
    NEAREST_STATES,
    inner_products,
    term_scores,
    unexplained,
    whitened,
)
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance

# A weaker correlation moves the noise's share of a mean-square radius by less than a fifth.
_LEAST_CORRELATION = 0.2
# Any misfit bends the residuals a little. Nonlinearity is a main cause of theirs from this correlation on.
_CLEAR_CURVATURE = 0.3


class CrossTerms(Record):
    """The test for noise that hits A and B together: the `correlation` of Āx with B̄u, and its `pvalue`.

    It is `found` if it is significant, matters, and the model lacks it. It is `alone` if the residuals are
    otherwise sound, and not `curved` by nonlinearity. Under pure feedback its terms are not `separable`.
    `curvature` is the largest correlation of the residuals with a term of degree two.
    """

    correlation: Float[Array, ""]
    pvalue: Float[Array, ""]
    separable: Bool[Array, ""]
    found: Bool[Array, ""]
    curved: Bool[Array, ""]
    alone: Bool[Array, ""]
    curvature: Float[Array, ""] | None = None


class Sample(NamedTuple):
    """Steps, each of which counts with the weight `root`². The errors are multiplied by `root` already.

    `expected` are their variances, where the model has more to go by than the state and the input.
    """

    states: Float[Array, "n batch"]
    inputs: Float[Array, "m batch"]
    errors: Float[Array, "p batch"]
    root: Float[Array, " batch"]
    expected: Float[Array, "p batch"] | None = None


class CrossScores(NamedTuple):
    """For each pair of errors, the largest score of a cross term, and the correlation of Āx with B̄u behind it.

    `n_tests` counts the scores, and is zero if no cross term can be told from the others. `curvature` is the largest of
    `n_curvatures` scores of the errors themselves, which show a plant that is not linear. They come from `n_samples`.
    """

    scores: Float[Array, " pairs"]
    correlations: Float[Array, " pairs"]
    n_tests: Float[Array, ""]
    curvature: Float[Array, ""]
    n_curvatures: Float[Array, ""]
    n_samples: Float[Array, ""]

    def joined(self) -> "CrossScores":
        """A stack of tests as one."""
        pairs = self.scores.ravel(), self.correlations.ravel()
        return CrossScores(
            *pairs, self.n_tests.sum(), self.curvature.max(), self.n_curvatures.sum(), self.n_samples.max()
        )


def cross_scores(
    sample: Sample,
    effects: Float[Array, "p n+m"],
    joint: Float[Array, "k p n+m"] | None = None,
    devices: Across = ALONE,
) -> CrossScores:
    """`effects` say how strongly each channel acts on each error's state.

    `joint` has the model's own directions of [A B], each times its deviation. What they explain is not tested.
    On a mesh, the sample is one device's share.
    """
    n, m, p = len(sample.states), len(sample.inputs), len(effects)

    def test(rows: Any, states: Any, inputs: Any) -> CrossScores:
        errors, expected = sample.errors[rows], _expected(sample, joint, rows)
        return _test(sample.states[states], sample.inputs[inputs], errors, sample.root, expected, devices)

    def of_one(row: Array) -> CrossScores:
        states = largest(xp.abs(effects[row, :n]), min(NEAREST_STATES, n))[1]
        return test(row[None], states, largest(xp.abs(effects[row, n:]), min(NEAREST_INPUTS, m))[1])

    return test(*[slice(None)] * 3) if n + m <= MOST_CHANNELS else for_each(of_one, xp.arange(p)).joined()


def _expected(sample: Sample, joint: Float[Array, "k p n+m"] | None, rows: Any) -> Float[Array, "pairs batch"] | None:
    """What the model has of the products of these errors."""
    if joint is not None:
        moved = matmul(joint[:, rows], xp.vstack([sample.states, sample.inputs]) * sample.root)
        return batched.half(einsum("kib,kjb->ijb", moved, moved))
    if sample.expected is None:
        return None
    variances = sample.expected[rows]
    return batched.half(xp.eye(len(variances), dtype=variances.dtype)[:, :, None] * variances)


def _test(
    states: Float[Array, "n batch"],
    inputs: Float[Array, "m batch"],
    errors: Float[Array, "p batch"],
    root: Float[Array, " batch"],
    expected: Float[Array, "pairs batch"] | None,
    devices: Across,
) -> CrossScores:
    x, u = whitened(states, root, devices), whitened(inputs, root, devices)
    regressors = xp.vstack([x, u, root])
    of_regressors = inner_products(regressors, regressors, devices)
    errors = unexplained(errors, regressors, of_regressors, devices)

    # Bounded terms keep the few largest steps from deciding the test.
    shrink = rsqrt(1 + xp.mean(regressors**2, axis=0))
    x, u, one, e = x * shrink, u * shrink, root * shrink, errors * shrink
    others = xp.vstack([batched.packed_square(x), batched.packed_square(u), x * one, u * one, one**2])
    cross = collapse(u[:, None] * x, 0, 2)
    products = batched.half(e[:, None] * e)
    surprises = products if expected is None else products - expected * shrink**2

    terms = xp.vstack([others, cross])
    gram = inner_products(terms, terms, devices)
    left = unexplained(xp.vstack([surprises, cross]), others, gram[: len(others), : len(others)], devices)
    surprises_left, cross_left = left[: len(products)], left[len(products) :]
    scores, n_cross = term_scores(surprises_left, cross_left, cross, devices)
    curvatures, n_terms = term_scores(errors, unexplained(terms, regressors, of_regressors, devices), terms, devices)

    inverse = gram_inverse(gram)
    of_products, of_surprises = (
        matmul(inner_products(targets, terms, devices), inverse) for targets in (products, surprises)
    )
    squares, count = devices.sum((xp.sum(surprises_left**2, axis=1), xp.sum(one > 0, dtype=one.dtype)))
    variances = safe_divide(squares, count)
    correlations = _correlations(of_products, of_surprises, inverse, variances, len(x), len(u))
    return CrossScores(
        scores.max(1), correlations, n_cross * len(scores), curvatures.max(), n_terms * len(errors), count
    )


def _correlations(
    of_products: Float[Array, "pairs terms"],
    of_surprises: Float[Array, "pairs terms"],
    inverse: Float[Array, "terms terms"],
    variances: Float[Array, " pairs"],
    n: int,
    m: int,
) -> Float[Array, " pairs"]:
    """The cross terms of errors i and j, over the most that Cauchy and Schwarz allow: √(aᵢ bⱼ) + √(aⱼ bᵢ).

    aᵢ and bᵢ are the mean variances of (Āx)ᵢ and (B̄u)ᵢ, and count as at least their standard errors.
    """
    p = full_size(len(variances), "pairs")
    own, (i, j) = half_positions(p).diagonal(), half_indices(p)

    def mean_variance(squares: np.ndarray) -> Float[Array, " p"]:
        error = safe_sqrt(variances[own] * inverse[squares[:, None], squares].sum())
        return xp.maximum(of_products[own][:, squares].sum(1), error)

    a, b = mean_variance(half_positions(n).diagonal()), mean_variance(half_size(n) + half_positions(m).diagonal())
    # Chance adds its variance to the square of each coefficient.
    squares = of_surprises[:, -n * m :] ** 2 - variances[:, None] * diagonal(inverse)[-n * m :]
    size = safe_sqrt(xp.maximum(squares.sum(1), squares.max(1)))
    return xp.minimum(safe_divide(size, safe_sqrt(a[i] * b[j]) + safe_sqrt(a[j] * b[i])), 1)


def judge_cross_terms(scores: CrossScores, modelled: bool, other_misfit: Bool[Array, ""]) -> CrossTerms:
    """Tell of the most significant pair of errors, among those whose correlation counts if there are any."""
    pvalues = chance(scores.scores, scores.n_tests)
    counts = (scores.correlations > _LEAST_CORRELATION) & (pvalues < SIGNIFICANCE)
    pair = xp.argmax(xp.where(counts | ~counts.any(), scores.scores, -1))
    curved = chance(scores.curvature, scores.n_curvatures) < SIGNIFICANCE
    return CrossTerms(
        correlation=scores.correlations[pair],
        pvalue=pvalues[pair],
        separable=scores.n_tests > 0,
        found=counts[pair] & (not modelled),
        curved=curved,
        alone=~(other_misfit | curved),
        curvature=safe_divide(scores.curvature, safe_sqrt(scores.n_samples)),
    )


def is_nonlinear(d: AnyDiagnostics) -> Any:
    """Tell whether the residuals show a plant that is clearly not linear."""
    if d.cross_terms is None or d.cross_terms.curvature is None:
        return np.False_
    return d.cross_terms.curved & (d.cross_terms.curvature > _CLEAR_CURVATURE)


class JointNoise(Check[Any]):
    name = "correlated"

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        """Other misfit can fake a correlation, so only one that is alone counts."""
        return None if d.cross_terms is None else d.cross_terms.found & d.cross_terms.alone

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        doubt = "" if d.cross_terms is None or d.cross_terms.alone else " Other misfit may have faked it."
        mended = note(
            "Mended: the noise hits A and B together, so one covariance was fitted for both. correlated=False "
            f"(--no-correlated) fits them apart.{doubt}",
            self.name in d.mended,
        )
        return mended + _inseparable(d, case) + _correlated(d.cross_terms, case) + _not_tested(d, case)

    def remedy(self, d: AnyDiagnostics, choices: Choices) -> Choices:
        if choices.correlated is None and d.cross_terms is not None and d.cross_terms.found:
            return choices._replace(correlated=True)
        return choices


def _correlated(cross: CrossTerms | None, case: Case) -> list[Finding]:
    if cross is None or not cross.found:
        return []
    joint = case.directions is not None and case.directions.AB is not None
    size = f"by about {cross.correlation:.2g}" + (" beyond what the directions in AB explain" if joint else "")
    remedy = "noise_AB to the model's System" if case.own_model else "correlated=True (--correlated)"
    if case.directions is not None:
        remedy += f" without directions, or {'correct' if joint else 'give'} those that move both: Directions(AB=...)"
    if case.method == "fit_outputs" and not case.hidden:
        remedy += ". A sensor whose gain varies looks the same if its zero is shifted, so first check the zeros"
    if cross.alone:
        return caution(
            f"The noise on A and the noise on B are correlated, {size}, as when a lost packet or a varying sample time "
            f"hits both. This model lacks that, so a gain that it calls stable may not be. Pass {remedy}."
        )
    return caution(
        f"The noise on A and the noise on B seem correlated, {size}, which would make a gain unsafe. Other misfit"
        f"{', perhaps nonlinearity,' if cross.curved else ''} can fake that. If it is real, pass {remedy}."
    )


def _inseparable(d: AnyDiagnostics, case: Case) -> list[Finding]:
    n, size = len(case.channels.measured), len(case.channels.all)
    constant = np.zeros(size, bool) if d.constant is None else d.constant
    feedback = False
    if d.kind == "states" and d.excitation is None:
        tied = d.dynamics.dependent[:size] & ~constant
        feedback = bool(tied[:n].any() and tied[n:].any())
    if constant[n:].all() or not (feedback or (d.cross_terms is not None and not d.cross_terms.separable)):
        return []
    cause = "An input follows from the states, as under pure feedback"
    cause += "" if feedback else ", or the channels hardly vary"
    return unchecked(
        f"whether the noise on A and on B is correlated. {cause}. So the noise on A, on B and on both together cannot "
        "be told apart. Add excitation to the input."
    )


def _not_tested(d: AnyDiagnostics, case: Case) -> list[Finding]:
    """The estimators that lack this test also lack that of the rollouts, so one remark serves both."""
    remedies = {
        "fit_network": "jaxmals.fit with these directions tests that.",
        "mals": "That takes jaxmals.fit or bootstrap_mals.",
        "online": "jaxmals.fit checks a whole record.",
    }
    if case.method not in remedies or d.between_rollouts is not None:
        return []
    modelled = not case.channels.inputs or (case.entries is not None and case.entries._correlated)
    correlated = "" if modelled else "whether the noise on A and on B is correlated, or "
    other = f"whether an input acts more than {max(INPUT_LAGS)} steps late"
    other = other if case.method == "online" else "whether the rollouts come from plants that differ"
    return unchecked(f"{correlated}{other}. {remedies[case.method]}")
