"""The stages that add multiplicative noise, and the choice of whether it stays."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.backend import xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import known_false
from jaxmals._core.descent import Vector
from jaxmals._core.linalg import diagonal, nonzero
from jaxmals._core.loops import summed
from jaxmals._core.records import select
from jaxmals._core.spectrum import spectral_radius
from jaxmals.estimation.checks.free_run import HARMLESS_RATIO
from jaxmals.estimation.checks.multiplicative_noise import NoSearch
from jaxmals.estimation.filter.arguments import MOST_UNKNOWNS
from jaxmals.estimation.filter.black_box import starts
from jaxmals.estimation.filter.black_box.assembly import state_range
from jaxmals.estimation.filter.black_box.free_run import error_ratio
from jaxmals.estimation.filter.black_box.noise_test import forecast_gain
from jaxmals.estimation.filter.black_box.search import race
from jaxmals.estimation.filter.black_box.state_space import Fields
from jaxmals.estimation.filter.blocks import count_samples, in_stretches, rounding_variance, testable
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage, on_whole_trials, polish
from jaxmals.filtering.kalman import FilterModel, Row
from jaxmals.filtering.prediction import warm_up_rows
from jaxmals.model.sides import Side, in_blocks

# The data are judged in this many stretches: enough to outvote an odd one, and each long enough for a free run.
_STRETCHES = 8
# Noise explodes if it multiplies the variance by this within a trial. That counts as a harm of so many nats for each
# measured value, as much as bands that are two thirds wider.
_EXPLOSION, _HARM_OF_EXPLOSION = 20, 0.5


def noisy_gains(constant: Stage, seed: Fields) -> Stage:
    """Fit the model with noise on C."""
    unknowns = constant.unknowns.replace(noisy_gains=True)
    likelihood, start = Likelihood(unknowns, constant.likelihood.data), starts.with_noisy_gains(unknowns, seed)
    return polish("Noise on C", race("Noise on C", likelihood, [start], finalists=1))


class NoiseChoice(NamedTuple):
    """Whether multiplicative noise is `kept`: its `gain` in log-likelihood, against the `price` of its unknowns.

    It multiplies the error of a free run by `harm`. It `explodes` if it makes the variance of a stable hidden state
    grow many times over within one trial. If there was `no_search`, the gain is the score test's forecast.
    """

    kept: Bool[Array, ""]
    gain: Float[Array, ""]
    price: Float[Array, ""]
    harm: Float[Array, ""]
    explodes: Bool[Array, ""]
    no_search: NoSearch

    @classmethod
    def without_search(cls, like: Float[Array, ""]) -> "NoiseChoice":
        zero, no = xp.zeros_like(like), xp.array(False)
        return cls(no, zero, zero, zero + 1, no, NoSearch(no, xp.int32(0)))


def multiplicative_noise(constant: Stage, seed: Fields, forced: bool) -> tuple[Stage, NoiseChoice]:
    """Give the model with multiplicative noise if that is `forced` or earns its place, and else the `constant` one."""
    simple, data = constant.unknowns, constant.likelihood.data
    unknowns = simple.replace(multiplicative=True)
    added = len(unknowns.free(factored=False)) - len(simple.free(factored=False))
    price = added / 2 * xp.log(count_samples(data.everything))
    if not forced:
        forecast, count = forecast_gain(constant), unknowns.size
        ruled_out = forecast is not None and forecast.rules_out(price)
        if ruled_out or count > MOST_UNKNOWNS:
            return constant, NoiseChoice.without_search(price)._replace(
                gain=xp.full_like(price, np.nan if forecast is None else forecast.gain),
                price=price,
                no_search=NoSearch(xp.array(ruled_out), xp.int32(count if count > MOST_UNKNOWNS else 0)),
            )
    stage, choice = _searched(constant, Likelihood(unknowns, data).quickened(), seed, price, forced)
    if known_false(choice.kept):
        return constant, choice
    exact = on_whole_trials("Multiplicative noise", stage)
    # Under a trace the noise keeps its arrays in any case, and they are zero if it does not stay.
    without = constant.optimum._replace(point=unknowns.pack(constant.fields))
    stage = exact._replace(optimum=select(choice.kept, exact.optimum, without))
    return stage.with_unknowns(unknowns.holding_unless(choice.kept, *unknowns.of_multiplicative_noise)), choice


def _searched(
    constant: Stage, likelihood: Likelihood, seed: Fields, price: Float[Array, ""], forced: bool
) -> tuple[Stage, NoiseChoice]:
    unknowns, data = likelihood.unknowns, likelihood.data
    # With its noise at zero, the constant model goes through the same passes, so the two are compared like for like.
    constant = Stage(likelihood, constant.optimum._replace(point=unknowns.pack(constant.fields)))
    loss = summed(lambda block: likelihood.loss_and_gradient(constant.model, block)[0], data.everything)
    due = -np.inf if forced else price

    def futile(before: Vector, after: Vector) -> Bool[Array, ""]:
        """Noise that no longer gains in a typical stretch, and is not bearable, is only feeding on an odd one."""
        earlier, later = (constant._replace(optimum=constant.optimum._replace(point=at)) for at in (before, after))
        stalled = _typical(_gains_by_row(later, earlier, data.searched)[0], data.searched) <= 0
        return stalled and ~_verdict(later, constant, price).bearable

    # The searched part of the data has to earn its share of the price.
    share = count_samples([data.searched]) / count_samples(data.everything)
    to_beat = likelihood.loss_and_gradient(constant.model, data.searched)[0] - due * share
    second_moment = state_range(constant.filtered(data.searched).states, xp.zeros_like(seed["offset"]), data.searched)
    points = starts.multiplicative_starts(unknowns, seed, diagonal(second_moment))
    noisy = race("Multiplicative noise", likelihood, points, 1, to_beat, None if forced else futile)
    noisy = polish("Multiplicative noise", noisy, loss - due)

    verdict = _verdict(noisy, constant, price)
    gain = loss - noisy.optimum.loss - verdict.spurious_gain / share
    kept = forced | ((gain > price) & verdict.bearable)
    harm = xp.where(gain > due, verdict.harm, 1)
    return noisy, NoiseChoice(kept, gain, price, harm, verdict.explodes, NoSearch(xp.array(False), xp.int32(0)))


class _Verdict(NamedTuple):
    """How a noisy model compares with the constant one on the searched data, apart from its likelihood.

    Its `typical_gain` is that of each value in the median stretch, less the price. A `spurious_gain` does not count.
    """

    typical_gain: Float[Array, ""]
    spurious_gain: Float[Array, ""]
    harm: Float[Array, ""]
    explodes: Bool[Array, ""]

    @property
    def bearable(self) -> Bool[Array, ""]:
        """Such noise can also pass for misfit or for a sensor's bursts, and then spoils long forecasts.

        If it does, a typical stretch must gain more than that in the next step. All is in nats for each value.
        """
        lost = xp.maximum(xp.log(self.harm), self.explodes * xp.asarray(_HARM_OF_EXPLOSION, self.harm.dtype))
        return (lost < math.log(HARMLESS_RATIO)) | (self.typical_gain > lost)


def _verdict(noisy: Stage, constant: Stage, price: Float[Array, ""]) -> _Verdict:
    data, unknowns = noisy.likelihood.data, noisy.unknowns
    gains, spurious = _gains_by_row(noisy, constant, data.searched)
    typical_gain = _typical(gains, data.searched) - price / (unknowns.p * count_samples(data.everything))
    return _Verdict(typical_gain, spurious, _harm(noisy, constant), unknowns.hidden & _explodes(noisy.model, data.rows))


def _gains_by_row(noisy: Stage, constant: Stage, block: Row) -> tuple[Float[Array, "time lanes"], Float[Array, ""]]:
    """Give the gain in log-likelihood that counts at each row, and the sum of what does not.

    A reading can be no surer than its rounding error. Noise that vanishes at a level where the reading rests would
    otherwise gain without bound. Nor does it count to stand in for inputs that were not recorded.
    """
    pair = [stage.filtered(block).innovations for stage in (constant, noisy)]

    def gains(least: Array | float, counted: Array) -> Array:
        bounded = (each._replace(variances=xp.maximum(each.variances, least)) for each in pair)
        before, after = (each.negative_log_density(counted) for each in bounded)
        return before - after

    real = gains(rounding_variance(block)[:, None], testable(block))
    return real, xp.sum(gains(0.0, block.measured) - real)


def _typical(gains: Float[Array, "time lanes"], block: Row) -> Float[Array, ""]:
    """Take the median over the stretches of the gain for each measured value."""
    counts = block.measured.sum(1, dtype=gains.dtype).T.ravel()
    sums = in_stretches(xp.stack([gains.T.ravel(), counts], axis=1), counts, _STRETCHES)
    return xp.median(sums[:, 0] / nonzero(sums[:, 1]))


def _harm(noisy: Stage, constant: Stage) -> Float[Array, ""]:
    """Compare the errors of their free runs. Those start anew in each stretch, or a single drift would decide."""
    data = constant.likelihood.data
    length = ceil_div(min(data.rows, len(data.searched.outputs)), ceil_div(_STRETCHES, data.lanes))
    seen = xp.arange(len(data.searched.outputs))[:, None] % length < warm_up_rows(length)
    return error_ratio(noisy, constant, data.searched, seen, ~seen)


def _explodes(model: FilterModel, rows: int) -> Bool[Array, ""]:
    on_A = sum(in_blocks(reduced, side, *model.B.shape).get(Side.A, 0) for side, reduced in model.noises.items())
    radius = spectral_radius(algebra.reduced_kron(model.A) + on_A)
    return (spectral_radius(model.A) < 1) & (rows * xp.log(radius) > math.log(_EXPLOSION))
