"""The fixed-interval smoother, in two forms that are equal but for rounding, and fail in different places.

De Jong's form subtracts from the filter's covariance, which cancels where that is vast, as in a trial's first rows.
Those rows take a step of Rauch, Tung and Striebel's form. It diverges over many steps if a state has no process noise.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxmals._core import batched
from jaxmals._core.backend import xp
from jaxmals._core.linalg import eps
from jaxmals._core.loops import scan
from jaxmals._core.records import select
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row, apply, congruence, times

Square = Float[Array, "n n lanes"]


class _Hindsight(NamedTuple):
    """What later rows say of an error e in the state: `score` = `information` e + a noise of covariance `noise`."""

    score: Float[Array, "n lanes"]
    information: Square
    noise: Square


def smoothed(model: FilterModel, rows: Row, predicted: Gaussian, filtered: Gaussian) -> Gaussian:
    """The state at each row given all measurements, from the filter's states before and after that row's."""

    def step(
        carry: tuple[_Hindsight, Gaussian], given: tuple[Row, Gaussian, Gaussian]
    ) -> tuple[tuple[_Hindsight, Gaussian], Gaussian]:
        (hindsight, later), (row, before, after) = carry, given
        noise = kalman.process_noise(model, after, row)
        hindsight = _back_through_time(model, noise, hindsight)
        state, precise = _by_hindsight(after, hindsight)
        state = select(precise, state, _by_next_state(model, noise, after, kalman.advance(model, after, row), later))
        state = Gaussian(state.mean, kalman.kept_positive(state.covariance))
        return (_back_through_measurement(model, before, row, hindsight), state), state

    last = jax.tree.map(lambda series: series[-1], filtered)
    nothing = _Hindsight(xp.zeros_like(last.mean), xp.zeros_like(last.covariance), xp.zeros_like(last.covariance))
    return scan(step, (nothing, last), (rows, predicted, filtered), reverse=True)[1]


def _transposed(matrix: Float[Array, "i j lanes"]) -> Float[Array, "j i lanes"]:
    return matrix.swapaxes(0, 1)


def _one_minus(matrix: Square) -> Square:
    return xp.eye(len(matrix), dtype=matrix.dtype)[:, :, None] - matrix


def _back_through_time(model: FilterModel, process_noise: Square, later: _Hindsight) -> _Hindsight:
    back = _transposed(model.A)
    noise = later.noise + congruence(later.information, process_noise)
    return _Hindsight(apply(back, later.score), congruence(back, later.information), congruence(back, noise))


def _back_through_measurement(model: FilterModel, state: Gaussian, row: Row, later: _Hindsight) -> _Hindsight:
    expected = kalman.outputs(model, state, row)
    precision, _ = batched.invert(expected.covariance * (row.measured[:, None] & row.measured))
    weight = times(_transposed(model.C), precision)
    gain = times(state.covariance, weight)
    back = _transposed(_one_minus(times(gain, model.C)))
    of_sensors = weight - times(back, times(later.information, gain))
    return _Hindsight(
        apply(weight, row.outputs - expected.mean) + apply(back, later.score),
        times(weight, model.C) + congruence(back, later.information),
        congruence(of_sensors, kalman.sensor_noise(model, state, row)) + congruence(back, later.noise),
    )


def _by_hindsight(state: Gaussian, later: _Hindsight) -> tuple[Gaussian, Bool[Array, " lanes"]]:
    """De Jong's form, P − P information P, as a sum of positive semidefinite terms; and whether it is precise."""
    P = state.covariance
    covariance = congruence(_one_minus(times(P, later.information)), P) + congruence(P, later.noise)
    cancelled = xp.diagonal(congruence(xp.abs(P), xp.abs(later.information)))
    precise = xp.all(cancelled * eps(P) ** 0.75 <= xp.diagonal(covariance), axis=1)
    return Gaussian(state.mean + apply(P, later.score), covariance), precise


def _by_next_state(
    model: FilterModel, process_noise: Square, state: Gaussian, expected: Gaussian, later: Gaussian
) -> Gaussian:
    """Rauch, Tung and Striebel's form, from the next state as this row `expected` it and as all rows show it."""
    gain = times(times(state.covariance, _transposed(model.A)), batched.invert(expected.covariance)[0])
    kept = congruence(_one_minus(times(gain, model.A)), state.covariance)
    covariance = kept + congruence(gain, process_noise + later.covariance)
    return Gaussian(state.mean + apply(gain, later.mean - expected.mean), covariance)
