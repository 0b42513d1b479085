"""The check that the data agree with the entries of A and B that were given as known."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals.estimation.checks.check import OF_STATES, Case, Check, Diagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution, note
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance

# A wrong entry matters if its channel has this correlation with the residuals, which it then enlarges noticeably.
_LEAST_CORRELATION = 0.1


def _largest(scores: Float[Array, "*batch n n+m"]) -> Float[Array, "*batch"]:
    return xp.nan_to_num(xp.abs(scores)).max((-2, -1))


def contradicts(scores: Float[Array, "*batch n n+m"] | None) -> Any:
    """Tell whether the data reject any known entry. That spoils the other checks of the residuals."""
    if scores is None:
        return np.False_
    return chance(_largest(scores), xp.sum(~xp.isnan(scores), axis=(-2, -1), dtype=scores.dtype)) < SIGNIFICANCE


class KnownEntries(Check[Diagnostics]):
    name = "known_entries"
    kinds = OF_STATES

    def fails(self, d: Diagnostics) -> Verdict | None:
        if (scores := d.known_scores) is None:
            return None
        return contradicts(scores) & (_largest(scores) ** 2 > _LEAST_CORRELATION**2 * d.n_transitions)

    def findings(self, d: Diagnostics, case: Case) -> list[Finding]:
        if (scores := d.known_scores) is None:
            return []
        row, column = np.unravel_index(np.nan_to_num(np.abs(scores)).argmax(), scores.shape)
        direction = "higher" if scores[row, column] > 0 else "lower"
        return note(f"Known entries, held fixed: {np.sum(~np.isnan(scores))} of A and B.") + caution(
            f"The data contradict the known entry {case.channels.measured[row]} <- {case.channels.all[column]} of "
            f"{'A' if column < len(scores) else 'B'}, which should be {direction} (z = {_largest(scores):.3g}). That "
            "biases the others, and spoils the other checks. Correct it, or make it NaN.",
            contradicts(scores),
        )
