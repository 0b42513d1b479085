"""Regressions on the terms of degree two or less in the state and the input, for the tests of the noise."""

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals._core.devices import Across
from jaxmals._core.least_squares import LEAST_NEW, gram_inverse, whiten
from jaxmals._core.linalg import eps, matmul, safe_divide, safe_sqrt
from jaxmals._core.symmetric import half_size

# A sample's Gram matrix may take this many multiplications, within these bounds on its size.
_AFFORDABLE_WORK, _LEAST_SAMPLES, _MOST_SAMPLES = 2**28, 2**12, 2**17
# With more channels than this, each state is tested alone, against the states and inputs that act on it most.
MOST_CHANNELS, NEAREST_STATES, NEAREST_INPUTS = 24, 4, 2
# Noise on a hidden state takes some steps to reach a sensor.
MOST_LAGS = 3


def affordable_samples(n: int, m: int) -> int:
    """Give the number of samples that a test of n states and m inputs may take."""
    work = (
        half_size(n + m + 1) ** 2 if n + m <= MOST_CHANNELS else n * half_size(NEAREST_STATES + NEAREST_INPUTS + 1) ** 2
    )
    return int(np.clip(_AFFORDABLE_WORK // work, _LEAST_SAMPLES, _MOST_SAMPLES))


def inner_products(a: Float[Array, "i batch"], b: Float[Array, "j batch"], devices: Across) -> Float[Array, "i j"]:
    """Sum the products of each pair of rows over all devices."""
    return devices.sum(matmul(a, b.T))


def whitened(channels: Float[Array, "k batch"], root: Float[Array, " batch"], devices: Across) -> Array:
    """Centre and whiten the channels, each sample with the weight `root`²."""
    total, sums = devices.sum((xp.sum(root**2), matmul(channels, root**2)))
    centred = (channels - safe_divide(sums, total)[:, None]) * root
    return matmul(whiten(safe_divide(inner_products(centred, centred, devices), total))[0], centred)


def unexplained(
    targets: Float[Array, "i batch"], regressors: Float[Array, "d batch"], gram: Float[Array, "d d"], devices: Across
) -> Float[Array, "i batch"]:
    """Take from the targets their regression, given the Gram matrix of the regressors."""
    return targets - matmul(inner_products(targets, regressors, devices), gram_inverse(gram), regressors)


def term_scores(
    residuals: Float[Array, "i batch"], left: Float[Array, "j batch"], terms: Float[Array, "j batch"], devices: Across
) -> tuple[Float[Array, "i j"], Float[Array, ""]]:
    """Score the residuals against what is `left` of each term, and count the terms that have anything left."""
    kept, whole = devices.sum((xp.sum(left**2, axis=1), xp.sum(terms**2, axis=1)))
    new = kept > max(LEAST_NEW, eps(left) ** 0.5) * whole
    scores = safe_divide(
        inner_products(residuals, left, devices), safe_sqrt(inner_products(residuals**2, left**2, devices))
    )
    return new * xp.abs(scores), new.sum(dtype=left.dtype)
