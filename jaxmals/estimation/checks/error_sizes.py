"""The check that the errors of the user's own model are as large as it expects."""

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import scipy_module, xp
from jaxmals._core.linalg import safe_divide
from jaxmals._core.records import Record
from jaxmals.estimation.checks.check import Case, Check, ModelDiagnostics
from jaxmals.estimation.checks.finding import Finding, caution
from jaxmals.estimation.core.significance import SIGNIFICANCE

# Errors may have this factor more or less variance than their model expects. The first are few, and get more room.
_SIZE_FACTOR, _FIRST_SIZE_FACTOR = 2, 4


class ErrorSizes(Record):
    """The mean square of each output's innovations as a `ratio` to what the model expects, and its `pvalue`."""

    ratio: Float[Array, " p"]
    pvalue: Float[Array, " p"]

    @classmethod
    def of(cls, squares: Float[Array, " p"], counts: Float[Array, " p"]) -> "ErrorSizes":
        """Make the two-sided χ² test, from the summed squares of so many standardised errors."""
        above = scipy_module("special").gammaincc(xp.maximum(counts, 1) / 2, squares / 2)
        return cls(xp.where(counts > 0, safe_divide(squares, counts), 1), 2 * xp.minimum(above, 1 - above))


class SizeOfErrors(Check[ModelDiagnostics]):
    name = "error_sizes"
    kinds = ("model",)

    def findings(self, d: ModelDiagnostics, case: Case) -> list[Finding]:
        first, later = d.first_errors, d.later_errors
        factors = np.where(later.pvalue < SIGNIFICANCE, np.maximum(later.ratio, 1 / later.ratio), 1)
        worst = int(factors.argmax())
        return caution(
            f"The trials do not start where the model expects: their first errors are {first.ratio.max() ** 0.5:.3g} "
            "times too large, which biases the parameters. Set its initial_mean and initial_covariance, or make them "
            "parameters.",
            case.hidden and np.any((first.ratio > _FIRST_SIZE_FACTOR) & (first.pvalue < SIGNIFICANCE)),
        ) + caution(
            f"The errors in {case.channels.measured[worst]} are {later.ratio[worst] ** 0.5:.3g} times as large as the "
            "model expects, so its bands are wrong, and its parameters may be. Make the size of its noise a parameter.",
            factors[worst] > _SIZE_FACTOR and not d.at_rounding.any(),
        )
