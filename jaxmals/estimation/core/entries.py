"""The numbers of an estimate, as plain data."""

from typing import Any

from jaxtyping import Array, Bool, Float, Shaped

from jaxmals import algebra
from jaxmals._core.backend import at_once, xp
from jaxmals._core.linalg import einsum, power_of_two, safe_sqrt
from jaxmals._core.loops import for_each
from jaxmals._core.records import Record, optional
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.unknowns import Unknowns, split_variances
from jaxmals.estimation.core.valid_noise import split_columns
from jaxmals.model.directions import Directions, directions_by_side
from jaxmals.model.noise import DirectionalNoise
from jaxmals.model.sides import Side, by_side, in_blocks
from jaxmals.model.system import reduced_block

# [A B offset], the variances along directions, and the reduced matrices of the sides beside half_vec(W).
Parts = tuple[Shaped[Array, "n d"], Shaped[Array, " r+s"], Shaped[Array, "half_n p"]]


class Entries(Record):
    """One number for each parameter. With directions, the reduced matrices (n⁴ entries) are not stored.

    Without, `_reduced` holds `reduced_A`, `reduced_B`, and `reduced_AB` if it was estimated.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    offset: Float[Array, " n"] | None
    additive_covariance: Float[Array, "n n"] | None
    variances_A: Float[Array, " r"] | None
    variances_B: Float[Array, " s"] | None
    directions: Directions | None
    _reduced: tuple[Float[Array, "half_n _"], ...] | None
    variances_AB: Float[Array, " t"] | None = optional()

    @property
    def reduced_A(self) -> Float[Array, "half_n half_n"]:
        """The noise on A: it takes half_vec(x xᵀ) to its part of the next state's half-vectorised covariance."""
        return self._block(Side.A)

    @property
    def reduced_B(self) -> Float[Array, "half_n half_m"]:
        """The noise on B: the same for half_vec(u uᵀ)."""
        return self._block(Side.B)

    @property
    def reduced_AB(self) -> Float[Array, "half_n n*m"]:
        """The cross terms: the same for vec(x uᵀ). It is zero if Ā and B̄ were taken as independent."""
        return self._block(Side.AB)

    @property
    def _variances(self) -> dict[Side, Array]:
        return by_side(self.variances_A, self.variances_B, self.variances_AB)

    @property
    def _correlated(self) -> bool:
        return Side.AB in (self._variances or by_side(*self._reduced or ()))

    def _shown(self) -> dict[str, Any]:
        stored = {f"reduced_{side.name}": block for side, block in by_side(*self._reduced or ()).items()}
        return {"A": self.A, "B": self.B} | stored | super()._shown()

    def _block(self, block: Side) -> Array:
        stored = by_side(*self._reduced or ())
        if block in stored:
            return stored[block]
        if block is Side.AB and not self._correlated:
            return reduced_block({}, block, self.B)
        return self._from_variances(block)

    @at_once(static="block")
    def _from_variances(self, block: Side) -> Array:
        return self._for_each(lambda one: one._along_directions(block))

    def _along_directions(self, block: Side) -> Array:
        noises: dict[Side, Any] = {
            side: DirectionalNoise._unchecked(directions=matrices, variances=self._variances[side])
            for side, matrices in directions_by_side(self.directions).items()
        }
        return reduced_block(noises, block, self.B)

    def _for_each(self, function: Any) -> Any:
        """Apply `function` to this record, or to each one if `vmap` has stacked several."""
        return function(self) if self.A.ndim == 2 else for_each(lambda one: one._for_each(function), self)


class StandardErrors(Entries):
    """The standard error of each entry of an `Estimate`, under the same names."""

    _variance_correlation: Float[Array, "r+s r+s"] | None

    def _along_directions(self, block: Side) -> Array:
        assert self._variance_correlation is not None
        sides = {side: M for side, M in directions_by_side(self.directions).items() if side in (block, Side.AB)}
        numbers = split_variances(xp.arange(len(self._variance_correlation)), self.directions)
        own = xp.concatenate([numbers[side] for side in sides])
        basis = xp.concatenate(
            [in_blocks(algebra.reduced_kron(M), side, *self.B.shape)[block] for side, M in sides.items()]
        )
        errors = xp.concatenate([self._variances[side] for side in sides])[:, None, None]
        shares = basis * xp.where(xp.isinf(errors), 0, errors)
        unit = power_of_two(xp.abs(shares).max(0, initial=0))
        variance = einsum("rij,rs,sij->ij", shares / unit, self._variance_correlation[own[:, None], own], shares / unit)
        return xp.where((xp.isinf(errors) & (basis != 0)).any(0), xp.inf, unit * safe_sqrt(variance))


class Deviations(Record):
    """The joint covariance of all entries, as the changes that each part of the data makes to them.

    The outer products of the rows sum to the covariance, which is never formed: it grows with the fourth power of n.
    """

    A: Float[Array, "part n n"]
    B: Float[Array, "part n m"]
    offset: Float[Array, "part n"] | None
    additive_covariance: Float[Array, "part n n"] | None
    variances_A: Float[Array, "part r"] | None
    variances_B: Float[Array, "part s"] | None
    _reduced: tuple[Float[Array, "part half_n _"], ...] | None
    variances_AB: Float[Array, "part t"] | None = optional()


class OutputEntries(Entries):
    """One number for each parameter, those of the sensors included."""

    C: Float[Array, "p n"]
    D: Float[Array, "p m"]
    output_offset: Float[Array, " p"] | None
    sensor_covariance: Float[Array, "p p"]
    reduced_C: Float[Array, "half_p half_n"] | None = optional()


class OutputErrors(OutputEntries, StandardErrors):
    """The standard error of each entry of an `OutputEstimate`, under the same names. It is zero for a fixed one."""


class OutputDeviations(Deviations):
    """`Deviations` with the sensors' entries."""

    C: Float[Array, "part p n"]
    D: Float[Array, "part p m"]
    output_offset: Float[Array, "part p"] | None
    sensor_covariance: Float[Array, "part p p"]
    reduced_C: Float[Array, "part half_p half_n"] | None = optional()


def entry_fields(parts: Parts, unknowns: Unknowns) -> dict[str, Any]:
    """The fields of `Entries` but for the directions. The parts may be stacked."""
    (nominal, variances, reduced), additive = parts, unknowns.additive
    n, along = nominal.shape[-2], split_variances(variances, unknowns.directions)
    m = nominal.shape[-1] - n - additive
    return {
        "A": nominal[..., :n],
        "B": nominal[..., n : n + m],
        "offset": nominal[..., -1] if additive else None,
        "additive_covariance": algebra.unhalf_vec(reduced[..., -1]) if additive else None,
        **{f"variances_{side.name}": along.get(side) for side in Side},
        "_reduced": tuple(_blocks(reduced, unknowns, n, m).values()) or None,
    }


def _blocks(reduced: Shaped[Array, "... half_n p"], unknowns: Unknowns, n: int, m: int) -> dict[Side, Array]:
    pairs = zip(unknowns.sides, split_columns(reduced, unknowns.columns(n, m)), strict=False)
    return {block: values for side, part in pairs for block, values in in_blocks(part, side, n, m).items()}


def uncertainty_fields(spread: Spread, unknowns: Unknowns) -> dict[str, Any]:
    """The `stderr` and the `_deviations` of an `Estimate`."""
    errors = entry_fields(spread.errors, unknowns)
    return {
        "stderr": StandardErrors(**errors, directions=unknowns.directions, _variance_correlation=spread.correlation),
        "_deviations": None if spread.influences is None else Deviations(**entry_fields(spread.influences, unknowns)),
    }


def confounded_terms(
    variances: Bool[Array, " r"], reduced: Bool[Array, "half_n p"], unknowns: Unknowns, n: int, m: int
) -> Bool[Array, " 3"]:
    """Whether any marked entry belongs to the noise on A, to the noise on B, and to the additive noise."""
    marked = split_variances(variances, unknowns.directions) or _blocks(reduced, unknowns, n, m)
    on_both = marked[Side.AB].any() if Side.AB in marked else False
    additive = reduced[:, reduced.shape[1] - unknowns.additive :]
    return xp.stack([marked[Side.A].any() | on_both, marked[Side.B].any() | on_both, additive.any()])
