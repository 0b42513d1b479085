"""The stages of `fit_outputs`: a race between starts, and the models that are fitted by it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals import algebra
from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import Descent, Objective, Vector, begin, descend, remaining_step
from jaxmals._core.loops import mapped, picked, scan
from jaxmals._core.records import select
from jaxmals._core.similarity import spectral_radius
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.outputs import starts
from jaxmals.estimation.outputs.blocks import count_samples
from jaxmals.estimation.outputs.objective import Likelihood
from jaxmals.estimation.outputs.parametrisation import DYNAMICS, Fields, StateSpace
from jaxmals.filtering.kalman import FilterModel
from jaxmals.model.sides import Side, in_blocks

# Every start gets a few rounds. The leaders go on, for as long as they may still win.
_TRIAL_ROUNDS, _MOST_ROUNDS = 4, 60
# Each order takes longer than all before it, and few rigs have data for more.
_MOST_ORDER = 10
# In nats for each measured value: as much as bands that are two fifths narrower.
_AMPLE_GAIN = 0.5
# Noise explodes if it multiplies the variance by this within a trial.
_EXPLOSION = 20
# Up to this many samples times unknowns, a search in too large a room takes less time than compiling one that fits.
_MOST_WORK_IN_ROOM = 2**16


class Optimum(NamedTuple):
    """Where a search ended. `last_step` is what is still to go, in standard errors."""

    point: Vector
    loss: Float[Array, ""]
    steps: Int[Array, ""]
    settled: Bool[Array, ""]
    last_step: Float[Array, ""]

    @classmethod
    def of(cls, descent: Descent, objective: Objective) -> "Optimum":
        last_step = remaining_step(descent.gradient, descent.hessian, objective.free)
        return cls(descent.point, descent.loss, descent.steps, descent.settled, last_step)


class Stage(NamedTuple):
    """An optimum, with what it is the optimum of."""

    likelihood: Likelihood
    optimum: Optimum

    @property
    def unknowns(self) -> StateSpace:
        return self.likelihood.unknowns

    @property
    def vector(self) -> Vector:
        return self.unknowns.unfactored(self.optimum.point)

    @property
    def fields(self) -> Fields:
        return self.unknowns.unpack(self.optimum.point)

    def free(self, multiplicative: Bool[Array, ""] | bool, factored: bool) -> Bool[Array, " k"]:
        """The entries that were estimated, given whether multiplicative noise was kept."""
        return xp.where(
            multiplicative, self.unknowns.free(factored), self.unknowns.without_multiplicative().free(factored)
        )


def in_room(likelihood: Likelihood, n: int, multiplicative: bool) -> Likelihood:
    """To share compiled programs with the models of order n, and with `multiplicative` ones, where that saves time."""
    rooms = (likelihood.unknowns.replace(n=n, multiplicative=noisy) for noisy in (multiplicative, False))
    affordable = (room for room in rooms if likelihood.data.size * len(room.free()) <= _MOST_WORK_IN_ROOM)
    return likelihood.replace(room=next(affordable, None) if on_numpy() else None)


def race(
    label: str, likelihood: Likelihood, points: Sequence[Vector], finalists: int, to_beat: Array | float = np.inf
) -> Stage:
    """The best optimum on the part of the data that is searched. It gives up once `to_beat` is out of reach."""
    unknowns, objective = likelihood.unknowns, likelihood.objective([likelihood.data.searched])
    # What is held is zero, apart from dynamics that an earlier stage has set.
    kept = unknowns.replace(held=tuple(name for name in unknowns.held if name not in DYNAMICS)).free()
    rounds = ceil_div(_TRIAL_ROUNDS, objective.round_length)
    trials = mapped(lambda point: descend(objective, begin(objective, point * kept), rounds, label=label), points)
    leaders = picked(trials, xp.argsort(trials.loss, stable=True)[:finalists])

    def finish(best: Descent, leader: Descent) -> tuple[Descent, None]:
        finished = descend(objective, leader, _MOST_ROUNDS, xp.minimum(best.loss, to_beat), label)
        return select(finished.loss < best.loss, finished, best), None

    unfinished = picked(leaders, 0)._replace(loss=xp.full_like(leaders.loss[0], xp.inf))
    return Stage(likelihood, Optimum.of(scan(finish, unfinished, leaders)[0], objective))


def polish(label: str, stage: Stage, to_beat: Array | float = np.inf) -> Stage:
    """The same optimum on all the data."""
    likelihood, rough = stage
    if likelihood.data.searched_whole:
        return stage
    objective = likelihood.objective(likelihood.data.everything)
    polished = Optimum.of(descend(objective, begin(objective, rough.point), _MOST_ROUNDS, to_beat, label), objective)
    return Stage(likelihood, polished._replace(steps=rough.steps + polished.steps))


def _starts(likelihood: Likelihood) -> list[Vector]:
    return starts.constant_noise_starts(likelihood.unknowns, likelihood.data.searched, likelihood.data.rows)


def constant_noise(
    likelihood: Likelihood, extra_starts: Sequence[Vector] = (), to_beat: Array | float = np.inf
) -> Stage:
    """The best one-step predictor on the searched data. It has additive noise in any case, which eases the search."""
    unknowns = likelihood.unknowns
    eased = likelihood.replace(
        unknowns=unknowns.replace(held=tuple(name for name in unknowns.held if name != "additive"))
    )
    return race(f"Constant noise, order {unknowns.n}", eased, [*_starts(likelihood), *extra_starts], 2, to_beat)


def choose_order(likelihood: Likelihood, most: int, multiplicative: bool) -> tuple[Stage, Float[Array, " order"]]:
    """Orders from 1 up, until two in a row fail to lower Schwarz's criterion. Returns the best, and all the scores.

    Too high an order converges slowly, so its search ends once it can no longer win. `multiplicative` says whether
    that noise will be tried afterwards.
    """
    stages: list[Stage] = []
    part_scores: list[Array] = []
    scores: list[Array] = []
    searched, everything = count_samples([likelihood.data.searched]), count_samples(likelihood.data.everything)
    for n in range(1, min(most, _MOST_ORDER) + 1):
        unknowns = likelihood.unknowns.replace(n=n)
        tried = in_room(likelihood.replace(unknowns=unknowns), n + n % 2, multiplicative)
        # What is left of the unknowns once the choice of basis is taken out.
        count = n * (unknowns.m + 2 * unknowns.p + 1) + ("initial_spread" not in unknowns.held) * half_size(n)
        part_price, price = count * xp.log(searched), count * xp.log(everything)
        grown = [starts.with_one_more_state(unknowns, stages[-1].optimum.point)] if stages else []
        on_part = constant_noise(tried, grown, (min(part_scores, default=np.inf) - part_price) / 2)
        # A weak mode may only earn its place on all the data.
        stages.append(polish(f"Order {n}", on_part, (min(scores, default=np.inf) - price) / 2))
        part_scores.append(2 * on_part.optimum.loss + part_price)
        scores.append(2 * stages[-1].optimum.loss + price)
        best = int(xp.argmin(xp.array(scores)))
        if n - 1 >= best + 2:
            break
    return stages[best], xp.array(scores) - scores[best]


def free_run(likelihood: Likelihood, predictor: Vector) -> Stage:
    """Without process noise, the filter's prediction is the free run, and its likelihood that of the output error."""
    unknowns = likelihood.unknowns.holding("additive", "sensor_correlation")
    stable = [starts.without_process_noise(unknowns, point) for point in (predictor, *_starts(likelihood))]
    return polish("Free run", race("Free run", likelihood.replace(unknowns=unknowns), stable, finalists=2))


def noisy_gains(constant: Stage, seed: Fields) -> Stage:
    """The model with noise on C."""
    unknowns = constant.unknowns.replace(noisy_gains=True)
    likelihood, start = Likelihood(unknowns, constant.likelihood.data), starts.with_noisy_gains(unknowns, seed)
    return polish("Noise on C", race("Noise on C", likelihood, [start], finalists=1))


class NoiseChoice(NamedTuple):
    """Whether multiplicative noise is `kept`: its `gain` in log-likelihood, against the `price` of its unknowns.

    It `explodes` if it makes the variance of a stable hidden state grow many times over within one trial.
    """

    kept: Bool[Array, ""]
    gain: Float[Array, ""]
    price: Float[Array, ""]
    explodes: Bool[Array, ""]


def multiplicative_noise(constant: Stage, seed: Fields, forced: bool) -> tuple[Stage, NoiseChoice]:
    """The model with multiplicative noise if it earns its place, else the `constant` one with that noise at zero."""
    simple, data, loss = constant.unknowns, constant.likelihood.data, constant.optimum.loss
    unknowns, n_samples = simple.replace(multiplicative=True), count_samples(data.everything)
    price = (len(unknowns.free(factored=False)) - len(simple.free(factored=False))) / 2 * xp.log(n_samples)
    due = -np.inf if forced else price

    # The searched part of the data has to earn its share of the price.
    on_part = constant.likelihood.filtered(constant.likelihood.model(constant.vector), data.searched).loss
    on_part = on_part - due * count_samples([data.searched]) / n_samples
    points = starts.multiplicative_starts(unknowns, seed)
    found = race("Multiplicative noise", Likelihood(unknowns, data), points, finalists=1, to_beat=on_part)
    found = polish("Multiplicative noise", found, loss - due)

    gain, explodes = loss - found.optimum.loss, unknowns.hidden & _explodes(unknowns.model(found.vector), data.rows)
    # Bursts of a sensor pass for such noise. It spoils every long forecast, so it has to gain much in the short one.
    ample = gain > _AMPLE_GAIN * unknowns.p * n_samples
    kept = forced | ((gain > price) & (ample | ~explodes))
    without = constant.optimum._replace(point=unknowns.pack(constant.fields))
    return found._replace(optimum=select(kept, found.optimum, without)), NoiseChoice(kept, gain, price, explodes)


def _explodes(model: FilterModel, rows: int) -> Bool[Array, ""]:
    on_A = sum(in_blocks(reduced, side, *model.B.shape).get(Side.A, 0) for side, reduced in model.noises.items())
    radius = spectral_radius(algebra.reduced_kron(model.A) + on_A)
    return (spectral_radius(model.A) < 1) & (rows * xp.log(radius) > math.log(_EXPLOSION))
