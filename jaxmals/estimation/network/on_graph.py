"""The model on a chosen graph as two regressions, and the way from their unknowns to its entries."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmals._core.tied_regressions import TiedRegressions
from jaxmals.estimation.network.problem import NoiseTerms, Problem
from jaxmals.estimation.network.search import Found


class MeanTerms(NamedTuple):
    """The entries of [A B offset] that are estimated. Each is an unknown times its `unit`, about the data's centre."""

    problem: Problem
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    unknown: Int[np.ndarray, " entry"]
    unit: Float[np.ndarray, " entry"]
    regressions: TiedRegressions

    @classmethod
    def of(cls, found: Found) -> "MeanTerms":
        problem, scale = found.rows.problem, np.append(found.rows.problem.scale, 1)
        rows, columns = np.nonzero(problem.with_offset(found.rows.support))
        # Below the diagonal, an undirected edge shares the unknown of its mirror image.
        mirrored = problem.symmetric & (columns < rows)
        owners = np.where(mirrored, (columns, rows), (rows, columns))
        unknown = np.unique(owners, axis=1, return_inverse=True)[1].ravel()
        unit = found.deviations[owners[0]] / scale[owners[1]]
        factor = unit * scale[columns] / found.deviations[rows]
        regressions = TiedRegressions.of_terms(rows, columns, unknown, factor, problem.n, int(unknown.max()) + 1)
        return cls(problem, rows, columns, unknown, unit, regressions)

    def placed(self, values: Float[np.ndarray, "*part unknown"]) -> Float[np.ndarray, "*part n n+m+1"]:
        table = np.zeros((*values.shape[:-1], self.problem.n, len(self.problem.regressors)))
        table[..., self.rows, self.columns] = values[..., self.unknown] * self.unit
        return table

    def changes(self, values: Float[np.ndarray, "*part unknown"]) -> Float[np.ndarray, "*part n n+m+1"]:
        """What these values add to [A B offset]."""
        table = self.placed(values)
        table[..., -1] -= table[..., :-1] @ self.problem.centre
        return table

    def nominal(self, values: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, "n n+m+1"]:
        known = np.nan_to_num(self.problem.known)
        return self.changes(values) + np.c_[known, self.problem.target_centre - known @ self.problem.centre]

    def errors(self, covariance: Float[np.ndarray, "unknown unknown"]) -> Float[np.ndarray, "n n+m+1"]:
        on_offsets = np.zeros((self.problem.n, len(covariance)))
        on_offsets[self.rows, self.unknown] = self.unit * np.append(-self.problem.centre, 1)[self.columns]
        table = self.placed(deviations_of(np.diag(covariance)))
        table[:, -1] = deviations_of(np.sum((on_offsets @ covariance) * on_offsets, axis=1))
        return table


def deviations_of(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, 0))


class ScaledNoise(NamedTuple):
    """The noise's directions, of size one. Each unknown times its `unit` is a variance, or the additive noise's."""

    terms: NoiseTerms
    left: Float[np.ndarray, "r n"]
    right: Float[np.ndarray, "r n+m+1"]
    unit: Float[np.ndarray, " unknown"]

    @classmethod
    def of(cls, found: Found) -> "ScaledNoise":
        problem = found.rows.problem
        terms = NoiseTerms.of(problem, found.rows.support, found.own_noise)
        left, right = terms.left / found.deviations, terms.on_regressors(problem)
        left_size, right_size = (np.linalg.norm(side, axis=1, keepdims=True) for side in (left, right))
        unit = np.append((left_size * right_size) ** -2, found.deviations**2 if problem.additive else [])
        return cls(terms, left / left_size, right / right_size, unit)

    def fields(self, values: Float[np.ndarray, "*part unknown"]) -> dict[str, Any]:
        """The noise's fields of an estimate."""
        on_A, on_B, additive = np.split(values * self.unit, [self.terms.on_A, len(self.left)], axis=-1)
        nodes = np.eye(additive.shape[-1], dtype=bool)
        covariance = np.where(nodes, additive[..., None], 0) if len(nodes) else None
        return {"variances_A": on_A, "variances_B": on_B, "additive_covariance": covariance, "_reduced": None}
