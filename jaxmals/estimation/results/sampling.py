"""Valid systems, drawn from the joint uncertainty of an estimate."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmals._core.arrays import collapse, stop_gradient
from jaxmals._core.backend import always, at_once, compiled, xp
from jaxmals._core.checks import promote
from jaxmals._core.linalg import clip_to_psd, diagonal, matmul, nonzero, outer, safe_norm, safe_sqrt
from jaxmals._core.loops import for_many
from jaxmals._core.precision import stored_type
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_positions, half_size
from jaxmals.estimation.checks.heavy_tails import samples_for_one
from jaxmals.estimation.core.entries import Deviations, OutputDeviations
from jaxmals.estimation.core.valid_noise import nearest_covariance
from jaxmals.model.delay import DelayLine
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise, entry_deviations, noise_width
from jaxmals.model.observed import ObservedSystem, plant_of
from jaxmals.model.sides import Side, by_side, from_blocks
from jaxmals.model.system import System, noise_fields, noises_of

# Few data understate multiplicative noise and its error together, by the order of its terms over the effective
# samples. With this factor, stated probabilities of stability hold on the barely stabilisable suspension.
_UNDERSTATEMENT = 8.0
# Both corrections are of first order. With hardly more samples than unknowns they stop here, so that draws stay finite.
_MOST_UNDERSTATEMENT, _MOST_LEVERAGE = 2, 0.75


class Uncertain(NamedTuple):
    """A valid model, how chance moves its entries, the number of samples, and whether they determine every entry.

    For the user's own model, the `deviations` are shaped like it, with a first axis. With dead time, the
    entries are those of the model that is `undelayed`, which has a `line` before it. The `kurtosis` is the noise's.
    """

    model: Any
    deviations: Any
    n_samples: Float[Array, ""]
    determined: Bool[Array, ""]
    undelayed: ObservedSystem | None = None
    line: DelayLine | None = None
    kurtosis: Float[Array, ""] | None = None

    def draw(self, chances: Float[Array, "... part+1"]) -> Any:
        """A valid model for each row of chances, or NaN unless `determined`. See docs/methods/uncertainty.md."""
        model, deviations, n_samples = promote((self.undelayed or self.model, self.deviations, self.n_samples))
        if isinstance(deviations, Deviations) and deviations._reduced is not None:
            model = _with_full_covariances(model)
        of_plant = plant_of(deviations)
        in_one_row = (of_plant.A.any(0).sum(1) + of_plant.B.any(0).sum(1)).max().astype(n_samples.dtype)
        leverage = xp.minimum(in_one_row / n_samples, _MOST_LEVERAGE)
        weights = xp.where(self.determined, (chances[..., 1:] - 1) / (1 - leverage), xp.nan)
        system = plant_of(model)
        terms = xp.asarray(sum(map(_terms, noises_of(system).values())), n_samples.dtype)
        understatement = _UNDERSTATEMENT * terms * samples_for_one(promote(self).kurtosis) / n_samples
        inflation = xp.exp(chances[..., :1] * xp.minimum(understatement, _MOST_UNDERSTATEMENT))
        if isinstance(deviations, Deviations):
            drawn: Any = _drawn_system(system, deviations, weights, inflation)
        else:
            drawn = _drawn_fields(model, deviations, weights, inflation)
        if isinstance(deviations, OutputDeviations):
            drawn = _drawn_observed(model, drawn, deviations, weights)
        if self.line is not None:
            drawn, model = self.line.before(drawn), self.model
            drawn = drawn._with(D=None) if model.D is None else drawn
        stack = chances.shape[:-1]
        return jax.tree.map(lambda one, own: xp.broadcast_to(one, (*stack, *own.shape)), drawn, model)


def _with_full_covariances(model: Any) -> Any:
    """An estimate far from zero may hold them as directions, but it is their entries that chance moves."""
    if isinstance(model, ObservedSystem):
        return model._with(system=_with_full_covariances(model.system))
    return model._with(**noise_fields({side: noise.as_covariance() for side, noise in noises_of(model).items()}))


def _terms(noise: Noise) -> Array | int:
    """The most terms that the noise has in the variance of one state."""
    if isinstance(noise, DirectionalNoise):
        return noise.directions.any(2).sum(0).max()
    return half_size(noise.shape[1])


def chances(belief: Uncertain, key: PRNGKeyArray, count: int) -> Float[Array, "count part+1"]:
    """The random numbers behind so many draws. They depend on their type, so that is the one which the user sees."""
    like = promote(belief).n_samples
    return _exponentials(key, count, len(plant_of(belief.deviations).B) + 1, stored_type(like)).astype(like.dtype)


@compiled(static=("count", "width", "dtype"))
def _exponentials(key: PRNGKeyArray, count: int, width: int, dtype: np.dtype) -> Float[Array, "count width"]:
    return jax.vmap(lambda key: jax.random.exponential(key, (width,), dtype))(jax.random.split(key, count))


@at_once(always, static="count")
def draw_models(belief: Uncertain, key: PRNGKeyArray, count: int) -> Any:
    return for_many(belief.draw, chances(belief, key, count))


def _moved(value: Any, changes: Any, weights: Float[Array, " part"]) -> Any:
    if value is None or changes is None:
        return value
    return value + matmul(weights, collapse(changes, 1)).reshape(*weights.shape[:-1], *value.shape)


def _drawn_system(system: System, deviations: Deviations, weights: Float[Array, " part"], inflation: Array) -> System:
    along_directions = by_side(deviations.variances_A, deviations.variances_B, deviations.variances_AB)

    def drawn(side: Side, noise: Noise) -> Noise:
        if deviations._reduced is None:
            return _drawn_noise(noise, along_directions.get(side), weights, inflation)
        return _drawn_noise(noise, from_blocks(deviations._reduced, side, *system.B.shape), weights, inflation)

    return System._unchecked(
        **{name: _moved(getattr(system, name), getattr(deviations, name), weights) for name in ("A", "B", "offset")},
        **noise_fields({side: drawn(side, noise) for side, noise in noises_of(system).items()}),
        additive_covariance=_drawn_covariance(system.additive_covariance, deviations.additive_covariance, weights),
    )


def _drawn_observed(
    observed: ObservedSystem, system: System, deviations: OutputDeviations, weights: Array
) -> ObservedSystem:
    names = ("C", "D", "output_offset")
    drawn = {name: _moved(getattr(observed, name), getattr(deviations, name), weights) for name in names}
    drawn["system"] = system
    drawn["sensor_covariance"] = _drawn_covariance(observed.sensor_covariance, deviations.sensor_covariance, weights)
    if observed.noise_C is not None and deviations.reduced_C is not None:
        drawn["noise_C"] = _drawn_noise(observed.noise_C, deviations.reduced_C, weights, xp.ones_like(weights[..., :1]))
    return observed._with(**drawn)


def _drawn_fields(record: Any, changes: Any, weights: Float[Array, " part"], inflation: Array) -> Any:
    """A system, an observed one or a noise, with each of its arrays moved and made valid."""

    def drawn(name: str, value: Any, change: Any) -> Any:
        if isinstance(value, Record):
            return _drawn_fields(value, change, weights, xp.ones_like(inflation) if name == "noise_C" else inflation)
        if value is None or name == "shape" or value.size == 0:
            return value
        if name == "variances":
            return inflation * xp.maximum(_moved(value, change, weights), 0)
        if name == "covariance":
            return inflation[..., None] * _drawn_covariance(value, change, weights)
        return (_drawn_covariance if name.endswith("_covariance") else _moved)(value, change, weights)

    return record._unchecked(
        **{name: drawn(name, value, getattr(changes, name)) for name, value in vars(record).items()}
    )


def _drawn_covariance(covariance: Any, changes: Any, weights: Float[Array, " part"]) -> Any:
    if covariance is None or changes is None:
        return covariance
    sizes = nonzero(safe_sqrt(diagonal(covariance) + safe_norm(diagonal(changes), 0)))
    return clip_to_psd(_moved(covariance, changes, weights) / outer(sizes, sizes)) * outer(sizes, sizes)


def _drawn_noise(noise: Noise, changes: Array | None, weights: Array, inflation: Array) -> Noise:
    """`changes` are those of the variances along its directions, or of its reduced matrix. Without any, it is fixed."""
    if changes is None or noise_width(noise) == 0:
        return noise
    if isinstance(noise, DirectionalNoise):
        variances = xp.maximum(_moved(noise.variances, changes, weights), 0)
        return DirectionalNoise._unchecked(directions=noise.directions, variances=inflation * variances)
    rows, cols = (half_positions(size).diagonal() for size in noise.shape)
    sizes = safe_sqrt(entry_deviations(noise) ** 2 + safe_norm(changes[:, rows][:, :, cols], 0))
    covariance = nearest_covariance(_moved(noise.reduced, changes, weights), *_scales(sizes), noise.covariance)
    return CovarianceNoise._unchecked(covariance=inflation[..., None] * covariance, shape=noise.shape)


def _scales(sizes: Float[Array, "n cols"]) -> tuple[Float[Array, " n"], Float[Array, " cols"]]:
    """Units for the rows and the columns, in which entries of these sizes are of order one."""
    sizes = stop_gradient(sizes)
    columns = 1 / nonzero(sizes.max(0))
    return nonzero((sizes * columns).max(1)), columns
