"""The stages that add multiplicative noise, and the choice of whether it stays."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.backend import xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.linalg import nonzero
from jaxmals._core.loops import when
from jaxmals._core.records import select
from jaxmals._core.similarity import spectral_radius
from jaxmals.estimation.core.filter_diagnostics import HARMLESS_RATIO
from jaxmals.estimation.filter.black_box import starts
from jaxmals.estimation.filter.black_box.free_run import error_ratio
from jaxmals.estimation.filter.black_box.state_space import Fields
from jaxmals.estimation.filter.blocks import count_samples, in_stretches, rounding_variance, testable
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage, polish, race
from jaxmals.filtering.kalman import FilterModel, Row
from jaxmals.filtering.prediction import warm_up_rows
from jaxmals.model.sides import Side, in_blocks

# The data are judged in this many stretches: enough to outvote an odd one, and each long enough for a free run.
_STRETCHES = 8
# Noise explodes if it multiplies the variance by this within a trial. That counts as a harm of so many nats for each
# measured value, as much as bands that are two thirds wider.
_EXPLOSION, _HARM_OF_EXPLOSION = 20, 0.5


def noisy_gains(constant: Stage, seed: Fields) -> Stage:
    """The model with noise on C."""
    unknowns = constant.unknowns.replace(noisy_gains=True)
    likelihood, start = Likelihood(unknowns, constant.likelihood.data), starts.with_noisy_gains(unknowns, seed)
    return polish("Noise on C", race("Noise on C", likelihood, [start], finalists=1))


class NoiseChoice(NamedTuple):
    """Whether multiplicative noise is `kept`: its `gain` in log-likelihood, against the `price` of its unknowns.

    It multiplies the error of a free run by `harm`. It `explodes` if it makes the variance of a stable hidden state
    grow many times over within one trial.
    """

    kept: Bool[Array, ""]
    gain: Float[Array, ""]
    price: Float[Array, ""]
    harm: Float[Array, ""]
    explodes: Bool[Array, ""]


def multiplicative_noise(constant: Stage, seed: Fields, forced: bool) -> tuple[Stage, NoiseChoice]:
    """The model with multiplicative noise if it earns its place, else the `constant` one with that noise at zero."""
    simple, data, loss = constant.unknowns, constant.likelihood.data, constant.optimum.loss
    unknowns, n_samples = simple.replace(multiplicative=True), count_samples(data.everything)
    price = (len(unknowns.free(factored=False)) - len(simple.free(factored=False))) / 2 * xp.log(n_samples)
    due, share = -np.inf if forced else price, count_samples([data.searched]) / n_samples

    # The searched part of the data has to earn its share of the price.
    on_part, points = constant.filtered(data.searched).loss - due * share, starts.multiplicative_starts(unknowns, seed)
    found = race("Multiplicative noise", Likelihood(unknowns, data), points, finalists=1, to_beat=on_part)
    found = polish("Multiplicative noise", found, loss - due)

    gains, spurious = _gains_by_row(found, constant, data.searched)
    gain = loss - found.optimum.loss - spurious / share
    harm = when(gain > due, lambda: _harm(found, constant), lambda: xp.ones_like(gain))
    explodes = unknowns.hidden & _explodes(unknowns.model(found.vector), data.rows)
    # Such noise can also pass for misfit or for a sensor's bursts, and then spoils long forecasts. If it does, a
    # typical stretch must gain more in the next step than that loss and the price, all in nats for each value.
    lost = xp.maximum(xp.log(harm), explodes * xp.asarray(_HARM_OF_EXPLOSION, harm.dtype))
    typical_gain = _typical(gains, data.searched) - price / (unknowns.p * n_samples)
    bearable = (lost < math.log(HARMLESS_RATIO)) | (typical_gain > lost)
    kept = forced | ((gain > price) & bearable)
    without = constant.optimum._replace(point=unknowns.pack(constant.fields))
    choice = NoiseChoice(kept, gain, price, harm, explodes)
    return found._replace(optimum=select(kept, found.optimum, without)), choice


def _gains_by_row(found: Stage, constant: Stage, block: Row) -> tuple[Float[Array, "time lanes"], Float[Array, ""]]:
    """The gain in log-likelihood that counts at each row, and the sum of what does not.

    A reading can be no surer than its rounding error. Noise that vanishes at a level where the reading rests would
    otherwise gain without bound. Nor does it count to stand in for inputs that were not recorded.
    """
    pair = [stage.filtered(block).innovations for stage in (constant, found)]

    def gains(least: Array | float, counted: Array) -> Array:
        bounded = (each._replace(variances=xp.maximum(each.variances, least)) for each in pair)
        before, after = (each.negative_log_density(counted) for each in bounded)
        return before - after

    real = gains(rounding_variance(block)[:, None], testable(block))
    return real, xp.sum(gains(0.0, block.measured) - real)


def _typical(gains: Float[Array, "time lanes"], block: Row) -> Float[Array, ""]:
    """The median over the stretches of the gain for each measured value."""
    counts = block.measured.sum(1, dtype=gains.dtype).T.ravel()
    sums = in_stretches(xp.stack([gains.T.ravel(), counts], axis=1), counts, _STRETCHES)
    return xp.median(sums[:, 0] / nonzero(sums[:, 1]))


def _harm(found: Stage, constant: Stage) -> Float[Array, ""]:
    """The free run starts anew in each stretch, or a single drift would decide it."""
    data = constant.likelihood.data
    length = ceil_div(min(data.rows, len(data.searched.outputs)), ceil_div(_STRETCHES, data.lanes))
    seen = xp.arange(len(data.searched.outputs))[:, None] % length < warm_up_rows(length)
    return error_ratio(found, constant, data.searched, seen, ~seen)


def _explodes(model: FilterModel, rows: int) -> Bool[Array, ""]:
    on_A = sum(in_blocks(reduced, side, *model.B.shape).get(Side.A, 0) for side, reduced in model.noises.items())
    radius = spectral_radius(algebra.reduced_kron(model.A) + on_A)
    return (spectral_radius(model.A) < 1) & (rows * xp.log(radius) > math.log(_EXPLOSION))
