"""The Kalman filter under multiplicative noise, for many lanes at once.

The lanes are the last axis, which is the one that vectorises. A model's arrays have that axis too, of length one
where all lanes share them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import collapse, stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.batched import half
from jaxmals._core.linalg import SHORT_AXIS, einsum, eps, matmul, safe_divide
from jaxmals._core.loops import recomputed, scan
from jaxmals._core.records import select
from jaxmals._core.symmetric import half_positions
from jaxmals.model.noise import DirectionalNoise
from jaxmals.model.sides import Side

Tree = TypeVar("Tree")

# A loop over more channels than this compiles faster than their steps written out, and runs no slower.
_MOST_UNROLLED = 4


class Gaussian(NamedTuple):
    mean: Float[Array, "d lanes"]
    covariance: Float[Array, "d d lanes"]


class FilterModel(NamedTuple):
    """An observed system as the filter needs it. The noise multiplies x + state_origin and u + input_origin.

    `noises` holds the reduced matrix of each side that has multiplicative noise, or a `DirectionalNoise` if that is far
    smaller.
    """

    A: Float[Array, "n n lanes"]
    B: Float[Array, "n m lanes"]
    C: Float[Array, "p n lanes"]
    D: Float[Array, "p m lanes"] | None
    offset: Float[Array, "n lanes"]
    output_offset: Float[Array, "p lanes"]
    additive_covariance: Float[Array, "n n lanes"]
    sensor_covariance: Float[Array, "p p lanes"]
    noises: dict[Side, Float[Any, "half_n half_cols lanes"]]
    reduced_C: Float[Array, "half_p half_n lanes"] | None
    state_origin: Float[Array, "n lanes"]
    input_origin: Float[Array, "m lanes"]
    initial: Gaussian

    def shared(self) -> "FilterModel":
        """A model that has no axis of lanes yet, with one that all lanes share."""
        return jax.tree.map(lambda array: array[..., None], self)


class Row(NamedTuple):
    """What is recorded at one time. `input_variance` is that of inputs that were missing and have been bridged."""

    outputs: Float[Array, "p lanes"]
    measured: Bool[Array, "p lanes"]
    inputs: Float[Array, "m lanes"]
    input_variance: Float[Array, "m lanes"] | None


class Innovations(NamedTuple):
    """Each channel's error and its variance, given the past and the channels before it. Unmeasured ones are 0 and 1."""

    errors: Float[Array, "p lanes"]
    variances: Float[Array, "p lanes"]

    def negative_log_density(self, measured: Bool[Array, "*time p lanes"]) -> Float[Array, "*time lanes"]:
        terms = xp.log(2 * math.pi * self.variances) + self.errors**2 / self.variances
        return xp.where(measured, terms / 2, 0).sum(-2)


def times(a: Float[Array, "i k lanes"], b: Float[Array, "k j lanes"]) -> Float[Array, "i j lanes"]:
    """The matrix product in each lane. As a reduction, it is not computed again by each product that follows it."""
    if a.shape[-1] == b.shape[-1] == 1 and len(b) > 2:
        # One lane leaves nothing to vectorise, but the derivatives along many slopes then make one large product.
        return matmul(a[..., 0], b[..., 0])[..., None]
    if len(b) > 4 * SHORT_AXIS:
        return einsum("ikl,kjl->ijl", a, b)
    return xp.sum(a[:, :, None] * b, axis=1)


def apply(matrix: Float[Array, "i k lanes"], vector: Float[Array, "k lanes"]) -> Float[Array, "i lanes"]:
    return times(matrix, vector[:, None])[:, 0]


def congruence(matrix: Float[Array, "i k lanes"], covariance: Float[Array, "k k lanes"]) -> Float[Array, "i i lanes"]:
    """matrix covariance matrixᵀ."""
    return times(times(matrix, covariance), matrix.swapaxes(0, 1))


def _diagonal_matrix(entries: Float[Array, "d lanes"]) -> Float[Array, "d d lanes"]:
    return xp.eye(len(entries), dtype=entries.dtype)[:, :, None] * entries


def next_mean(model: FilterModel, state: Float[Array, "n lanes"], row: Row) -> Float[Array, "n lanes"]:
    return apply(model.A, state) + apply(model.B, row.inputs) + model.offset


def output_mean(model: FilterModel, state: Float[Array, "n lanes"], row: Row) -> Float[Array, "p lanes"]:
    mean = apply(model.C, state) + model.output_offset
    return mean if model.D is None else mean + apply(model.D, row.inputs)


def sensor_noise(model: FilterModel, state: Gaussian, row: Row) -> Float[Array, "p p lanes"]:
    """R + E[C̄ X C̄ᵀ], with X the second moment of the state before this row is measured."""
    total = model.sensor_covariance
    if model.D is not None and row.input_variance is not None:
        total = total + congruence(model.D, _diagonal_matrix(row.input_variance))
    if model.reduced_C is not None:
        total = total + _spread(model.reduced_C, _second_moment(Side.A, model, state, row), len(total))
    return total


def process_noise(model: FilterModel, state: Gaussian, row: Row) -> Float[Array, "n n lanes"]:
    """E[M̄ Z M̄ᵀ] + W, with Z the second moment of (x, u) given all that has been measured."""
    total = model.additive_covariance
    if row.input_variance is not None:
        total = total + congruence(model.B, _diagonal_matrix(row.input_variance))
    for side, noise in model.noises.items():
        second = _second_moment(side, model, state, row)
        total = total + (
            _along(noise, second) if isinstance(noise, DirectionalNoise) else _spread(noise, second, len(total))
        )
    return total


def _second_moment(side: Side, model: FilterModel, state: Gaussian, row: Row) -> Float[Array, "cols cols lanes"]:
    x, u = state.mean + model.state_origin, row.inputs + model.input_origin
    if side is Side.A:
        return state.covariance + x[:, None] * x
    if side is Side.B:
        return u[:, None] * u + (0 if row.input_variance is None else _diagonal_matrix(row.input_variance))
    X, U = (_second_moment(part, model, state, row) for part in (Side.A, Side.B))
    return xp.vstack([xp.hstack([X, x[:, None] * u]), xp.hstack([u[:, None] * x, U])])


def _along(noise: DirectionalNoise, second: Float[Array, "k k lanes"]) -> Float[Array, "n n lanes"]:
    """E[M second Mᵀ], a direction at a time."""

    def add(total: Array, one: DirectionalNoise) -> tuple[Array, None]:
        return total + one.variances * congruence(one.directions, second), None

    n = noise.directions.shape[1]
    return scan(add, xp.zeros((n, n, second.shape[-1]), second.dtype), noise)[0]


def _spread(reduced: Float[Array, "half_n half_k lanes"], second: Float[Array, "k k lanes"], n: int) -> Array:
    """E[M second Mᵀ]. Its terms may be far larger than their sum, so their rounding error counts as noise."""
    k = len(second)
    variances = reduced[half_positions(n).diagonal()][:, half_positions(k).diagonal()]
    rounding = stop_gradient(n * k * eps(second) * apply(variances, second[np.diag_indices(k)]))
    return apply(reduced, half(second))[half_positions(n)] + _diagonal_matrix(rounding)


def kept_positive(covariance: Float[Array, "d d lanes"], before: Float[Array, "d d lanes"] | None = None) -> Array:
    """Symmetric, and with the rounding error of what it was computed from counted as noise.

    A singular covariance then stays on the positive side, however many steps it goes through.
    """
    unit = xp.eye(len(covariance), dtype=covariance.dtype)[:, :, None]
    rounding = 2 * len(covariance) * eps(covariance) * unit * (covariance if before is None else before)
    return (covariance + covariance.swapaxes(0, 1)) / 2 + rounding


def advance(model: FilterModel, state: Gaussian, row: Row) -> Gaussian:
    """The state one step later: x̂ ← A x̂ + Bu + offset, and S ← A S Aᵀ + `process_noise`."""
    mean = next_mean(model, state.mean, row)
    covariance = congruence(model.A, state.covariance) + process_noise(model, state, row)
    return Gaussian(mean, kept_positive(covariance))


def outputs(model: FilterModel, state: Gaussian, row: Row) -> Gaussian:
    covariance = congruence(model.C, state.covariance) + sensor_noise(model, state, row)
    return Gaussian(output_mean(model, state.mean, row), kept_positive(covariance))


class _Joint(NamedTuple):
    """The state and the outputs' errors together. `cross` is the covariance of the two."""

    state: Gaussian
    errors: Gaussian
    cross: Float[Array, "n p lanes"]


def measure(model: FilterModel, state: Gaussian, row: Row) -> tuple[Gaussian, Innovations]:
    """The state given this row's measurements, which come in one channel at a time so that any may be missing.

    A channel has the error e = y − ŷ, of variance s and of covariance c with the state. Conditioning on it gives
    x̂ ← x̂ + c e / s and S ← S − c cᵀ / s, and does the same to the errors of the later channels.
    docs/methods/outputs.md has the whole filter.
    """

    def condition(joint: _Joint, j: Array | int) -> tuple[_Joint, Innovations]:
        (mean, covariance), (errors, spread), cross = joint
        error, variance = xp.where(row.measured[j], errors[j], 0), xp.where(row.measured[j], spread[j, j], 1)
        weight = row.measured[j] * safe_divide(1.0, variance)
        gain, carry_over = cross[:, j] * weight, spread[:, j] * weight
        following = _Joint(
            Gaussian(mean + gain * error, covariance - gain[:, None] * cross[:, j]),
            Gaussian(errors - carry_over * error, spread - carry_over[:, None] * spread[j]),
            cross - gain[:, None] * spread[j],
        )
        return following, Innovations(error, variance)

    expected = outputs(model, state, row)
    errors = Gaussian(row.outputs - expected.mean, expected.covariance)
    joint = _Joint(state, errors, times(state.covariance, model.C.swapaxes(0, 1)))
    if len(row.outputs) > _MOST_UNROLLED:
        joint, innovations = scan(condition, joint, xp.arange(len(row.outputs)))
    else:
        found = []
        for j in range(len(row.outputs)):
            joint, one = condition(joint, j)
            found.append(one)
        innovations = jax.tree.map(lambda *channels: xp.stack(channels), *found)
    return Gaussian(joint.state.mean, kept_positive(joint.state.covariance, state.covariance)), innovations


def initial_state(model: FilterModel, rows: Row) -> Gaussian:
    """Under constant noise, lanes that share one pattern of `measured` also share their covariance."""
    lanes, (mean, covariance) = rows.outputs.shape[-1], model.initial
    varies = model.noises or model.reduced_C is not None or rows.input_variance is not None
    own = lanes if varies else rows.measured.shape[-1]
    return Gaussian(xp.broadcast_to(mean, (len(mean), lanes)), xp.broadcast_to(covariance, (len(mean), len(mean), own)))


def with_rounding(state: Gaussian) -> Gaussian:
    """With the rounding error of its mean, a state that has no noise still follows an exact sensor."""
    mean, covariance = state
    return Gaussian(mean, covariance + _diagonal_matrix(stop_gradient(eps(mean) * mean) ** 2))


def run(model: FilterModel, rows: Row) -> tuple[Gaussian, Gaussian]:
    """The state at each row: before its measurements, and after them."""

    @recomputed
    def step(before: Gaussian, row: Row) -> tuple[Gaussian, tuple[Gaussian, Gaussian]]:
        after, _ = measure(model, before, row)
        return with_rounding(advance(model, after, row)), (before, after)

    return scan(step, initial_state(model, rows), rows)[1]


def at_each_row(function: Callable[..., Tree], *series: Any) -> Tree:
    """All rows at once, each as a lane of its own."""
    n_rows, *_, lanes = jax.tree.leaves(series)[0].shape
    found = function(*jax.tree.map(lambda part: collapse(xp.moveaxis(part, 0, -2), -2), series))
    return jax.tree.map(lambda part: xp.moveaxis(part.reshape(*part.shape[:-1], n_rows, lanes), -2, 0), found)


def more_to_come(rows: Row) -> Bool[Array, "time lanes"]:
    """Whether a later row of the same lane has a measurement."""
    times = xp.arange(len(rows.measured))[:, None]
    return times < xp.max(xp.where(rows.measured.any(1), times, 0), axis=0)


def likelihood_step(
    model: FilterModel, state: Gaussian, given: tuple[Row, Bool[Array, " lanes"]]
) -> tuple[Gaussian, tuple[Innovations, Gaussian]]:
    """A step that stands still once its trial has ended, so that an unstable model cannot overflow in the padding."""
    row, goes_on = given
    state, innovations = measure(model, state, row)
    return select(goes_on, advance(model, state, row), state), (innovations, state)


def innovations_of(model: FilterModel, rows: Row) -> tuple[Innovations, Gaussian]:
    """Those of each row, and the state after its measurements."""
    step = recomputed(functools.partial(likelihood_step, model))
    return scan(step, initial_state(model, rows), (rows, more_to_come(rows)))[1]


def outputs_of(model: FilterModel, states: Float[Array, "time n lanes"], block: Row) -> Float[Array, "time p lanes"]:
    """Give the outputs that the model expects of these states, under the block's inputs."""
    expected = einsum("pn,tnl->tpl", model.C, states) + model.output_offset[:, None]
    return expected if model.D is None else expected + einsum("pm,tml->tpl", model.D, block.inputs)
