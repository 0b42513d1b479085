"""The level at which the estimators' tests are made."""

from typing import Any

from jaxtyping import Array

from jaxmals._core.backend import scipy_module, xp

# Sound data fail each test once in a thousand fits.
SIGNIFICANCE = 1e-3
# Noise this far below a state's variation is what a log file's six digits leave of a state that has none.
NEGLIGIBLE_NOISE = 3e-5


def chance(score: Array, n_tests: Any) -> Array:
    """Bound the chance of so large a standard normal score among so many tests, by Bonferroni's inequality."""
    return xp.minimum(xp.maximum(n_tests, 1) * scipy_module("special").erfc(score / 2**0.5), 1)
