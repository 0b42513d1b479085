"""The model on a chosen graph as two regressions, and the way from their unknowns to its entries."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmals._core.symmetric import half_positions, half_size
from jaxmals.estimation.network.data import NetworkData, NoiseTerms
from jaxmals.estimation.network.search import ChosenGraph
from jaxmals.estimation.transitions.tied_regressions import TiedRegressions
from jaxmals.model.directions import Directions


class MeanTerms(NamedTuple):
    """The entries of [A B offset] that are estimated. Each is an unknown times its `unit`, about the data's centre."""

    data: NetworkData
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    unknown: Int[np.ndarray, " entry"]
    unit: Float[np.ndarray, " entry"]
    regressions: TiedRegressions

    @classmethod
    def of(cls, found: ChosenGraph) -> "MeanTerms":
        data, scale = found.rows.data, np.append(found.rows.data.scale, 1)
        rows, columns = np.nonzero(data.with_offset(found.rows.support))
        # Below the diagonal, an undirected edge shares the unknown of its mirror image.
        mirrored = data.symmetric & (columns < rows)
        owners = np.where(mirrored, (columns, rows), (rows, columns))
        unknown = np.unique(owners, axis=1, return_inverse=True)[1].ravel()
        unit = found.deviations[owners[0]] / scale[owners[1]]
        factor = unit * scale[columns] / found.deviations[rows]
        regressions = TiedRegressions.of_terms(rows, columns, unknown, factor, data.n, int(unknown.max()) + 1)
        return cls(data, rows, columns, unknown, unit, regressions)

    def placed(self, values: Float[np.ndarray, "*part unknown"]) -> Float[np.ndarray, "*part n n+m+1"]:
        table = np.zeros((*values.shape[:-1], self.data.n, len(self.data.regressors)))
        table[..., self.rows, self.columns] = values[..., self.unknown] * self.unit
        return table

    def changes(self, values: Float[np.ndarray, "*part unknown"]) -> Float[np.ndarray, "*part n n+m+1"]:
        """What these values add to [A B offset]."""
        table = self.placed(values)
        table[..., -1] -= table[..., :-1] @ self.data.centre
        return table

    def nominal(self, values: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, "n n+m+1"]:
        known = np.nan_to_num(self.data.known)
        return self.changes(values) + np.c_[known, self.data.target_centre - known @ self.data.centre]

    def errors(self, covariance: Float[np.ndarray, "unknown unknown"]) -> Float[np.ndarray, "n n+m+1"]:
        on_offsets = np.zeros((self.data.n, len(covariance)))
        on_offsets[self.rows, self.unknown] = self.unit * np.append(-self.data.centre, 1)[self.columns]
        table = self.placed(np.sqrt(np.diag(covariance).clip(0)))
        table[:, -1] = np.sqrt(np.sum((on_offsets @ covariance) * on_offsets, axis=1).clip(0))
        return table


class ScaledNoise(NamedTuple):
    """The noise's directions, of size one. Each unknown times its `unit` is a variance, or the additive noise's."""

    terms: NoiseTerms
    left: Float[np.ndarray, "r n"]
    right: Float[np.ndarray, "r n+m+1"]
    unit: Float[np.ndarray, " unknown"]

    @classmethod
    def of(cls, found: ChosenGraph) -> "ScaledNoise":
        data = found.rows.data
        terms = NoiseTerms.of(data, found.rows.support, found.own_noise)
        left, right = terms.left / found.deviations, terms.on_regressors(data)
        left_size, right_size = (np.linalg.norm(side, axis=1, keepdims=True) for side in (left, right))
        unit = np.append((left_size * right_size) ** -2, found.deviations**2 if data.additive else [])
        return cls(terms, left / left_size, right / right_size, unit)

    def parts(self, values: Float[np.ndarray, "*part unknown"]) -> tuple[np.ndarray, np.ndarray]:
        """The variances, and any half_vec(W) as a column. W is diagonal."""
        (r, n), scaled = self.left.shape, values * self.unit
        additive = np.zeros((*values.shape[:-1], half_size(n), int(len(self.unit) > r)))
        if additive.size:
            additive[..., half_positions(n).diagonal(), 0] = scaled[..., r:]
        return scaled[..., :r], additive

    def directions(self, dtype: np.dtype) -> Directions:
        """On the device from the start, since those of a large network take hundreds of megabytes."""
        n, (left, right), on_A = self.left.shape[1], (side.astype(dtype) for side in self.terms[:2]), self.terms.on_A
        sides = left[:on_A, :, None] * right[:on_A, None, :n], left[on_A:, :, None] * right[on_A:, None, n:]
        return Directions._unchecked(A=jax.device_put(sides[0]), B=jax.device_put(sides[1]))
