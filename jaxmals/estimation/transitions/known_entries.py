"""Entries of A and B that are held fixed. Each row is then a regression on its free entries alone."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import xp
from jaxmals._core.least_squares import Conditioning, gram_conditioning, whiten
from jaxmals._core.linalg import block_diag, einsum, matmul
from jaxmals._core.loops import for_each


def to_data_units(whitener: Float[Array, "n+m n+m"], centre: Float[Array, " n+m"], additive: bool) -> Array:
    """Coefficients of the whitened regressors, times this (d, d) matrix, are [A B offset − the targets' centre]."""
    if not additive:
        return whitener
    shift = -matmul(whitener, centre)[:, None]
    return xp.block([[whitener, shift], [xp.zeros_like(shift.T), xp.ones_like(shift[:1])]])


class FreeEntries(NamedTuple):
    """Row i of the whitened coefficients is that of `known_whitened`, plus any vector times `projectors[i]`.

    `row_maps[i]` takes that free part to the data's units, in which it is zero at every known entry. `colour` takes
    the whitened regressors back to the centred (x, u).
    """

    known: Float[Array, "n d"]
    known_whitened: Float[Array, "n d"]
    projectors: Float[Array, "n d d"]
    row_maps: Float[Array, "n d d"]
    colour: Float[Array, "n+m d"]
    row_conditioning: Conditioning

    @classmethod
    def of(
        cls,
        known: Float[Array, "n n+m"],
        covariance: Float[Array, "n+m n+m"],
        whitener: Float[Array, "n+m n+m"],
        centre: Float[Array, " n+m"],
        additive: bool,
    ) -> "FreeEntries":
        """`known` is NaN at the free entries. The other arguments describe the regressors."""
        colour, values, extra = matmul(covariance, whitener.T), xp.where(xp.isnan(known), 0, known), int(additive)

        def row(free: Bool[Array, " n+m"]) -> tuple[Array, Array, Conditioning]:
            own, correlation = whiten(xp.where(free & free[:, None], covariance, 0))
            frame = block_diag(matmul(own, colour), xp.eye(extra, dtype=own.dtype))
            row_map = matmul(frame.T, to_data_units(own, centre, additive))
            return matmul(frame.T, frame), row_map, gram_conditioning(correlation + xp.diag(~free))

        projectors, row_maps, conditioning = for_each(row, xp.isnan(known))
        colour = xp.pad(colour, [(0, 0), (0, extra)])
        with_offset = xp.hstack([values, xp.tile(-matmul(values, centre)[:, None], extra)])
        return cls(with_offset, matmul(values, colour), projectors, row_maps, colour, conditioning)

    def project(self, change: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """The part of a change of the coefficients that leaves the known entries as they are."""
        return einsum("ij,ijk->ik", change, self.projectors)

    @property
    def conditioning(self) -> Conditioning:
        """That of the worst row, with every regressor that is dependent in some row."""
        values, dependent = self.row_conditioning.singular_values, self.row_conditioning.dependent
        return Conditioning(values[xp.argmin(values.min(1) - (values == 0).sum(1))], dependent.any(0))
