"""Adding and dropping entries of [A B], one at a time, under the extended criterion of Chen and Chen (2008)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmals.estimation.network.data import NetworkData, Support

Entries = Float[np.ndarray, "n n+m"]
PerState = Float[np.ndarray, "n transition"]

# A regressor that keeps less than this share of its square beside a row's others is one of their combinations.
_COLLINEAR = 1e-9
# What rounding leaves of sums of squares over many transitions, and of the eigenvalues of their matrices, as shares.
_LEFT_OF_SUMS, LEFT_OF_EIGENVALUES = 1e-11, 1e-13
# An entry that gains less than this is not told from chance, so it cannot show what real ones usually gain.
_LEAST_USUAL_GAIN = 12


class StepwiseRows:
    """Each state's weighted regression on its entries of the `support`.

    For every entry, in the support or not, `estimates` and `precisions` are what it gets beside the row's others.
    `spread` multiplies an entry's variance where the weights do not suit the noise.
    """

    def __init__(self, data: NetworkData, support: Support, weights: PerState, spread: Entries) -> None:
        self.data, self.support, self._weights, self._spread = data, support.copy(), weights, spread
        z, y = data.regressors, data.targets
        self._squares, self._products = weights @ (z**2).T, (weights * y) @ z.T
        self._totals = np.sum(weights * y**2, axis=1)
        # What rounding leaves of a state without noise: that of its data, and that of the sums above.
        self._least = _LEFT_OF_SUMS * self._totals + data.rounding**2 * weights.sum(1) + np.finfo(float).tiny ** 0.25
        self._gram_columns: list[dict[int, np.ndarray]] = [{} for _ in y]
        self.coefficients = np.zeros_like(self._squares)
        self.estimates, self.precisions = np.zeros(support.shape), np.zeros(support.shape)
        for row in range(data.n):
            self._solve(row)

    def switch(self, row: int, column: int) -> None:
        """Add an entry or drop it, with its mirror image if the graph is undirected."""
        mirrored = self.data.symmetric and column < self.data.n
        for i, j in [(row, column), (column, row)][: 1 + mirrored]:
            self.support[i, j] ^= True
            self._solve(i)

    def _gram(self, row: int, columns: np.ndarray) -> Float[np.ndarray, "columns n+m+1"]:
        """Only the columns that a row has had are ever worked out."""
        kept, z = self._gram_columns[row], self.data.regressors
        if new := [column for column in columns if column not in kept]:
            kept.update(zip(new, (z[new] * self._weights[row]) @ z.T, strict=True))
        return np.array([kept[column] for column in columns])

    def _solve(self, row: int) -> None:
        used = np.flatnonzero(np.append(self.support[row], self.data.additive))
        gram, squares, products = self._gram(row, used), self._squares[row], self._products[row]
        inverse = np.linalg.pinv(gram[:, used], rtol=LEFT_OF_EIGENVALUES, hermitian=True)
        coefficients = inverse @ products[used]

        unexplained = squares - np.sum(gram * (inverse @ gram), axis=0)
        unexplained[unexplained <= _COLLINEAR * squares] = 0
        estimates = _ratio(products - coefficients @ gram, unexplained)
        left_over = self._totals[row] - coefficients @ products[used] - estimates**2 * unexplained
        estimates[used], unexplained[used] = coefficients, _ratio(1.0, np.diag(inverse))
        dof = self.data.n_transitions - len(used) - ~np.isin(np.arange(len(squares)), used)
        variances = np.maximum(left_over, self._least[row]) / dof

        self.coefficients[row] = 0
        self.coefficients[row, used] = coefficients
        self.estimates[row] = estimates[:-1] / self.data.scale
        self.precisions[row] = (unexplained / variances)[:-1] * self.data.scale**2 / self._spread[row]

    def residuals(self) -> PerState:
        return self.data.targets - self.coefficients @ self.data.regressors

    def pooled(self) -> tuple[Entries, Entries]:
        """The estimates and precisions, with the two ways of an undirected edge taken together."""
        n, weighted, precisions = self.data.n, self.estimates * self.precisions, self.precisions.copy()
        if self.data.symmetric:
            weighted[:, :n] += weighted[:, :n].T
            precisions[:, :n] += precisions[:, :n].T
        return _ratio(weighted, precisions), precisions

    def gains(self) -> Entries:
        """Twice the log-likelihood that each entry adds."""
        (estimates, precisions), n = self.pooled(), self.data.n
        dof = np.full(self.support.shape[1], self.data.n_transitions - self.support.sum(1).mean() - 1)
        dof[:n] *= 1 + self.data.symmetric
        return dof * np.log1p(estimates**2 * precisions / dof)


def _ratio(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(b.shape), where=b > 0)


class Groups(NamedTuple):
    """The entries that may come and go. Each group is as sparse as the data show it to be."""

    edges: Bool[np.ndarray, "n n+m"]
    inputs: Bool[np.ndarray, "n n+m"]

    @classmethod
    def of(cls, data: NetworkData) -> "Groups":
        row, column = np.arange(data.n)[:, None], np.arange(len(data.scale))
        pairs = column > row if data.symmetric else column != row
        return cls(pairs & (column < data.n), np.isnan(data.known) & (column >= data.n))


class Prices(NamedTuple):
    """The gain that a group's next entry needs to enter, and that its last one needs to stay."""

    to_enter: float
    to_stay: float

    @classmethod
    def of(cls, rows: StepwiseRows, gains: Entries, group: Support) -> "Prices":
        """Twice the logarithm of the odds against one entry, and Schwarz's price for its unknown value.

        That price supposes a gain like the number of transitions. Entries that gain less show it to be too high.
        """
        present = rows.support & group
        count, usual_gain = present.sum(), gains[present].mean() if present.any() else np.inf
        for_value = math.log(max(min(usual_gain, rows.data.n_transitions), _LEAST_USUAL_GAIN))
        odds = [(group.sum() - k + 1) / max(k, 1) for k in (count + 1, count)]
        return cls(*(for_value + 2 * math.log(max(against, 1)) for against in odds))

    def of_entries(self, rows: StepwiseRows) -> Entries:
        return np.where(rows.support, self.to_stay, self.to_enter)


def _has_room(rows: StepwiseRows) -> Support:
    """A row keeps two thirds of its transitions as residuals, or the criterion would reward a perfect fit."""
    roomy = rows.support.sum(1) + rows.data.additive < rows.data.n_transitions / 3
    room = np.tile(roomy[:, None], rows.support.shape[1])
    if rows.data.symmetric:
        room[:, : len(roomy)] &= roomy
    return room


def _best(values: Entries, allowed: Support) -> tuple[int, int] | None:
    row, column = np.unravel_index(np.where(allowed, values, -np.inf).argmax(), values.shape)
    return (int(row), int(column)) if allowed.any() else None


def select(rows: StepwiseRows, groups: list[Support]) -> None:
    """Drop an entry that does not earn its price, or else add the one that earns most above it, until none is left."""
    candidates, seen = np.any(groups, axis=0), set()
    while (state := hash(rows.support.tobytes())) not in seen:
        seen.add(state)
        gains = rows.gains()
        profit = gains - sum(group * Prices.of(rows, gains, group).of_entries(rows) for group in groups)
        loser = _best(-profit, candidates & rows.support & (profit < 0))
        move = loser or _best(profit, candidates & ~rows.support & _has_room(rows) & (profit > 0))
        if move is not None:
            rows.switch(*move)


def select_count(rows: StepwiseRows, group: Support, count: int) -> None:
    """Bring the group to this many entries, then swap its weakest for the strongest outside while that changes it."""
    seen = set()
    while (present := np.sum(rows.support & group)) != count or hash(rows.support.tobytes()) not in seen:
        seen.add(hash(rows.support.tobytes()))
        if present > count:
            move = _best(-rows.gains(), group & rows.support)
        else:
            move = _best(rows.gains(), group & ~rows.support & _has_room(rows) & (rows.pooled()[1] > 0))
        if move is None:
            return
        rows.switch(*move)
