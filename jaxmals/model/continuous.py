"""Sampling a plant that is continuous in time.

With a held input, z = (x, u, 1) goes through a step by a random matrix Φ. Two independent steps make one of twice the
length, whose first two moments follow exactly from theirs. So an Euler step that is exact to rounding is doubled until
it is long enough. That gives E[Φ] = exp(hG) and E[Φ ⊗ Φ] = exp(h (G ⊗ I + I ⊗ G + Σ Nᵢ ⊗ Nᵢ)), for the drift G and the
noise's directions Nᵢ. Subtracting those exponentials instead would lose faint noise, and a stiff plant's slow modes.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.arrays import add_at
from jaxmals._core.backend import at_once, is_traced, xp
from jaxmals._core.checks import as_floats, check_shape, known_false, promote, warn
from jaxmals._core.linalg import einsum, matmul, or_zeros
from jaxmals._core.loops import scan
from jaxmals._core.records import all_finite
from jaxmals.model.noise import CovarianceNoise
from jaxmals.model.observed import ObservedSystem, checked_model, plant_of
from jaxmals.model.sides import Side
from jaxmals.model.system import System, noise_fields, noises_of

Model = TypeVar("Model", System, ObservedSystem)

# The first step is dt halved once for each bit of the precision, and so many times more. It is then exact to rounding
# for modes that are up to 10¹² times faster than the sampling, and faster ones have died out.
_SPARE_HALVINGS = 40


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

    An offset beside noise on A gives the covariance a term that is linear in x, which a `System` cannot hold. It is
    left out, with a warning. To keep it, make the offset a further input that is always 1.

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
    offset = plant.offset is not None and (is_traced(plant.offset) or np.any(np.asarray(plant.offset)))
    if offset and noises_of(plant).keys() - {Side.B}:
        warn(
            "An offset beside noise on A makes that noise correlate with the additive noise within a step, which a "
            "System cannot hold. The mean is exact, but the covariance lacks that term. To keep it, make the offset a "
            "further input that is always 1."
        )
    sampled, finite = _sampled(plant, length)
    if known_false(finite):
        warn(f"The plant overflows within a step of {dt}. Check its signs and its unit of time.")
    result: Any = sampled if model is plant else model._with(system=sampled)
    return result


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
    additive = plant.additive_covariance is not None or (plant.offset is not None and columns > m)
    return System._unchecked(
        A=xp.eye(n, dtype=noise.dtype) + step.drift[:, :n],
        B=step.drift[:, n:-1],
        **noise_fields(noises),
        offset=None if plant.offset is None else step.drift[:, -1],
        additive_covariance=noise[-1, :, -1] if additive else None,
    )
