"""What the recursive estimator keeps of its errors, so that it can make the checks of `fit` without a record."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.linalg import outer, safe_divide
from jaxmals._core.records import Record
from jaxmals.estimation.checks.outliers import GrossOutliers
from jaxmals.estimation.core.lag_tests import INPUT_LAGS, RESIDUAL_LAGS, CandidateSums
from jaxmals.online.running_sums import Sum

_LONGEST_LAG = max(INPUT_LAGS)
# An outlier stands out from this many largest errors, or from the largest quarter while there are few.
_LARGEST, _LARGEST_SHARE = 32, 0.25
# An error has moved the plant, and is no wrong reading, if this share of it is still there one step later.
_LASTING_SHARE = 0.2


class Watch(Record):
    """The last few transitions of the present trial, and the sums of the tests.

    Attributes:
        states: where the last transition started, and where it led. One that starts elsewhere begins a new trial.
        errors: the last errors, newest first.
        inputs: the last inputs.
        weights: the inverse sizes of those transitions, and zero before the trial began.
        projections: the candidates' columns of the mean's triangular factor, with their remainder.
        sums: those of `CandidateSums`, each with its remainder.
        largest: the largest squared errors in each state that were not refuted. They fade like all else.
        verdicts: in each state, the sum of those squares, the largest that did not last, and the latest, which is yet
            to be followed up.
    """

    states: Float[Array, "2 n"]
    errors: Float[Array, "lag n"]
    inputs: Float[Array, "lag m"]
    weights: Float[Array, " lag"]
    projections: Float[Array, "2 d candidate"]
    sums: tuple[Float[Array, "2 ..."], ...]
    largest: Float[Array, "rank n"]
    verdicts: Float[Array, "3 n"]

    @classmethod
    def empty(cls, n: int, m: int, d: int, dtype: np.dtype, batch: tuple[int, ...] = ()) -> "Watch":
        def zeros(*shape: int) -> Any:
            return np.zeros((*batch, *shape), dtype)

        k = len(RESIDUAL_LAGS) * n + len(INPUT_LAGS) * m
        recent = zeros(2, n), zeros(_LONGEST_LAG, n), zeros(_LONGEST_LAG, m), zeros(_LONGEST_LAG)
        sums = zeros(2, k), zeros(2, k, n), zeros(2, k, n), zeros(2, n)
        return cls(*recent, zeros(2, d, k), sums, zeros(_LARGEST, n), zeros(3, n))

    def before(self, x: Float[Array, " n"]) -> "Watch":
        """Forget the last transitions unless the next one, which starts at x, follows on them."""
        return self.replace(weights=self.weights * jnp.all(x == self.states[1]))

    def candidates(self, u: Float[Array, " m"], weight: Float[Array, ""]) -> Float[Array, " candidate"]:
        """Give those of `fit` for a transition of this weight. The next input is not known yet, and counts as zero."""
        weights = jnp.minimum(self.weights, weight)[:, None]
        past = (weights * self.errors)[np.subtract(RESIDUAL_LAGS, 1)]
        others = (weights * (self.inputs - u))[np.subtract(INPUT_LAGS, 1)] * np.greater(INPUT_LAGS, 0)[:, None]
        return jnp.append(past, others)

    def after(
        self,
        x: Float[Array, " n"],
        u: Float[Array, " m"],
        x_next: Float[Array, " n"],
        weight: Float[Array, ""],
        error: Float[Array, " n"],
        new: Float[Array, " candidate"],
        loss: Float[Array, ""],
    ) -> "Watch":
        """Take in a transition with its weighted `error`, and with what is `new` in its candidates.

        All earlier ones lose the share `loss` of their weight.
        """
        terms = CandidateSums(new**2, outer(new, error), outer(new, error) ** 2, error**2)
        losses = CandidateSums(loss, loss, loss * (2 - loss), loss)
        sums = (Sum(*kept).plus(term - own * kept[0]) for kept, term, own in zip(self.sums, terms, losses, strict=True))
        (total, worst, latest), follows = self.verdicts, self.weights[0] > 0
        # No draw of the noise repeats exactly, but a logger's code does.
        lasts = (jnp.abs(x_next - self.states[0]) > _LASTING_SHARE * jnp.abs(self.errors[0])) & (x_next != x)
        # The last error of a trial is neither borne out nor refuted, and counts on both sides.
        trusted, doubted = jnp.where(lasts | ~follows, latest, 0), jnp.where(lasts & follows, 0, latest)
        # Each rank takes the new square, unless that is smaller than its own or larger than the one above.
        largest = jnp.clip(trusted, self.largest, jnp.vstack([jnp.full_like(error, jnp.inf), self.largest[:-1]]))
        return self.replace(
            states=jnp.stack([x, x_next]),
            errors=jnp.vstack([safe_divide(error, weight), self.errors[:-1]]),
            inputs=jnp.vstack([u, self.inputs[:-1]]),
            weights=jnp.append(weight, self.weights[:-1]),
            sums=tuple(map(jnp.stack, sums)),
            largest=(1 - loss) * largest,
            verdicts=jnp.stack([(1 - loss) * (total + trusted), (1 - loss) * jnp.maximum(worst, doubted), error**2]),
        )

    @property
    def totals(self) -> CandidateSums:
        return CandidateSums(*jax.tree.map(lambda kept: kept[0], self.sums))

    def outliers(self, count: Float[Array, ""]) -> GrossOutliers.Figures:
        rank = jnp.minimum(_LARGEST_SHARE * count, _LARGEST - 1).astype(jnp.int32)
        total, worst = self.verdicts[0], self.verdicts[1:].max(0)
        return GrossOutliers.Figures(jnp.sqrt(safe_divide(worst, self.largest[rank])), safe_divide(worst, total))
