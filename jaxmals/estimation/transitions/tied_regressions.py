"""Many small regressions, each on a few of the same signals, that may share unknowns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import add_at, collapse
from jaxmals._core.backend import xp
from jaxmals._core.linalg import einsum
from jaxmals._core.records import Record, static

Signals = Float[Array, "signal batch"]
PerEquation = Float[Array, "equation batch"]


class NormalEquations(NamedTuple):
    """Each equation's normal equations."""

    gram: Float[Array, "equation slot slot"]
    right: Float[Array, "equation slot"]


class TiedRegressions(Record):
    """An equation's target is the sum over its slots of factor · signal · unknown. An empty slot has the factor 0."""

    signal: Int[Array, "equation slot"]
    unknown: Int[Array, "equation slot"]
    factor: Float[Array, "equation slot"]
    n_unknowns: int = static()

    @classmethod
    def of_terms(
        cls,
        equation: Int[np.ndarray, " term"],
        signal: Int[np.ndarray, " term"],
        unknown: Int[np.ndarray, " term"],
        factor: Float[np.ndarray, " term"],
        n_equations: int,
        n_unknowns: int,
    ) -> "TiedRegressions":
        order = np.argsort(equation, kind="stable")
        slot = np.arange(len(order)) - np.searchsorted(equation[order], equation[order])

        def in_slots(values: np.ndarray) -> Any:
            table = np.zeros((n_equations, slot.max(initial=0) + 1), values.dtype)
            table[equation[order], slot] = values[order]
            return table

        return cls(in_slots(signal.astype(np.int32)), in_slots(unknown.astype(np.int32)), in_slots(factor), n_unknowns)

    def _regressors(self, signals: Signals) -> Float[Array, "equation slot batch"]:
        return self.factor[:, :, None] * signals[self.signal]

    def predict(self, signals: Signals, values: Float[Array, " unknown"]) -> PerEquation:
        if not self.n_unknowns:
            return xp.zeros((len(self.factor), signals.shape[1]), signals.dtype)
        return xp.sum(values[self.unknown][:, :, None] * self._regressors(signals), axis=1)

    def sums(self, signals: Signals, targets: PerEquation, weights: PerEquation) -> NormalEquations:
        regressors = self._regressors(signals)
        weighted = regressors * weights[:, None]
        return NormalEquations(einsum("eib,ejb->eij", weighted, regressors), einsum("eib,eb->ei", weighted, targets))

    def joined(self, sums: NormalEquations) -> tuple[Float[Array, "unknown unknown"], Float[Array, " unknown"]]:
        """The normal equations of all the unknowns."""
        gram = xp.zeros((self.n_unknowns, self.n_unknowns), sums.gram.dtype)
        if self.n_unknowns:
            gram = add_at(gram, (self.unknown[:, :, None], self.unknown[:, None]), sums.gram)
        return gram, self._by_unknown(sums.right)

    def scores(self, signals: Signals, weighted_residuals: PerEquation) -> Float[Array, "unknown batch"]:
        """What each sample adds to the right side."""
        return self._by_unknown(self._regressors(signals) * weighted_residuals[:, None])

    def _by_unknown(self, values: Float[Array, "equation slot *batch"]) -> Float[Array, "unknown *batch"]:
        nothing = xp.zeros((self.n_unknowns, *values.shape[2:]), values.dtype)
        return add_at(nothing, self.unknown.ravel(), collapse(values, 0, 2)) if self.n_unknowns else nothing
