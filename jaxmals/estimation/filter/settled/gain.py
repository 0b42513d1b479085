"""The constant gain at which a Kalman filter settles, and the linear recurrence that its predictor then is."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import eps
from jaxmals.filtering.kalman import FilterModel

Square = Float[Any, "n n"]

# A power of the predictor's transition counts as zero once all its entries are below this.
_FORGOTTEN = 1e-14
# A covariance that still moves after 2³² steps belongs to a drifting mode that no sensor sees.
_MOST_DOUBLINGS = 32
# A start that is far wider than the settled covariance costs digits, which a second run from its result restores.
_MOST_RUNS = 4
# A covariance has settled if one more step would change the log-likelihood of a row by less than this, or if
# that change is no more than so many rounding errors.
_SETTLED, _ROUNDINGS = 1e-10, 64


class Gain(NamedTuple):
    """The predictor x̂⁺ = A x̂ + Bu + offset + K e, for a predicted state whose error has the covariance P.

    That error evolves by F = A − KC. The innovations e have unit covariance once they are multiplied by `whitening`.
    """

    P: Square
    K: Float[Any, "n p"]
    F: Square
    whitening: Float[Any, "p p"]

    @classmethod
    def at(cls, model: FilterModel, P: Square) -> "Gain":
        cross = P @ model.C.T
        whitening = xp.linalg.inv(xp.linalg.cholesky(model.C @ cross + model.sensor_covariance))
        K = model.A @ cross @ whitening.T @ whitening
        return cls(P, K, model.A - K @ model.C, whitening)

    def next_covariance(self, model: FilterModel) -> Square:
        following = self.F @ self.P @ self.F.T + self.K @ model.sensor_covariance @ self.K.T + model.additive_covariance
        return (following + following.T) / 2


def settled_gain(model: FilterModel) -> Gain | None:
    """Find the gain that the filter tends to from the model's first state, or None if it does not come to rest."""
    gain = Gain.at(model, model.initial.covariance)
    # After n steps the noise has reached every output that it ever will, so the innovations have about their last size.
    for _ in model.A:
        gain = Gain.at(model, gain.next_covariance(model))
    for _ in range(_MOST_RUNS):
        change, information = _change_until_settled(model, gain)
        gain = Gain.at(model, gain.P + change)
        residual = gain.next_covariance(model) - gain.P
        terms = np.sqrt(np.diagonal(abs(gain.F) @ abs(gain.P) @ abs(gain.F).T + abs(gain.P)))
        at_rounding = np.all(abs(residual) <= _ROUNDINGS * eps(residual) * np.outer(terms, terms))
        if at_rounding or abs(residual @ information).trace() < _SETTLED:
            return gain
    return None


def _change_until_settled(model: FilterModel, gain: Gain) -> tuple[Square, Square]:
    """Give all that the Riccati equation will add to P, and the information that the outputs hold on a state.

    Any number of steps maps a deviation Δ from P to change + F Δ (I + information Δ)⁻¹ Fᵀ. Composing that map with
    itself doubles the steps. Unlike the usual form, this one never inverts the sensors' covariance, which may be zero.
    """
    seen = gain.whitening @ model.C
    F, information, change = gain.F, seen.T @ seen, gain.next_covariance(model) - gain.P
    identity = np.eye(len(F))
    for _ in range(_MOST_DOUBLINGS):
        shrinking = xp.linalg.inv(identity + change @ information)
        forward = F @ shrinking
        change = change + forward @ change @ F.T
        information = information + F.T @ information @ shrinking @ F
        F = forward @ F
        if not np.abs(F).max() ** 2 > _FORGOTTEN:
            break
    return (change + change.T) / 2, information


def adjoints(gain: Gain, C: Float[Any, "p n"], errors: Float[Any, "time lanes p"]) -> Float[Any, "time+1 lanes n"]:
    """Give the log-likelihood's derivative by a push on the state of each row, from the whitened innovations."""
    forcing = times(errors, gain.whitening @ C)
    return recurrence(np.concatenate([0 * forcing[:1], forcing[::-1]]), gain.F)[::-1]


def powers(F: Square, most: int) -> Float[Any, "lag n n"]:
    """Give I, F, F², … until they have died out, but no more than `most` of them."""
    table, leap = np.eye(len(F))[None], F
    while len(table) < most and np.abs(leap).max() > _FORGOTTEN:
        table = np.concatenate([table, times(table[: most - len(table)], leap)])
        leap = leap @ leap
    return table


def times(rows: Float[Any, "... i"], matrix: Float[Any, "i j"]) -> Float[Any, "... j"]:
    """Compute `rows @ matrix` as one product. NumPy would make one for each index of the leading axes."""
    *stack, width = rows.shape
    return (rows.reshape(math.prod(stack), width) @ matrix).reshape(*stack, matrix.shape[1])


def recurrence(forcing: Float[Any, "time ... n"], step: Square) -> Float[Any, "time ... n"]:
    """Solve x[t] = x[t − 1] @ step + forcing[t], from x[0] = forcing[0], in log₂ T rounds of products.

    The odd rows obey a recurrence of half the length with the step squared. The even rows follow from them.
    """
    if len(forcing) == 1 or not np.abs(step).max() > _FORGOTTEN:
        return forcing
    x = np.empty_like(forcing)
    x[0] = forcing[0]
    x[1::2] = odd = recurrence(times(forcing[:-1:2], step) + forcing[1::2], step @ step)
    x[2::2] = times(odd[: (len(x) - 1) // 2], step) + forcing[2::2]
    return x
