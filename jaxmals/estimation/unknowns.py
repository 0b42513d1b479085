"""Which parameters an estimator is asked for."""

import numpy as np

from jaxmals._core.records import Record, static
from jaxmals.model.directions import Directions, RankOne, checked_directions, rank_one_form


class Unknowns(Record):
    """A and B; full covariances or the variances along `directions`; and perhaps the additive terms."""

    directions: Directions | None
    forms: tuple[RankOne | None, RankOne | None]
    additive: bool = static()

    @classmethod
    def of(cls, n: int, m: int, directions: Directions | None, additive: bool, dtype: np.dtype) -> "Unknowns":
        known = checked_directions(directions, n, m, dtype)
        forms = (None, None) if known is None else (rank_one_form(known.A), rank_one_form(known.B))
        return cls(known, forms, bool(additive))

    @property
    def n_directions(self) -> int:
        return 0 if self.directions is None else len(self.directions.A) + len(self.directions.B)

    def columns(self, n: int, m: int) -> list[int]:
        """The widths of the random matrices whose full covariance is unknown. Additive noise has one column."""
        return ([n, m] if self.directions is None else []) + [1] * self.additive
