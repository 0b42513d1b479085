"""The filter of `estimate_states`, a step at a time.

Between steps the belief is rounded to its type. After a wide prior its covariance has vast entries, whose differences
hold all that has been learnt. So it also keeps the factors of L diag(d) Lᵀ, on which the steps work (Thornton, 1976).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import at_once, is_traced, never
from jaxmals._core.checks import as_floats, check_shape, check_type, checked_sample, promote
from jaxmals._core.linalg import block_diag, diagonal, factored, matmul, outer, safe_sqrt, sandwiched
from jaxmals._core.precision import stored_eps, with_floats_as
from jaxmals._core.records import Record, select
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row
from jaxmals.filtering.signals import filter_model
from jaxmals.model.observed import ObservedSystem, as_observed, check_kind, checked_model
from jaxmals.model.rounded_covariances import semidefinite_in_float64
from jaxmals.model.system import System


class Belief(Record):
    """The `mean` and the `covariance` of the state, given what has been measured."""

    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    _factors: Float[Array, "n n"]

    def __init__(self, mean: Float[ArrayLike, " n"], covariance: Float[ArrayLike, "n n"]) -> None:
        centre, spread = as_floats(mean=mean, covariance=covariance)
        _, no_factors = as_floats(like=spread, factors=np.zeros(spread.shape, spread.dtype))
        self._set(mean=centre, covariance=spread, _factors=no_factors)

    def replace(self, **changes: ArrayLike) -> "Belief":
        """A copy with another mean or another covariance."""
        changed = Belief(**{"mean": self.mean, "covariance": self.covariance} | changes)
        return changed if "covariance" in changes else changed._with(_factors=self._factors)


def start(observed: System | ObservedSystem) -> Belief:
    """The belief before the first measurement. At each step, `measure` and then `advance`.

    Examples:
        >>> belief = jm.online.start(rig)
        >>> belief = jm.online.measure(rig, belief, log.states[0, 0])
        >>> belief = jm.online.advance(rig, belief, log.inputs[0, 0])
    """
    model = as_observed(promote(checked_model(observed)))
    return Belief(model.initial_mean, model.initial_covariance)


def measure(
    observed: System | ObservedSystem,
    belief: Belief,
    outputs: Float[ArrayLike, " p"],
    inputs: Float[ArrayLike, " m"] | None = None,
) -> Belief:
    """The belief given this step's outputs, of which any may be NaN. With feedthrough, it needs this step's inputs."""
    _check_belief(observed, belief)
    outputs = checked_sample("outputs", outputs, getattr(observed, "n_outputs", observed.n_states))
    if not is_traced(outputs) and np.isinf(np.asarray(outputs)).any():
        raise ValueError(
            "outputs holds an infinite value, which would spoil the belief for good. Pass NaN in its place"
        )
    if getattr(observed, "D", None) is None:
        return _measured(observed, belief, outputs, np.zeros(observed.n_inputs, np.float32))
    if inputs is None and observed.n_inputs:
        raise ValueError("the system has feedthrough, so measure needs the inputs of the same step")
    return _measured(observed, belief, outputs, checked_sample("inputs", inputs, observed.n_inputs))


def advance(observed: System | ObservedSystem, belief: Belief, inputs: Float[ArrayLike, " m"] | None) -> Belief:
    """The belief one step later. Unlike `estimate_states`, it has no record by which to bridge a missing input."""
    _check_belief(observed, belief)
    inputs = checked_sample("inputs", inputs, observed.n_inputs)
    if not is_traced(inputs) and np.isnan(np.asarray(inputs)).any():
        raise ValueError("inputs holds NaN, which would spoil the belief for good. Pass the last value that is known")
    return _advanced(observed, belief, inputs)


def _check_belief(observed: System | ObservedSystem, belief: Belief) -> None:
    check_kind(observed)
    check_type("belief", belief, Belief)
    check_shape("belief.mean", belief.mean, n=observed.n_states)
    check_shape("belief.covariance", belief.covariance, rows=observed.n_states, columns=observed.n_states)


def _in_one_lane(observed: Any, belief: Belief, *samples: Array) -> tuple[FilterModel, Gaussian, list[Array]]:
    """All in the belief's type, so that the carry of a `scan` keeps it."""
    dtype = belief.mean.dtype
    model = filter_model(as_observed(with_floats_as(observed, dtype, jnp))).shared()
    state = Gaussian(belief.mean[:, None], belief.covariance[:, :, None].astype(dtype))
    return model, state, [sample[:, None].astype(dtype) for sample in samples]


@at_once(never)
def _measured(observed: Any, belief: Belief, outputs: Array, inputs: Any) -> Belief:
    """Factor the covariance of (y, x), where y = Cx + v. Its last block is that of x given y."""
    model, state, (y, u) = _in_one_lane(observed, belief, outputs, inputs)
    measured = ~jnp.isnan(y) & ~jnp.isnan(u).any()
    row = Row(jnp.where(measured, y, 0), measured, jnp.where(jnp.isnan(u), 0, u), None)
    errors = jnp.where(measured, row.outputs - kalman.output_mean(model, state.mean, row), 0)[:, 0]

    p = len(errors)
    mixing, sources = _as_mixture(belief)
    of_outputs = jnp.hstack([matmul(model.C[..., 0], mixing), jnp.eye(p, dtype=y.dtype)])
    joint = jnp.vstack([jnp.where(measured, of_outputs, 0), jnp.pad(mixing, [(0, 0), (0, p)])])
    noise = semidefinite_in_float64(kalman.sensor_noise(model, state, row)[..., 0])
    lower, variances = factored(joint, block_diag(sources, noise))
    surprises = solve_triangular(lower[:p, :p], errors, lower=True, unit_diagonal=True)
    return _from_factors(belief.mean + matmul(lower[p:, :p], surprises), lower[p:, p:], variances[p:])


@at_once(never)
def _advanced(observed: Any, belief: Belief, inputs: Array) -> Belief:
    model, state, (u,) = _in_one_lane(observed, belief, inputs)
    row = Row(u[:0], jnp.zeros((0, 1), bool), u, None)
    # To mend the model itself would take the eigenvalues of an n² × n² matrix at each step.
    noise = semidefinite_in_float64(kalman.process_noise(model, state, row)[..., 0])
    added = Gaussian(kalman.next_mean(model, state.mean, row), noise[..., None])
    mean, noise = (part[..., 0] for part in kalman.with_rounding(added))
    mixing, sources = _as_mixture(belief)
    moved = jnp.hstack([matmul(model.A[..., 0], mixing), jnp.eye(len(mean), dtype=mean.dtype)])
    return _from_factors(mean, *factored(moved, block_diag(sources, noise)))


def _from_factors(mean: Float[Array, " n"], lower: Float[Array, "n n"], variances: Float[Array, " n"]) -> Belief:
    covariance = matmul(lower * variances, lower.T)
    factors = jnp.tril(lower, -1) + jnp.diag(variances)
    return Belief._unchecked(mean=mean, covariance=(covariance + covariance.T) / 2, _factors=factors)


def _as_mixture(belief: Belief) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """Return W and S for which W S Wᵀ is the covariance: its factors if they still give it, and else I and itself."""
    covariance, factors = with_floats_as((belief.covariance, belief._factors), belief.mean.dtype, jnp)
    identity = jnp.eye(len(factors), dtype=factors.dtype)
    lower, variances = jnp.tril(factors, -1) + identity, jnp.diag(diagonal(factors))
    deviations = safe_sqrt(diagonal(covariance))
    rounding = 4 * len(factors) * stored_eps(factors) * outer(deviations, deviations)
    current = factors.any() & jnp.all(jnp.abs(sandwiched(lower, variances) - covariance) <= rounding)
    return select(current, (lower, variances), (identity, covariance))
