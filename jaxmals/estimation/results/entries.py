"""The numbers of an estimate, as plain data."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from jaxmals import algebra
from jaxmals._core.linalg import einsum, power_of_two, safe_sqrt
from jaxmals._core.records import Record, static
from jaxmals.estimation import valid_noise
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.model.directions import Directions
from jaxmals.model.noise import DirectionalNoise
from jaxmals.model.rollouts import Names
from jaxmals.model.system import System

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
        return self._reduced[0] if self._reduced else self._for_each(lambda one: one._along_directions("A"))

    @property
    def reduced_B(self) -> Float[Array, "half_n half_m"]:
        """For P E[B̄ ⊗ B̄] Q."""
        return self._reduced[1] if self._reduced else self._for_each(lambda one: one._along_directions("B"))

    def _along_directions(self, side: str) -> Array:
        matrices, variances = getattr(self.directions, side), getattr(self, f"variances_{side}")
        return DirectionalNoise._unchecked(directions=matrices, variances=variances).reduced

    def _for_each(self, function: Any) -> Any:
        """Apply `function` to this record, or to each one if `vmap` has stacked several."""
        for _ in range(self.A.ndim - 2):
            function = jax.vmap(function)
        return function(self)


class StandardErrors(Entries):
    """The standard error of each entry of an `Estimate`, under the same names."""

    _variance_correlation: Float[Array, "r+s r+s"] | None

    def _along_directions(self, side: str) -> Array:
        assert self.directions is not None
        assert self._variance_correlation is not None
        own = slice(None, len(self.directions.A)) if side == "A" else slice(len(self.directions.A), None)
        basis = jax.vmap(algebra.reduced_kron)(getattr(self.directions, side))
        errors = getattr(self, f"variances_{side}")[:, None, None]
        shares = basis * jnp.where(jnp.isinf(errors), 0, errors)
        unit = power_of_two(jnp.abs(shares).max(0, initial=0))
        variance = einsum("rij,rs,sij->ij", shares / unit, self._variance_correlation[own, own], shares / unit)
        return jnp.where((jnp.isinf(errors) & (basis != 0)).any(0), jnp.inf, unit * safe_sqrt(variance))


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

    @classmethod
    def of(cls, changes: Parts, unknowns: Unknowns) -> "Deviations":
        def one(parts: Parts) -> "Deviations":
            fields = entry_fields(*parts, unknowns.directions, unknowns.additive)
            return cls(**{name: value for name, value in fields.items() if name != "directions"})

        return jax.vmap(one)(changes)


def affordable_parts(n_entries: int) -> int:
    """How many rows the `Deviations` may have. 512 give each variance to 6 %, and too few are worse than none."""
    count = min(2**23 // n_entries, 512)
    return count if count >= 32 else 0


class EstimateData(Entries):
    """The fields of an `Estimate`, which is all that its wording needs."""

    ok: Bool[Array, ""]
    diagnostics: Diagnostics
    stderr: StandardErrors | None = None
    _valid: System | None = None
    _deviations: Deviations | None = None
    method: str = static(default="mals")
    state_names: Names = static(default=None)
    input_names: Names = static(default=None)


def entry_fields(
    nominal: Float[Array, "n n+m+c"],
    variances: Float[Array, " r+s"],
    reduced: Float[Array, "half_n p"],
    directions: Directions | None,
    additive: bool,
) -> dict[str, Any]:
    """The fields of `Entries`, from [A B offset] and from [reduced_A reduced_B half_vec(W)] or variances."""
    n, m = len(nominal), nominal.shape[1] - len(nominal) - additive
    r = 0 if directions is None else len(directions.A)
    return {
        "A": nominal[:, :n],
        "B": nominal[:, n : n + m],
        "offset": nominal[:, -1] if additive else None,
        "additive_covariance": algebra.unhalf_vec(reduced[:, -1]) if additive else None,
        "variances_A": None if directions is None else variances[:r],
        "variances_B": None if directions is None else variances[r:],
        "directions": directions,
        "_reduced": tuple(valid_noise.split_columns(reduced, (n, m))) if directions is None else None,
    }


def unbounded(errors: Parts, undetermined: Parts) -> Parts:
    """What the data do not determine need not vary between samples, but its standard error is infinite."""
    return jax.tree.map(lambda error, unknown: jnp.where(unknown, jnp.inf, error), errors, undetermined)


def confounded_terms(
    variances: Bool[Array, " r+s"], reduced: Bool[Array, "half_n p"], directions: Directions | None, additive: bool
) -> Bool[Array, " 3"]:
    """Whether any marked entry belongs to the noise on A, to the noise on B, and to the additive noise."""
    if directions is None:
        terms, on_A = reduced[:, : reduced.shape[1] - additive].any(0), len(reduced)
    else:
        terms, on_A = variances, len(directions.A)
    return jnp.stack([terms[:on_A].any(), terms[on_A:].any(), reduced[:, reduced.shape[1] - additive :].any()])
