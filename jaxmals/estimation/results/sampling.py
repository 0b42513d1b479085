"""Valid systems, drawn from the joint uncertainty of an estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmals._core.checks import check_count, check_key, known_false, promote
from jaxmals._core.compiling import jit_heavy, jit_light
from jaxmals._core.linalg import clip_to_psd, diagonal, einsum, nonzero, outer, safe_norm, safe_sqrt
from jaxmals._core.loops import for_each
from jaxmals._core.symmetric import half_positions, half_size
from jaxmals.estimation.results.entries import Deviations, EstimateData
from jaxmals.estimation.results.output_entries import OutputDeviations, OutputEstimateData
from jaxmals.estimation.valid_noise import nearest_covariance
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise, entry_deviations, noise_width
from jaxmals.model.observed import ObservedSystem, plant_of
from jaxmals.model.system import System

# Few data understate multiplicative noise and its error together, by the order of its terms over the samples. With
# this factor, stated probabilities of stability hold on the barely stabilisable suspension.
_UNDERSTATEMENT = 8.0


class Uncertain(NamedTuple):
    """A valid model, how chance moves its entries, the number of samples, and whether they determine every entry."""

    model: Any
    deviations: Deviations
    n_samples: Float[Array, ""]
    determined: Bool[Array, ""]

    def draw(self, key: PRNGKeyArray) -> Any:
        """One valid model, or NaN unless `determined`. docs/control.md gives the reason for each step."""
        model, deviations, n_samples = promote((self.model, self.deviations, self.n_samples))
        draws = jax.random.exponential(key, (len(deviations.B) + 1,), n_samples.dtype)
        in_one_row = (deviations.A.any(0).sum(1) + deviations.B.any(0).sum(1)).max()
        leverage = jnp.minimum(in_one_row / n_samples, 0.75)
        weights = jnp.where(self.determined, (draws[1:] - 1) / (1 - leverage), jnp.nan)
        system = plant_of(model)
        terms = sum(map(_terms, (system.noise_A, system.noise_B)))
        inflation = jnp.exp(draws[0] * jnp.minimum(_UNDERSTATEMENT * terms / n_samples, 2))
        system = _drawn_system(system, deviations, weights, inflation)
        if isinstance(deviations, OutputDeviations):
            return _drawn_observed(model, system, deviations, weights)
        return system


def _terms(noise: Noise | None) -> Array | int:
    """The most terms that the noise has in the variance of one state."""
    if isinstance(noise, DirectionalNoise):
        return noise.directions.any(2).sum(0).max()
    return 0 if noise is None else half_size(noise.shape[1])


def uncertain(estimate: Any) -> Uncertain:
    if not isinstance(estimate, EstimateData | OutputEstimateData):
        raise ValueError(f"estimate must be an Estimate or an OutputEstimate, got {type(estimate).__name__}")
    if estimate.A.ndim != 2:
        raise ValueError(f"estimate.A has shape {estimate.A.shape}, expected (n, n): use jax.vmap for a batch")
    if estimate._deviations is None and estimate.stderr is None:
        raise ValueError("this estimate of mals does not know its uncertainty: use bootstrap_mals, or fit")
    if estimate._deviations is None:
        raise ValueError(
            "this estimate lacks the joint covariance of its entries. If an earlier version saved it, fit again. "
            "A model of more than 262,144 unknowns keeps none: give directions"
        )
    determined = _determined(estimate)
    if known_false(determined):
        raise ValueError("the data do not determine every entry of this estimate, as its summary() explains")
    n_samples = (
        estimate.diagnostics.n_transitions if isinstance(estimate, EstimateData) else estimate.diagnostics.n_samples
    )
    return Uncertain(estimate.system, estimate._deviations, n_samples, determined)  # type: ignore[union-attr]


@jit_light()
def _determined(estimate: EstimateData | OutputEstimateData) -> Bool[Array, ""]:
    flags = [estimate.diagnostics.finite, *(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(estimate.stderr))]
    if isinstance(estimate, OutputEstimateData):
        failures = estimate.diagnostics.failures()
        flags += [~failures[name] for name in ("too_few", "constant", "dependent_inputs")]
    return jnp.stack(flags).all()


def sample(estimate: Any, key: PRNGKeyArray, count: int) -> Any:
    check_key(key)
    return _sample(uncertain(estimate), key, check_count("count", count))


@jit_heavy("count")
def _sample(belief: Uncertain, key: PRNGKeyArray, count: int) -> Any:
    return for_each(belief.draw, jax.random.split(key, count))


def _moved(value: Any, changes: Any, weights: Float[Array, " part"]) -> Any:
    return value if value is None or changes is None else value + einsum("k,k...->...", weights, changes)


def _drawn_system(system: System, deviations: Deviations, weights: Float[Array, " part"], inflation: Array) -> System:
    reduced_A, reduced_B = deviations._reduced or (None, None)
    return System._unchecked(
        **{name: _moved(getattr(system, name), getattr(deviations, name), weights) for name in ("A", "B", "offset")},
        noise_A=_drawn_noise(system.noise_A, deviations.variances_A, reduced_A, weights, inflation),
        noise_B=_drawn_noise(system.noise_B, deviations.variances_B, reduced_B, weights, inflation),
        additive_covariance=_drawn_covariance(system.additive_covariance, deviations.additive_covariance, weights),
    )


def _drawn_observed(
    observed: ObservedSystem, system: System, deviations: OutputDeviations, weights: Array
) -> ObservedSystem:
    names = ("C", "D", "output_offset")
    drawn = {name: _moved(getattr(observed, name), getattr(deviations, name), weights) for name in names}
    drawn["system"] = system
    drawn["sensor_covariance"] = _drawn_covariance(observed.sensor_covariance, deviations.sensor_covariance, weights)
    return ObservedSystem._unchecked(**vars(observed) | drawn)


def _drawn_covariance(covariance: Any, changes: Any, weights: Float[Array, " part"]) -> Any:
    if covariance is None or changes is None:
        return covariance
    sizes = nonzero(safe_sqrt(diagonal(covariance) + safe_norm(diagonal(changes), 0)))
    return clip_to_psd(_moved(covariance, changes, weights) / outer(sizes, sizes)) * outer(sizes, sizes)


def _drawn_noise(
    noise: Noise | None, of_variances: Any, of_reduced: Any, weights: Array, inflation: Array
) -> Noise | None:
    if noise is None or noise_width(noise) == 0:
        return noise
    if isinstance(noise, DirectionalNoise):
        variances = jnp.maximum(_moved(noise.variances, of_variances, weights), 0)
        return DirectionalNoise._unchecked(directions=noise.directions, variances=inflation * variances)
    rows, cols = (half_positions(size).diagonal() for size in noise.shape)
    sizes = safe_sqrt(entry_deviations(noise, noise.shape) ** 2 + safe_norm(of_reduced[:, rows][:, :, cols], 0))
    covariance = nearest_covariance(_moved(noise.reduced, of_reduced, weights), *_scales(sizes), noise.covariance)
    return CovarianceNoise._unchecked(covariance=inflation * covariance, shape=noise.shape)


def _scales(sizes: Float[Array, "n cols"]) -> tuple[Float[Array, " n"], Float[Array, " cols"]]:
    """Units for the rows and the columns, in which entries of these sizes are of order one."""
    sizes = jax.lax.stop_gradient(sizes)
    columns = 1 / nonzero(sizes.max(0))
    return nonzero((sizes * columns).max(1)), columns
