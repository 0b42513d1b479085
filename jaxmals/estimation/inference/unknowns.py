"""Which parameters an estimator is asked for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import is_traced
from jaxmals._core.checks import as_numbers, check_shape
from jaxmals._core.records import Record, static
from jaxmals.model.directions import Directions, RankOne, checked_directions, rank_one_form


class Unknowns(Record):
    """A and B; full covariances or the variances along `directions`; and perhaps the additive terms.

    `known` is [A B] with NaN at the entries that are to be estimated.
    """

    directions: Directions | None
    forms: tuple[RankOne | None, RankOne | None]
    additive: bool = static()
    known: Float[Array, "n n+m"] | None = None

    @classmethod
    def of(cls, n: int, m: int, directions: Directions | None, additive: bool, dtype: np.dtype) -> "Unknowns":
        known = checked_directions(directions, n, m, dtype)
        forms = (None, None) if known is None else (rank_one_form(known.A), rank_one_form(known.B))
        return cls(known, forms, bool(additive))

    @property
    def n_directions(self) -> int:
        return 0 if self.directions is None else len(self.directions.A) + len(self.directions.B)

    @property
    def rank_one(self) -> tuple[RankOne, RankOne] | None:
        """The directions of A and of B as pairs of vectors, if all have that form."""
        a, b = self.forms
        return None if a is None or b is None else (a, b)

    def columns(self, n: int, m: int) -> list[int]:
        """The widths of the random matrices whose full covariance is unknown. Additive noise has one column."""
        return ([n, m] if self.directions is None else []) + [1] * self.additive


def checked_known(name: str, matrix: ArrayLike | None, n: int, columns: int) -> Any:
    """A matrix with NaN at its free entries, or at all of them if it is not given."""
    if matrix is None:
        return np.full((n, columns), np.nan)
    values = as_numbers(name, matrix)
    check_shape(name, values, n=n, **{"columns" if name.endswith("A") else "m": columns})
    if not is_traced(values) and np.isinf(values).any():
        raise ValueError(f"{name} holds infinity: give a finite value for a known entry, and NaN for a free one")
    return values


def known_entries(
    known_A: ArrayLike | None, known_B: ArrayLike | None, n: int, m: int, dtype: np.dtype
) -> Float[Array, "n n+m"] | None:
    if known_A is None and known_B is None:
        return None
    sides = checked_known("known_A", known_A, n, n), checked_known("known_B", known_B, n, m)
    return jnp.hstack(sides, dtype=dtype) if is_traced(sides) else jax.device_put(np.hstack(sides).astype(dtype))
