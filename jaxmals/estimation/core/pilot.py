"""A rough model of the bulk of the data, against which the outlier screen judges every transition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import add_at
from jaxmals._core.backend import xp
from jaxmals._core.blocks import ceil_div, materialise_large
from jaxmals._core.devices import Across
from jaxmals._core.linalg import is_zero, least_eigenvalue, matmul, nonzero, psd_power
from jaxmals._core.loops import repeat, when
from jaxmals._core.precision import stored_eps
from jaxmals.estimation.core.significance import SIGNIFICANCE
from jaxmals.estimation.core.subsamples import evenly_chosen

# A pilot needs no more transitions than this, or than this many for each channel.
_PILOT_SIZE, _PER_CHANNEL = 4096, 32
# A channel that mostly rests is given this many rows in which it moves, up to a limit for all such channels.
_ENOUGH_MOVES, _MOST_ADDED = 32, 256
# Scaled values are cut off at the first, which float32 still holds, and at the second before they are squared.
_VAST, _VAST_TO_SQUARE = 1e30, 1e8
# A variance counts as at least this share of the typical one, and as this much in the bulk's units.
_LEAST_SHARE, _LEAST_VARIANCE = 0.01, 1e-8
# The variances then are right to a few per cent, which is ample for telling gross errors.
_VARIANCE_STEPS = 16
# A residual is gross from this many standard deviations on, or from more if the others have heavy tails.
_GROSS = 10.0
# A power law would grow by one ratio in each decade. Tails with four moments grow by this power of it at most.
_TAIL_BEND = 0.7
# The tail is measured where so many samples lie beyond, within these shares of all, and again one decade further in.
_SAMPLES_IN_TAIL, _LEAST_TAIL, _MOST_TAIL = 5, 0.01, 0.05
# Up to a quarter of a channel may be wrong without changing its scale.
_BULK = 0.75


class Pilot(NamedTuple):
    """x⁺ ≈ coefficients (z, 1), with a variance for each state that grows with the squares of z."""

    coefficients: Float[Array, "n d"]
    whitener: Float[Array, "d d"]
    variances: Float[Array, "n terms"]
    n_samples: Float[Array, ""]


class ScaledTransitions(NamedTuple):
    """Transitions in robust units, each divided by its `size`. `terms` are the squares that the noise may grow with."""

    regressors: Float[Array, "d batch"]
    following: Float[Array, "n batch"]
    terms: Float[Array, "terms batch"]
    size: Float[Array, " batch"]

    @classmethod
    def of(cls, z: Float[Array, "n+m batch"], following: Array, origin: Float[Array, " n+m"]) -> "ScaledTransitions":
        size = xp.abs(z).max(0, initial=1)
        regressors = xp.vstack([z, xp.ones_like(size)]) / size
        from_origin = (z - origin[:, None]) / (1 + xp.abs(origin[:, None])) / size
        terms = xp.vstack([regressors, from_origin]) ** 2
        return cls(regressors, xp.clip(following / size, -_VAST_TO_SQUARE, _VAST_TO_SQUARE), terms, size)


class Bulk(NamedTuple):
    """Each channel's median, and the distance from it within which three quarters of its samples lie."""

    centre: Float[Array, "n+m 1"]
    spread: Float[Array, "n+m 1"]

    @classmethod
    def of(
        cls, centre: Float[Array, "n+m 1"], values: Float[Array, "n+m sample"], real: Bool[Array, " sample"]
    ) -> "Bulk":
        distances = xp.abs(values - centre)
        # Values at the median do not count, so that pulses set their own scale.
        spread = masked_quantile(distances, real & ~is_zero(distances) & xp.isfinite(distances), [_BULK]).T
        return cls(centre, xp.where(spread > 0, spread, xp.inf))

    @property
    def origin(self) -> Float[Array, " n+m"]:
        return -(self.centre / self.spread)[:, 0]

    def measure(self, values: Float[Array, "n+m batch"]) -> Float[Array, "n+m batch"]:
        return materialise_large(xp.clip(xp.nan_to_num((values - self.centre) / self.spread), -_VAST, _VAST))


def pilot_sample(
    values: Float[Array, "n+m rows"], live: Bool[Array, " rows"], devices: Across
) -> tuple[Float[Array, "n+m 1"], Int[Array, " sample"], Bool[Array, " sample"]]:
    """The channels' medians, the rows to learn from, and which of these slots are filled.

    An even sample may miss the pulses of a channel that mostly rests, and their responses would then look wrong. So
    some rows in which such a channel moves are added.
    """
    size = max(_PILOT_SIZE, _PER_CHANNEL * len(values))
    # The last row starts no transition.
    picked, real = evenly_chosen(live[:-1], ceil_div(size, devices.size))
    sample, in_sample = devices.joined((values[:, picked], real))
    centre = masked_quantile(sample, in_sample, [0.5]).T
    if len(picked) == len(live) - 1:
        return centre, picked, real
    resting = (in_sample & (sample != centre)).sum(1, keepdims=True) < _ENOUGH_MOVES
    room = min(max(_MOST_ADDED // devices.size, _ENOUGH_MOVES), len(live) - 1)

    def moving() -> tuple[Array, Array]:
        moves = (live & resting & (values != centre)).astype(xp.int32)
        stride = xp.maximum(devices.sum(moves.sum(1, keepdims=True)) // _ENOUGH_MOVES, 1)
        wanted = ((moves > 0) & ((xp.cumsum(moves, axis=1) - 1) % stride == 0)).any(0)
        times_picked = add_at(xp.zeros(len(live), np.int32), picked, real.astype(np.int32))
        added, filled = evenly_chosen((wanted & (times_picked == 0))[:-1], room)
        return added.astype(picked.dtype), filled

    added, filled = when(resting.any(), moving, lambda: (xp.zeros(room, picked.dtype), xp.zeros(room, bool)))
    return centre, xp.append(picked, added), xp.append(real, filled)


def fit_pilot(sample: ScaledTransitions, used: Bool[Array, " sample"], origin: Float[Array, " n"]) -> Pilot:
    regressors, following, terms = (xp.where(used, part, 0) for part in sample[:3])
    count = xp.maximum(used.sum(), 1).astype(terms.dtype)
    # The ridge gives a vast leverage to what the pilot has not seen, such as a pulse whose every response is far.
    gram = matmul(regressors, regressors.T) / count
    ridge = 8 * least_eigenvalue(gram) * (1 + xp.trace(gram)) * xp.eye(len(gram), dtype=gram.dtype)
    whitener = psd_power(gram + ridge, -0.5) / xp.sqrt(count)
    coefficients = matmul(following, matmul(whitener, regressors).T, whitener)
    squares = (following - matmul(coefficients, regressors)) ** 2
    typical = squares.sum(1, keepdims=True) / count
    # The floor keeps a state without noise, or a transition with very little, from being judged by its rounding.
    floor = _LEAST_SHARE * typical + _LEAST_VARIANCE + (4 * stored_eps(terms) * origin[:, None]) ** 2

    def improve(_: int, variances: Array) -> Array:
        """A multiplicative step on the Gaussian likelihood, which keeps each coefficient positive."""
        inverse = 1 / (matmul(variances, terms) + floor)
        return variances * xp.sqrt(matmul(squares * inverse**2, terms.T) / nonzero(matmul(inverse, terms.T)))

    variances = repeat(_VARIANCE_STEPS, improve, typical / nonzero(terms.sum() / count) * xp.ones_like(terms[:, 0]))
    return Pilot(coefficients, whitener, variances + floor * (xp.arange(len(terms)) < len(regressors)), count)


def _residuals(pilot: Pilot, transitions: ScaledTransitions) -> tuple[Array, Array, Array]:
    """Give the residuals, their variance, and the further variance that the pilot could not have seen."""
    leverage = xp.sum(matmul(pilot.whitener, transitions.regressors) ** 2, axis=0)
    # Noise that is too faint to see in the bulk can be large far outside it.
    unseen = xp.sqrt(pilot.n_samples) * leverage * pilot.variances.sum(1, keepdims=True)
    residuals = transitions.following - matmul(pilot.coefficients, transitions.regressors)
    return residuals, matmul(pilot.variances, transitions.terms), unseen


def weigh_jumps(pilot: Pilot, without: ScaledTransitions, jumps: Float[Array, "n batch"]) -> Float[Array, "3 batch"]:
    """Weigh jumps of the state against the transitions that start `without` them, in squared standard deviations.

    The rows are the trace that a jump should leave in the next state, and the misfit without that trace and with it.
    """
    residuals, variance, unseen = _residuals(pilot, without)
    trace = matmul(pilot.coefficients[:, : len(jumps)], jumps) / without.size
    trace = xp.clip(trace, -_VAST_TO_SQUARE, _VAST_TO_SQUARE)
    return xp.sum(xp.stack([trace, residuals, residuals - trace]) ** 2 / (variance + unseen), axis=1)


def judge_transitions(
    pilot: Pilot, transitions: ScaledTransitions
) -> tuple[Float[Array, "n batch"], Float[Array, "2 batch"]]:
    """The residuals in standard deviations, and the evidence that the next state ignores the present values.

    That evidence is twice the log-odds of the next state as any sample of the bulk, against the pilot's prediction.
    Its two parts come from the predicted mean and from the predicted spread.
    """
    residuals, variance, unseen = _residuals(pilot, transitions)
    squares = residuals**2 / (variance + unseen)
    in_bulk = xp.minimum(xp.abs(transitions.following * transitions.size), _VAST_TO_SQUARE) ** 2
    too_wide = xp.maximum(xp.log(variance) + 2 * xp.log(transitions.size), 0)
    return xp.sqrt(squares), xp.stack([xp.sum(squares - in_bulk, axis=0), too_wide.sum(0)])


def gross_limits(scores: Float[Array, "n sample"], used: Bool[Array, " sample"], total: Array) -> Float[Array, "n 1"]:
    """The residual that the tail of the others would reach in one data set of a thousand."""
    share = xp.clip(_SAMPLES_IN_TAIL / used.sum().astype(scores.dtype), _LEAST_TAIL, _MOST_TAIL)
    upper, lower = masked_quantile(scores, used, [1 - share, 1 - 10 * share])
    decades = xp.log10(share / SIGNIFICANCE * total.astype(scores.dtype) * len(scores))
    reach = upper * (upper / nonzero(lower)) ** (_TAIL_BEND * decades)
    return xp.maximum(reach, _GROSS)[:, None]


def masked_quantile(
    values: Float[Array, "rows items"], marked: Bool[Array, "*rows items"], levels: Sequence[Array | float]
) -> Float[Array, "levels rows"]:
    """For each row, the marked values at these quantiles. Zero where none is marked."""
    count = xp.broadcast_to(marked, values.shape).sum(1, keepdims=True, dtype=xp.int32)
    ordered = xp.sort(xp.where(marked, values, xp.inf), axis=1)
    positions = (xp.asarray(levels, values.dtype) * xp.maximum(count - 1, 0).astype(values.dtype)).astype(xp.int32)
    return xp.where(count > 0, xp.take_along_axis(ordered, positions, axis=1), 0).T
