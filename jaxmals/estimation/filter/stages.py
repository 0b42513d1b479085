"""A stage of `fit_outputs`: a race between starts, and the optimum that it ends at."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import Descent, Objective, Vector, begin, descend, remaining_step
from jaxmals._core.loops import mapped, picked, scan
from jaxmals._core.records import select
from jaxmals.estimation.filter.black_box import starts
from jaxmals.estimation.filter.black_box.state_space import DYNAMICS, Fields
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.passes import Filtered
from jaxmals.filtering.kalman import Row

# Every start gets a few rounds. The leaders go on, for as long as they may still win.
_TRIAL_ROUNDS, _MOST_ROUNDS = 4, 32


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
    def unknowns(self) -> Any:
        return self.likelihood.unknowns

    @property
    def vector(self) -> Vector:
        return self.unknowns.unfactored(self.optimum.point)

    @property
    def fields(self) -> Fields:
        return self.unknowns.unpack(self.optimum.point)

    def filtered(self, block: Row) -> Filtered:
        return self.likelihood.filtered(self.likelihood.model(self.vector), block)

    def free(self, multiplicative: Bool[Array, ""] | bool, factored: bool) -> Bool[Array, " k"]:
        """The entries that were estimated, given whether multiplicative noise was kept."""
        return xp.where(
            multiplicative, self.unknowns.free(factored), self.unknowns.without_multiplicative().free(factored)
        )


def race(
    label: str, likelihood: Likelihood, points: Sequence[Vector], finalists: int, to_beat: Array | float = np.inf
) -> Stage:
    """The best optimum on the part of the data that is searched. It gives up once `to_beat` is out of reach."""
    unknowns, objective = likelihood.unknowns, likelihood.objective([likelihood.data.searched])
    # What is held is zero, apart from dynamics that an earlier stage has set.
    kept = unknowns.replace(held=tuple(name for name in unknowns.held if name not in DYNAMICS)).free()
    # Under constant noise, solving for the best gains is a start's first round.
    constant_noise = not (unknowns.multiplicative or unknowns.noisy_gains)
    rounds = ceil_div(_TRIAL_ROUNDS - constant_noise, objective.round_length)

    def prepared(point: Vector) -> Vector:
        return starts.with_best_gains(objective, unknowns, point * kept) if constant_noise else point * kept

    return Stage(likelihood, best_of(label, objective, points, finalists, to_beat, rounds, prepared))


def best_of(
    label: str,
    objective: Objective,
    points: Sequence[Vector],
    finalists: int,
    to_beat: Array | float = np.inf,
    rounds: int = _TRIAL_ROUNDS,
    prepared: Callable[[Vector], Vector] = lambda point: point,
) -> Optimum:
    """Each start is `prepared` and gets so many `rounds`, and the best go on."""
    trials = mapped(lambda point: descend(objective, begin(objective, prepared(point)), rounds, label=label), points)
    leaders = picked(trials, xp.argsort(trials.loss, stable=True)[:finalists])

    def finish(best: Descent, leader: Descent) -> tuple[Descent, None]:
        ended = descend(objective, leader, _MOST_ROUNDS, xp.minimum(best.loss, to_beat), label)
        return select(ended.loss < best.loss, ended, best), None

    unfinished = picked(leaders, 0)._replace(loss=xp.full_like(leaders.loss[0], xp.inf))
    return Optimum.of(scan(finish, unfinished, leaders)[0], objective)


def polish(label: str, stage: Stage, to_beat: Array | float = np.inf) -> Stage:
    """The same optimum on all the data."""
    return stage if stage.likelihood.data.searched_whole else finished(label, stage, to_beat)


def finished(label: str, stage: Stage, to_beat: Array | float = np.inf) -> Stage:
    """The optimum of the stage's likelihood on all the data, from its point."""
    likelihood, rough = stage
    objective = likelihood.objective(likelihood.data.everything)
    found = Optimum.of(descend(objective, begin(objective, rough.point), _MOST_ROUNDS, to_beat, label), objective)
    return Stage(likelihood, found._replace(steps=rough.steps + found.steps))
