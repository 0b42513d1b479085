"""The test for noise that hits A and B together. It shows as products xᵢuⱼ in the covariance of the residuals.

The residuals' products are regressed on all terms of degree two or less in (x, u), and each cross term gets a score
test. With all the others in, neither a shifted origin nor wrong directions can pass for a correlation.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.arrays import collapse, largest, rsqrt
from jaxmals._core.backend import xp
from jaxmals._core.devices import ALONE, Across
from jaxmals._core.least_squares import LEAST_NEW, invert_gram, whiten
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, safe_divide, safe_sqrt
from jaxmals._core.loops import for_each
from jaxmals._core.symmetric import full_size, half_indices, half_positions, half_size

# A sample's Gram matrix may take this many multiplications, within these bounds on its size.
_AFFORDABLE_WORK, _LEAST_SAMPLES, _MOST_SAMPLES = 2**28, 2**12, 2**17
# With more channels than this, each state is tested alone, against the states and inputs that act on it most.
MOST_CHANNELS, _NEAREST_STATES, _NEAREST_INPUTS = 24, 4, 2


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
    `n_curvatures` scores of the errors themselves, which show a plant that is not linear.
    """

    scores: Float[Array, " pairs"]
    correlations: Float[Array, " pairs"]
    n_tests: Float[Array, ""]
    curvature: Float[Array, ""]
    n_curvatures: Float[Array, ""]

    def joined(self) -> "CrossScores":
        """A stack of tests as one."""
        pairs = self.scores.ravel(), self.correlations.ravel()
        return CrossScores(*pairs, self.n_tests.sum(), self.curvature.max(), self.n_curvatures.sum())


def affordable_samples(n: int, m: int) -> int:
    work = (
        half_size(n + m + 1) ** 2
        if n + m <= MOST_CHANNELS
        else n * half_size(_NEAREST_STATES + _NEAREST_INPUTS + 1) ** 2
    )
    return int(np.clip(_AFFORDABLE_WORK // work, _LEAST_SAMPLES, _MOST_SAMPLES))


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
        states = largest(xp.abs(effects[row, :n]), min(_NEAREST_STATES, n))[1]
        return test(row[None], states, largest(xp.abs(effects[row, n:]), min(_NEAREST_INPUTS, m))[1])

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
    x, u = _whitened(states, root, devices), _whitened(inputs, root, devices)
    regressors = xp.vstack([x, u, root])
    of_regressors = _products(regressors, regressors, devices)
    errors = _unexplained(errors, regressors, of_regressors, devices)

    # Bounded terms keep the few largest steps from deciding the test.
    shrink = rsqrt(1 + xp.mean(regressors**2, axis=0))
    x, u, one, e = x * shrink, u * shrink, root * shrink, errors * shrink
    others = xp.vstack([batched.packed_square(x), batched.packed_square(u), x * one, u * one, one**2])
    cross = collapse(u[:, None] * x, 0, 2)
    products = batched.half(e[:, None] * e)
    surprises = products if expected is None else products - expected * shrink**2

    terms = xp.vstack([others, cross])
    gram = _products(terms, terms, devices)
    left = _unexplained(xp.vstack([surprises, cross]), others, gram[: len(others), : len(others)], devices)
    surprises_left, cross_left = left[: len(products)], left[len(products) :]
    scores, n_cross = _scores(surprises_left, cross_left, cross, devices)
    curvatures, n_terms = _scores(errors, _unexplained(terms, regressors, of_regressors, devices), terms, devices)

    inverse = invert_gram(gram)[0]
    of_products, of_surprises = (
        matmul(_products(targets, terms, devices), inverse) for targets in (products, surprises)
    )
    variances = safe_divide(*devices.sum((xp.sum(surprises_left**2, axis=1), xp.sum(one > 0, dtype=one.dtype))))
    correlations = _correlations(of_products, of_surprises, inverse, variances, len(x), len(u))
    return CrossScores(scores.max(1), correlations, n_cross * len(scores), curvatures.max(), n_terms * len(errors))


def _products(a: Float[Array, "i batch"], b: Float[Array, "j batch"], devices: Across) -> Float[Array, "i j"]:
    return devices.sum(matmul(a, b.T))


def _whitened(channels: Float[Array, "k batch"], root: Float[Array, " batch"], devices: Across) -> Array:
    total, sums = devices.sum((xp.sum(root**2), matmul(channels, root**2)))
    centred = (channels - safe_divide(sums, total)[:, None]) * root
    return matmul(whiten(safe_divide(_products(centred, centred, devices), total))[0], centred)


def _unexplained(
    targets: Float[Array, "i batch"], regressors: Float[Array, "d batch"], gram: Float[Array, "d d"], devices: Across
) -> Float[Array, "i batch"]:
    return targets - matmul(_products(targets, regressors, devices), invert_gram(gram)[0], regressors)


def _scores(
    residuals: Float[Array, "i batch"], left: Float[Array, "j batch"], terms: Float[Array, "j batch"], devices: Across
) -> tuple[Float[Array, "i j"], Float[Array, ""]]:
    """The size of each score against what is `left` of each term, and how many terms have anything left."""
    kept, whole = devices.sum((xp.sum(left**2, axis=1), xp.sum(terms**2, axis=1)))
    new = kept > max(LEAST_NEW, eps(left) ** 0.5) * whole
    scores = safe_divide(_products(residuals, left, devices), safe_sqrt(_products(residuals**2, left**2, devices)))
    return new * xp.abs(scores), new.sum(dtype=left.dtype)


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
