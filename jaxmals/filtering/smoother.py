"""The fixed-interval smoother, in de Jong's form for a diffuse start (1989, 1991).

A smoother subtracts from the filter's covariance, which cancels to rounding error where that is vast. So the first
state is split in two, x₀ = a + δ. The part a keeps a share of the prior that is as narrow as the noise, and is smoothed
as usual. All states are linear in the wide part δ, so that is a regression, whose uncertainty only adds.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxmals._core import batched
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.linalg import eps, is_zero, psd_factor, safe_divide
from jaxmals._core.loops import picked, scan
from jaxmals._core.records import select
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row, apply, congruence, times

Square = Float[Array, "n n lanes"]


class _Noises(NamedTuple):
    """Those of one row, as the filter with the whole prior has them, and the variances of its outputs."""

    sensors: Float[Array, "p p lanes"]
    process: Square
    outputs: Float[Array, "p lanes"]


class _Step(NamedTuple):
    """One row of the filter without δ, which moves the state by `reach` δ. `weight` is Cᵀ Cov(errors)⁻¹."""

    state: Gaussian
    next_mean: Float[Array, "n lanes"]
    errors: Float[Array, "p lanes"]
    weight: Float[Array, "n p lanes"]
    gain: Float[Array, "n p lanes"]
    reach: Square


class _Smoothed(NamedTuple):
    """A state given all rows, but without δ, which moves it by `reach` δ."""

    state: Gaussian
    reach: Square


class _Hindsight(NamedTuple):
    """What later rows say of an error e in the state: `score` = `information` e + a noise of covariance `noise`."""

    score: Float[Array, "n lanes"]
    information: Square
    noise: Square


def smoothed(model: FilterModel, rows: Row, predicted: Gaussian, filtered: Gaussian) -> Gaussian:
    """The state at each row given all measurements, from the filter's states before and after that row's."""

    def noises_at(before: Gaussian, after: Gaussian, row: Row) -> _Noises:
        variances = xp.diagonal(kalman.outputs(model, before, row).covariance).T
        found = kalman.sensor_noise(model, before, row), kalman.process_noise(model, after, row), variances
        return _Noises(*(xp.broadcast_to(part, (*part.shape[:-1], row.outputs.shape[-1])) for part in found))

    noises = kalman.at_each_row(noises_at, predicted, filtered, rows)
    narrow = _narrow_share(noises.outputs, rows)
    steps = _forward(model, rows, noises, narrow)
    first, (states, reach) = _backward(model, noises, steps)

    # With Cov δ = F Fᵀ, all the rows leave it the covariance F (I + Fᵀ information F)⁻¹ Fᵀ.
    F = psd_factor(model.initial.covariance[..., 0])[..., None] * xp.sqrt(1 - narrow)
    spread = congruence(F, batched.invert(_identity(F) + congruence(_transposed(F), first.information))[0])
    shift = apply(spread, first.score)

    def with_wide_part(state: Gaussian, reach: Square, wide: Gaussian) -> Gaussian:
        covariance = state.covariance + congruence(reach, wide.covariance)
        return Gaussian(state.mean + apply(reach, wide.mean), kalman.kept_positive(covariance))

    wide = jax.tree.map(lambda part: xp.broadcast_to(part, (len(reach), *part.shape)), Gaussian(shift, spread))
    return kalman.at_each_row(with_wide_part, states, reach, wide)


def _narrow_share(variances: Float[Array, "time p lanes"], rows: Row) -> Float[Array, " lanes"]:
    """The least variance that a measured output has, over its largest."""
    least, most = xp.where(rows.measured, variances, xp.inf).min(0), xp.where(rows.measured, variances, 0).max(0)
    ratios = xp.where(is_zero(most), 1, safe_divide(least, most))
    # It stays below one, where the root of the rest would have no derivative.
    return stop_gradient(xp.clip(ratios.min(0), eps(ratios) ** 2, 0.5))


def _forward(model: FilterModel, rows: Row, noises: _Noises, narrow: Float[Array, " lanes"]) -> _Step:
    def step(carry: tuple[Gaussian, Square], given: tuple[Row, _Noises]) -> tuple[tuple[Gaussian, Square], _Step]:
        (before, reach), (row, noise) = carry, given
        fixed = model._replace(
            noises={}, reduced_C=None, sensor_covariance=noise.sensors, additive_covariance=noise.process
        )
        expected = kalman.outputs(fixed, before, row)
        precision, _ = batched.invert(expected.covariance * (row.measured[:, None] & row.measured))
        weight = times(_transposed(model.C), precision)
        gain, (after, _) = times(before.covariance, weight), kalman.measure(fixed, before, row)
        reach = reach - times(gain, times(model.C, reach))
        following = kalman.with_rounding(kalman.advance(fixed, after, row))
        return (following, times(model.A, reach)), _Step(
            after, following.mean, row.outputs - expected.mean, weight, gain, reach
        )

    mean, covariance = kalman.initial_state(model, rows)
    start = Gaussian(mean, covariance * narrow), _identity(covariance) * xp.ones_like(narrow)
    return scan(step, start, (rows._replace(input_variance=None), noises))[1]


def _backward(model: FilterModel, noises: _Noises, steps: _Step) -> tuple[_Hindsight, _Smoothed]:
    """What all rows say of the first state, and each smoothed state."""

    def step(carry: tuple[_Hindsight, _Smoothed], given: tuple[_Noises, _Step]) -> tuple[tuple, _Smoothed]:
        (later, following), (noise, now) = carry, given
        later = _back_through_time(model, noise.process, later)
        found, precise = _by_hindsight(now, later)
        found = select(precise, found, _by_next_state(model, noise.process, now, following))
        return (_back_through_measurement(model, noise.sensors, now, later), found), found

    last = picked(steps, -1)
    nothing = _Hindsight(*map(xp.zeros_like, (last.state.mean, last.reach, last.reach)))
    (first, _), found = scan(step, (nothing, _Smoothed(last.state, last.reach)), (noises, steps), reverse=True)
    return first, found


def _by_hindsight(now: _Step, later: _Hindsight) -> tuple[_Smoothed, Bool[Array, " lanes"]]:
    """P − P information P, as a sum of positive semidefinite terms; and whether it is precise."""
    mean, P = now.state
    left = _identity(P) - times(P, later.information)
    covariance = congruence(left, P) + congruence(P, later.noise)
    cancelled = xp.diagonal(congruence(xp.abs(P), xp.abs(later.information)))
    precise = xp.all(cancelled * eps(P) ** 0.75 <= xp.diagonal(covariance), axis=1)
    return _Smoothed(Gaussian(mean + apply(P, later.score), covariance), times(left, now.reach)), precise


def _by_next_state(model: FilterModel, process_noise: Square, now: _Step, following: _Smoothed) -> _Smoothed:
    """Rauch, Tung and Striebel's form, for a row at which the noise itself has made P vast, as in a gap.

    Over many rows it would diverge if a state has no process noise.
    """
    (mean, P), (later, reach) = now.state, following
    expected = kalman.kept_positive(congruence(model.A, P) + process_noise)
    gain = times(times(P, _transposed(model.A)), batched.invert(expected)[0])
    left = _identity(P) - times(gain, model.A)
    covariance = congruence(left, P) + congruence(gain, process_noise + later.covariance)
    state = Gaussian(mean + apply(gain, later.mean - now.next_mean), covariance)
    return _Smoothed(state, times(left, now.reach) + times(gain, reach))


def _back_through_measurement(model: FilterModel, sensor_noise: Array, now: _Step, later: _Hindsight) -> _Hindsight:
    back = _transposed(_identity(now.reach) - times(now.gain, model.C))
    of_sensors = now.weight - times(back, times(later.information, now.gain))
    return _Hindsight(
        apply(now.weight, now.errors) + apply(back, later.score),
        times(now.weight, model.C) + congruence(back, later.information),
        congruence(of_sensors, sensor_noise) + congruence(back, later.noise),
    )


def _back_through_time(model: FilterModel, process_noise: Square, later: _Hindsight) -> _Hindsight:
    back = _transposed(model.A)
    noise = later.noise + congruence(later.information, process_noise)
    return _Hindsight(apply(back, later.score), congruence(back, later.information), congruence(back, noise))


def _transposed(matrix: Float[Array, "i j lanes"]) -> Float[Array, "j i lanes"]:
    return matrix.swapaxes(0, 1)


def _identity(like: Square) -> Square:
    return xp.eye(len(like), dtype=like.dtype)[:, :, None]
