"""Which parameters an estimator is asked for."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import is_traced
from jaxmals._core.checks import as_numbers, check_shape
from jaxmals._core.records import Record, static
from jaxmals.model.directions import Directions, RankOne, checked_directions, directions_by_side, rank_one_form
from jaxmals.model.sides import Side


class Unknowns(Record):
    """A and B; full covariances or the variances along `directions`; and perhaps the additive terms.

    `known` is [A B] with NaN at the entries that are to be estimated. If `correlated`, one covariance spans A and B.
    """

    directions: Directions | None
    forms: dict[Side, RankOne | None]
    additive: bool = static()
    correlated: bool = static(default=False)
    known: Float[Array, "n n+m"] | None = None

    @classmethod
    def of(
        cls, n: int, m: int, directions: Directions | None, additive: bool, correlated: bool, dtype: np.dtype
    ) -> "Unknowns":
        known = checked_directions(directions, n, m, dtype)
        joint = known is not None and known.AB is not None
        if correlated and m and known is not None and not joint:
            raise ValueError(
                "correlated=True, but each of these directions is one of A or of B alone. Give those that move both "
                "as Directions(AB=...), or leave out the directions"
            )
        forms = {side: rank_one_form(matrices) for side, matrices in directions_by_side(known).items()}
        return cls(known, forms, bool(additive), joint or bool(correlated and m))

    @property
    def n_directions(self) -> int:
        return sum(map(len, directions_by_side(self.directions).values()))

    @property
    def rank_one(self) -> dict[Side, RankOne] | None:
        """The directions as pairs of vectors, if all have that form."""
        forms = {side: form for side, form in self.forms.items() if form is not None}
        return forms if forms and len(forms) == len(self.forms) else None

    @property
    def sides(self) -> tuple[Side, ...]:
        """Those whose full covariance is unknown."""
        return full_sides(self.correlated) if self.directions is None else ()

    def columns(self, n: int, m: int) -> list[int]:
        """The widths of the random matrices whose full covariance is unknown. Additive noise has one column."""
        return [side.width(n, m) for side in self.sides] + [1] * self.additive


def full_sides(correlated: bool) -> tuple[Side, ...]:
    return (Side.AB,) if correlated else (Side.A, Side.B)


def split_variances(
    variances: Shaped[Array, "... r"], directions: Directions | None
) -> dict[Side, Shaped[Array, "... _"]]:
    """The variances of all directions, side by side, as those of each side."""
    counts = {side: len(matrices) for side, matrices in directions_by_side(directions).items()}
    ends = itertools.pairwise(itertools.accumulate(counts.values(), initial=0))
    return {side: variances[..., start:stop] for side, (start, stop) in zip(counts, ends, strict=True)}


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
