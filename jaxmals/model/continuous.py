"""Sampling a plant that is continuous in time.

With a held input, z = (x, u, 1) goes through a step by a random matrix Φ. Two independent steps make one of twice the
length, whose first two moments follow exactly from theirs. So an Euler step that is exact to rounding is doubled until
it is long enough. That gives E[Φ] = exp(hG) and E[Φ ⊗ Φ] = exp(h (G ⊗ I + I ⊗ G + Σ Nᵢ ⊗ Nᵢ)), for the drift G and the
noise's directions Nᵢ. Subtracting those exponentials instead would lose faint noise, and a stiff plant's slow modes.
"""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import add_at, stop_gradient
from jaxmals._core.backend import at_once, is_traced, using_numpy, xp
from jaxmals._core.checks import as_floats, check_shape, known_false, promote, warn
from jaxmals._core.linalg import einsum, matmul, or_zeros
from jaxmals._core.loops import scan
from jaxmals._core.precision import float_dtype
from jaxmals._core.records import all_finite
from jaxmals._core.spectrum import spectral_radius
from jaxmals.model.noise import CovarianceNoise
from jaxmals.model.observed import ObservedSystem, checked_model, plant_of
from jaxmals.model.sides import Side
from jaxmals.model.system import System, noise_fields, noises_of

Model = TypeVar("Model", System, ObservedSystem)

# The first step is dt halved once for each bit of the precision, and so many times more. It is then exact to rounding
# for modes that are up to 10¹² times faster than the sampling, and faster ones have died out.
_SPARE_HALVINGS = 40
# Rounding the sampled A may change a mode's rate of decay, and with it a static gain, by up to this share.
_MOST_RATE_ERROR = 0.005


class _Step(NamedTuple):
    """E[Φ] − I in the rows of x, and Cov(Φᵢₐ, Φⱼᵦ) at [a, i, b, j] for the columns that have noise, which are the last.

    Both are divided by the step's length, so that the shortest step loses no digit.
    """

    drift: Float[Array, "n n+m+1"]
    noise: Float[Array, "noisy n noisy n"]


def discretize(system: Model, dt: Float[ArrayLike, ""]) -> Model:
    """The plant dx = (Ax + Bu + offset) dt + dĀ x + dB̄ u + dw, sampled every `dt` with its input held in between.

    The system's variances are read as per unit of time, in Itô's sense. The result has the exact mean and covariance
    of the next state. Noise on A also hits the input's effect within a step, so it comes back as `noise_AB`. The
    sensors of an `ObservedSystem` stay as they are.

    Raises:
        ValueError: for an offset beside noise on A, which gives the covariance a term that a `System` cannot hold. Make
            the offset a further input that is always 1. Also for a step so short that rounding would change a mode's
            rate of decay by half a per cent, which in float32 is a time constant of 170,000 steps. A traced plant
            becomes NaN instead.

    Examples:
        >>> sampled = jm.discretize(jm.System([[-1.0]], [[2.0]], jm.DirectionalNoise([[[1.0]]], [0.25])), dt=0.4)
        >>> print(f"{sampled.A[0, 0]:.4f} {sampled.reduced_A[0, 0]:.4f}")
        0.6703 0.0473
    """
    model: Any = checked_model(system)
    plant = plant_of(model)
    _, length = as_floats(A=plant.A, dt=dt)
    check_shape("dt", length)
    if not is_traced(length) and not 0 < float(length) < np.inf:
        raise ValueError(f"dt must be a positive number, got {dt}")
    _refuse_offset_under_noise(plant)
    if is_traced((plant.A, length)):
        length = jnp.where(_loses_a_lag(*stop_gradient(promote((plant.A, length)))), jnp.nan, length)
    else:
        _refuse_short_step(np.asarray(plant.A, float), float(length), float_dtype(plant))
    sampled, finite = _sampled(plant, length)
    if known_false(finite):
        warn(f"The plant overflows within a step of {dt}. Check its signs and its unit of time.")
    result: Any = sampled if model is plant else model._with(system=sampled)
    return result


def _refuse_offset_under_noise(plant: System) -> None:
    """Noise on A would multiply what the offset has added to the state within the step."""
    on_states = [noise for side, noise in noises_of(plant).items() if side is not Side.B]
    if plant.offset is None or not on_states or (not is_traced(plant.offset) and not np.any(np.asarray(plant.offset))):
        return
    raise ValueError(
        "system has an offset beside noise on A. Within a step that makes the noise correlate with the additive noise, "
        "which a System cannot hold. Leave the offset out, and make it a further column of B, for an input that is "
        "always 1"
    )


def _least_decay(dtype: np.dtype) -> float:
    """The decay in one step that survives its addition to the identity, where numbers are half an epsilon apart."""
    return float(np.finfo(dtype).eps) / 4 / _MOST_RATE_ERROR


def _refuse_short_step(A: Float[np.ndarray, "n n"], dt: float, dtype: np.dtype) -> None:
    """Only modes that A itself tells from an integrator or an undamped swing count. Others have no decay to lose."""
    modes = np.linalg.eigvals(A)
    for mode in modes[(modes.real != 0) & (abs(modes.real) * dt < _least_decay(dtype))]:
        # Bauer and Skeel's measure tells whether rounding A's entries could move a mode halfway to the imaginary axis.
        with using_numpy():
            resolvent = xp.linalg.inv(A - (mode - mode.real / 2) * np.eye(len(A)))
            sensitivity = spectral_radius(abs(resolvent) @ abs(A))
        if sensitivity * np.finfo(dtype).eps * len(A) < 1:
            raise ValueError(
                f"dt = {dt:.3g} is too short for {dtype}: a mode with the time constant {1 / abs(mode.real):.3g} "
                "changes so little in a step that rounding would distort it. Take a step well above "
                f"{_least_decay(dtype) / abs(mode.real):.2g}, or use float64. If the mode is meant to be an "
                "integrator, make it exactly one"
            )


def _loses_a_lag(A: Float[Array, "n n"], dt: Float[Array, ""]) -> Bool[Array, ""]:
    """A test that needs no eigenvalues: whether some state decays too slowly, and is in no faster loop with another."""
    rates = jnp.sqrt(jnp.abs(A * A.T).sum(1))
    return jnp.any((jnp.diagonal(A) != 0) & (rates * dt < _least_decay(A.dtype)))


@at_once()
def _sampled(plant: System, dt: Float[Array, ""]) -> tuple[System, Array]:
    plant, dt = promote((plant, dt))
    dt = xp.where(dt > 0, dt, xp.nan)
    halvings = np.arange(np.finfo(dt.dtype).nmant + _SPARE_HALVINGS, 0, -1)
    lengths = dt * (0.5**halvings).astype(dt.dtype)
    step, _ = scan(lambda step, length: (_doubled(step, length), None), _euler_step(plant), lengths)
    sampled = _as_system(_Step(dt * step.drift, dt * step.noise), plant)
    return sampled, all_finite(sampled)


def _euler_step(plant: System) -> _Step:
    (n, m), dtype, noises = plant.B.shape, plant.A.dtype, noises_of(plant)
    first = min((side.of(n).start for side in noises), default=n + m)
    noise = xp.zeros((n + m + 1 - first, n) * 2, dtype)
    for side, part in noises.items():
        start, width = side.of(n).start - first, side.width(n, m)
        own = slice(start, start + width)
        noise = add_at(noise, np.s_[own, :, own], part.covariance.reshape(width, n, width, n))
    noise = add_at(noise, np.s_[-1, :, -1], or_zeros(plant.additive_covariance, (n, n), dtype))
    return _Step(xp.column_stack([plant.A, plant.B, or_zeros(plant.offset, n, dtype)]), noise)


def _doubled(step: _Step, length: Float[Array, ""]) -> _Step:
    """Φ₂Φ₁ deviates from its mean by Φ Φ̄₁ + Φ̄₂ Φ + Φ̄₂ Φ̄₁, and these three terms are uncorrelated."""
    (n, size), noise = step.drift.shape, step.noise
    mean = xp.eye(size, dtype=noise.dtype) + xp.pad(length * step.drift, [(0, size - n), (0, 0)])
    A, noisy = mean[:n, :n], mean[-len(noise) :, -len(noise) :]
    total = einsum("ik,akbl,jl->aibj", A, noise, A) + einsum("ka,kilj,lb->aibj", noisy, noise, noisy)
    if len(noise) == size:
        total = total + einsum("kilj,akbl->aibj", length * noise[:n, :, :n], noise)
    return _Step(step.drift + matmul(length / 2 * step.drift[:, :n], step.drift), total / 2)


def _as_system(step: _Step, plant: System) -> System:
    n, m = plant.B.shape
    noise, columns, noises = (step.noise + step.noise.transpose(2, 3, 0, 1)) / 2, len(step.noise) - 1, {}
    if columns:
        side = Side.B if columns == m else Side.AB if m else Side.A
        covariance = noise[:-1, :, :-1].reshape(n * columns, n * columns)
        noises[side] = CovarianceNoise._unchecked(covariance=covariance, shape=(n, columns))
    return System._unchecked(
        A=xp.eye(n, dtype=noise.dtype) + step.drift[:, :n],
        B=step.drift[:, n:-1],
        **noise_fields(noises),
        offset=None if plant.offset is None else step.drift[:, -1],
        additive_covariance=None if plant.additive_covariance is None else noise[-1, :, -1],
    )
