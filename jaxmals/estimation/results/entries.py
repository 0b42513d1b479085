"""The numbers of an estimate, as plain data."""

from typing import Any

from jaxtyping import Array, Bool, Float, Shaped

from jaxmals import algebra
from jaxmals._core.backend import at_once, xp
from jaxmals._core.linalg import einsum, power_of_two, safe_sqrt
from jaxmals._core.loops import for_each
from jaxmals._core.records import Record
from jaxmals.estimation.inference.sandwich import Spread
from jaxmals.estimation.inference.unknowns import Unknowns
from jaxmals.estimation.inference.valid_noise import split_columns
from jaxmals.model.directions import Directions
from jaxmals.model.noise import DirectionalNoise

# [A B offset], the variances along directions, and [reduced_A reduced_B half_vec(W)].
Parts = tuple[Shaped[Array, "n d"], Shaped[Array, " r+s"], Shaped[Array, "half_n p"]]


class Entries(Record):
    """One number for each parameter. With directions, the reduced matrices (n⁴ entries) are not stored."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    offset: Float[Array, " n"] | None
    additive_covariance: Float[Array, "n n"] | None
    variances_A: Float[Array, " r"] | None
    variances_B: Float[Array, " s"] | None
    directions: Directions | None
    _reduced: tuple[Float[Array, "half_n half_n"], Float[Array, "half_n half_m"]] | None

    @property
    def reduced_A(self) -> Float[Array, "half_n half_n"]:
        """For P E[Ā ⊗ Ā] Q."""
        return self._reduced[0] if self._reduced else self._from_variances("A")

    @property
    def reduced_B(self) -> Float[Array, "half_n half_m"]:
        """For P E[B̄ ⊗ B̄] Q."""
        return self._reduced[1] if self._reduced else self._from_variances("B")

    @at_once(static="side")
    def _from_variances(self, side: str) -> Array:
        return self._for_each(lambda one: one._along_directions(side))

    def _along_directions(self, side: str) -> Array:
        matrices, variances = getattr(self.directions, side), getattr(self, f"variances_{side}")
        return DirectionalNoise._unchecked(directions=matrices, variances=variances).reduced

    def _for_each(self, function: Any) -> Any:
        """Apply `function` to this record, or to each one if `vmap` has stacked several."""
        return function(self) if self.A.ndim == 2 else for_each(lambda one: one._for_each(function), self)


class StandardErrors(Entries):
    """The standard error of each entry of an `Estimate`, under the same names."""

    _variance_correlation: Float[Array, "r+s r+s"] | None

    def _along_directions(self, side: str) -> Array:
        assert self.directions is not None
        assert self._variance_correlation is not None
        own = slice(None, len(self.directions.A)) if side == "A" else slice(len(self.directions.A), None)
        basis = algebra.reduced_kron(getattr(self.directions, side))
        errors = getattr(self, f"variances_{side}")[:, None, None]
        shares = basis * xp.where(xp.isinf(errors), 0, errors)
        unit = power_of_two(xp.abs(shares).max(0, initial=0))
        variance = einsum("rij,rs,sij->ij", shares / unit, self._variance_correlation[own, own], shares / unit)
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
    _reduced: tuple[Float[Array, "part half_n half_n"], Float[Array, "part half_n half_m"]] | None


class OutputEntries(Entries):
    """One number for each parameter, those of the sensors included."""

    C: Float[Array, "p n"]
    D: Float[Array, "p m"]
    output_offset: Float[Array, " p"] | None
    sensor_covariance: Float[Array, "p p"]


class OutputErrors(OutputEntries, StandardErrors):
    """The standard error of each entry of an `OutputEstimate`, under the same names. It is zero for a fixed one."""


class OutputDeviations(Deviations):
    """`Deviations` with the sensors' entries."""

    C: Float[Array, "part p n"]
    D: Float[Array, "part p m"]
    output_offset: Float[Array, "part p"] | None
    sensor_covariance: Float[Array, "part p p"]


def entry_fields(parts: Parts, unknowns: Unknowns) -> dict[str, Any]:
    """The fields of `Entries` but for the directions. The parts may be stacked."""
    (nominal, variances, reduced), directions, additive = parts, unknowns.directions, unknowns.additive
    n, r = nominal.shape[-2], 0 if directions is None else len(directions.A)
    m = nominal.shape[-1] - n - additive
    return {
        "A": nominal[..., :n],
        "B": nominal[..., n : n + m],
        "offset": nominal[..., -1] if additive else None,
        "additive_covariance": algebra.unhalf_vec(reduced[..., -1]) if additive else None,
        "variances_A": None if directions is None else variances[..., :r],
        "variances_B": None if directions is None else variances[..., r:],
        "_reduced": tuple(split_columns(reduced, (n, m))) if directions is None else None,
    }


def uncertainty_fields(spread: Spread, unknowns: Unknowns) -> dict[str, Any]:
    """The `stderr` and the `_deviations` of an `Estimate`."""
    errors = entry_fields(spread.errors, unknowns)
    return {
        "stderr": StandardErrors(**errors, directions=unknowns.directions, _variance_correlation=spread.correlation),
        "_deviations": None if spread.influences is None else Deviations(**entry_fields(spread.influences, unknowns)),
    }


def confounded_terms(variances: Bool[Array, " r+s"], reduced: Bool[Array, "half_n p"], unknowns: Unknowns) -> Array:
    """Whether any marked entry belongs to the noise on A, to the noise on B, and to the additive noise."""
    multiplicative, additive = xp.split(reduced, [reduced.shape[1] - unknowns.additive], axis=1)
    if unknowns.directions is None:
        terms, on_A = multiplicative.any(0), len(reduced)
    else:
        terms, on_A = variances, len(unknowns.directions.A)
    return xp.stack([terms[:on_A].any(), terms[on_A:].any(), additive.any()])
