"""The check of how many Gaussian samples the data are worth, as evidence on the size of the noise."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check
from jaxmals.estimation.checks.finding import Finding, note

_GAUSSIAN_KURTOSIS = 3
# A sample that has missed the largest draws understates the tails along with the variance. With this factor on its
# excess kurtosis, stated probabilities of stability hold under log-normal noise.
_UNSEEN_EXCESS = 3
# A summary tells of the tails from this kurtosis on, which is that of Student's t with five degrees of freedom.
_NOTABLE_KURTOSIS = 9


def kurtosis_of(d: AnyDiagnostics) -> Float[Array, ""] | None:
    figures = HeavyTails.figures(d)
    return None if figures is None else figures.kurtosis


def samples_for_one(kurtosis: Float[Array, ""] | None) -> Float[Array, ""] | float:
    """Give how many samples say as much of a variance as one Gaussian sample. A square has the variance κ − 1."""
    if kurtosis is None:
        return 1.0
    excess = _UNSEEN_EXCESS * xp.maximum(xp.nan_to_num(kurtosis) - _GAUSSIAN_KURTOSIS, 0)
    return 1 + excess / (_GAUSSIAN_KURTOSIS - 1)


class HeavyTails(Check[Any]):
    name = "heavy_tails"

    class Figures(NamedTuple):
        """The largest `kurtosis` among the channels' standardised residuals."""

        kurtosis: Float[Array, ""]

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if (kurtosis := kurtosis_of(d)) is None or not kurtosis >= _NOTABLE_KURTOSIS:
            return []
        return note(
            f"Heavy tails: the noise has a kurtosis of {kurtosis:.3g}, so a few samples decide its size. The draws "
            "allow for that, but not for noise that is too rare to have been seen."
        )
