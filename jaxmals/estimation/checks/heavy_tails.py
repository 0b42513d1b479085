"""The check of how many Gaussian samples the data are worth, as evidence on the size of the noise."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check
from jaxmals.estimation.checks.finding import Finding, note

_GAUSSIAN_KURTOSIS = 3
# A summary tells of the tails if it takes this many samples to match a Gaussian one.
_NOTABLE = 4


def kurtosis_of(d: AnyDiagnostics) -> Float[Array, ""] | None:
    figures = HeavyTails.figures(d)
    return None if figures is None else figures.kurtosis


def samples_for_one(kurtosis: Float[Array, ""] | None) -> Float[Array, ""] | float:
    """Give how many samples say as much of a variance as one Gaussian sample. A square has the variance κ − 1."""
    if kurtosis is None:
        return 1.0
    return (xp.maximum(xp.nan_to_num(kurtosis), _GAUSSIAN_KURTOSIS) - 1) / (_GAUSSIAN_KURTOSIS - 1)


class HeavyTails(Check[Any]):
    name = "heavy_tails"

    class Figures(NamedTuple):
        """The largest `kurtosis` among the channels' standardised residuals."""

        kurtosis: Float[Array, ""]

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if (count := samples_for_one(kurtosis_of(d))) < _NOTABLE:
            return []
        return note(
            f"Heavy tails: the noise has a kurtosis of {kurtosis_of(d):.3g}, so {count:.0f} samples say "
            "as much of its size as one Gaussian sample. The draws allow for that, but not for noise that is too rare "
            "to have been seen."
        )
