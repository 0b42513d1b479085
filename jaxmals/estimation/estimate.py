"""What an estimator returns."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.checks import is_traced
from jaxmals._core.linalg import clip_to_psd, einsum, nonzero, outer, safe_sqrt
from jaxmals._core.records import Record, static
from jaxmals.estimation import cone, report
from jaxmals.estimation.diagnostics import Diagnostics
from jaxmals.model.directions import Directions
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise
from jaxmals.model.rollouts import Names
from jaxmals.model.system import System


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

    _variance_covariance: Float[Array, "r+s r+s"] | None

    def _along_directions(self, side: str) -> Array:
        assert self.directions is not None
        assert self._variance_covariance is not None
        own = slice(None, len(self.directions.A)) if side == "A" else slice(len(self.directions.A), None)
        basis = jax.vmap(algebra.reduced_kron)(getattr(self.directions, side))
        return safe_sqrt(einsum("rij,rs,sij->ij", basis, self._variance_covariance[own, own], basis))


class Estimate(Entries):
    """An identified model.

    `A`, `B`, `reduced_A`, `reduced_B`, `variances_A`, `variances_B`, `offset` and `additive_covariance` are
    unconstrained, so a small variance can come out negative; those that were not estimated are None.
    `system` is a valid model. If `ok` is false, `summary()` says why and what to do.
    """

    ok: Bool[Array, ""]
    diagnostics: Diagnostics
    stderr: StandardErrors | None = None
    _valid: System | None = None
    method: str = static(default="mals")
    state_names: Names = static(default=None)
    input_names: Names = static(default=None)

    @property
    def system(self) -> System:
        """The estimate as a valid model, with positive semidefinite covariances.

        After `fit` it is the most likely valid model. After `mals` it is worked out on each access: a
        covariance with the estimated reduced matrix if there is a valid one, and the nearest valid one if not.
        """
        return self._valid if self._valid is not None else self._for_each(_nearest_system)

    def summary(self, *, level: float = 0.95, full: bool = False) -> str:
        """The verdict, the checks, and the estimates with confidence intervals at this level where known.

        Long tables are cut short unless `full` is set.
        """
        if is_traced(self) or self.A.ndim != 2:
            raise ValueError(
                "summary() needs one concrete estimate: call it outside jit, and pick one of a batch with "
                "jax.tree.map(lambda leaf: leaf[k], estimate)"
            )
        return report.summary(jax.device_get(self), level, full)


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
        "_reduced": tuple(cone.split_columns(reduced, (n, m))) if directions is None else None,
    }


def assemble_system(entries: Entries, variances: Array, covariances: list[Array]) -> System:
    """The nominal part of `entries` with valid noise: [Σ_A, Σ_B] unless there are directions, then any W."""
    noises: list[Noise]
    if entries.directions is None:
        pairs = zip(covariances, (entries.A, entries.B), strict=False)
        noises = [CovarianceNoise._unchecked(covariance=c, shape=matrix.shape) for c, matrix in pairs]
    else:
        sides = entries.directions.A, entries.directions.B
        pairs = zip(sides, jnp.split(variances, [len(sides[0])]), strict=True)
        noises = [DirectionalNoise._unchecked(directions=d, variances=v) for d, v in pairs]
    return System._unchecked(
        A=entries.A,
        B=entries.B,
        noise_A=noises[0],
        noise_B=noises[1],
        offset=entries.offset,
        additive_covariance=None if entries.offset is None else covariances[-1],
    )


@jax.jit
def _nearest_system(estimate: Estimate) -> System:
    scales = jnp.split(nonzero(estimate.diagnostics.scale), [len(estimate.A)])
    pairs = zip(estimate._reduced or (), scales, strict=False)
    covariances = [cone.nearest_covariance(reduced, scales[0], scale) for reduced, scale in pairs]
    if estimate.additive_covariance is not None:
        units = outer(scales[0], scales[0])
        covariances.append(clip_to_psd(estimate.additive_covariance / units) * units)
    given = [v for v in (estimate.variances_A, estimate.variances_B) if v is not None]
    return assemble_system(estimate, jnp.maximum(jnp.concatenate([scales[0][:0], *given]), 0), covariances)
