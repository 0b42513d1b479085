"""What an estimator returns."""

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxmals._core.compiling import jit_heavy
from jaxmals._core.linalg import clip_to_psd, nonzero, outer
from jaxmals.estimation import valid_noise
from jaxmals.estimation.results import report, sampling
from jaxmals.estimation.results.entries import Entries, EstimateData
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise
from jaxmals.model.system import System


class Estimate(EstimateData):
    """An identified model.

    `A`, `B`, `reduced_A`, `reduced_B`, `variances_A`, `variances_B`, `offset` and `additive_covariance` are
    unconstrained, so a small variance can come out negative; those that were not estimated are None.
    `system` is a valid model. If `ok` is false, `summary()` says why and what to do.
    """

    @property
    def system(self) -> System:
        """The estimate as a valid model, with positive semidefinite covariances.

        After `fit` it is the most likely valid model. After `mals` it is worked out on each access: a
        covariance with the estimated reduced matrix if there is a valid one, and the nearest valid one if not.
        """
        return self._valid if self._valid is not None else self._for_each(_nearest_system)

    @property
    def edges(self) -> Int[Array, "edge 2"] | None:
        """After `fit_network`, the row and the column in A of each edge. An undirected one is listed once."""
        return None if self.diagnostics.graph is None else self.diagnostics.graph.edges

    def sample(self, key: PRNGKeyArray, count: int) -> System:
        """Valid systems, stacked along a first axis, drawn from the estimate's joint uncertainty.

        They lie about `system`, and allow for more multiplicative noise where the data are few.

        Example:
            >>> radii = jax.vmap(mean_square_radius)(estimate.sample(key, 100))
        """
        return sampling.sample(self, key, count)

    def summary(self, *, level: float = 0.95, full: bool = False) -> str:
        """The verdict, the checks, and the estimates with confidence intervals at this level where known.

        Long tables are cut short unless `full` is set.
        """
        return report.summary(report.one_on_host(self), level, full)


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


@jit_heavy()
def _nearest_system(estimate: Estimate) -> System:
    n, scale = len(estimate.A), nonzero(estimate.diagnostics.scale)
    state_scale, input_scale = scale[:n], scale[n:]
    if estimate.variances_A is None or estimate.variances_B is None:
        variances = jnp.zeros(0, scale.dtype)
        covariances = [
            valid_noise.nearest_covariance(estimate.reduced_A, state_scale, state_scale),
            valid_noise.nearest_covariance(estimate.reduced_B, state_scale, input_scale),
        ]
    else:
        variances = jnp.maximum(jnp.append(estimate.variances_A, estimate.variances_B), 0)
        covariances = []
    if estimate.additive_covariance is not None:
        units = outer(state_scale, state_scale)
        covariances.append(clip_to_psd(estimate.additive_covariance / units) * units)
    return assemble_system(estimate, variances, covariances)
