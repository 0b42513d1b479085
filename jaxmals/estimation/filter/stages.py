"""The stages of a search. Each is a race between starts, and ends at an optimum."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.descent import Descent, Objective, Vector, begin, descend, remaining_step
from jaxmals._core.loops import mapped, picked, scan
from jaxmals._core.records import select
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.passes import Filtered
from jaxmals.filtering.kalman import FilterModel, Row

# Every start gets a few rounds. The leaders go on, for as long as they may still win.
TRIAL_ROUNDS, _MOST_ROUNDS = 4, 32
# In nats. A start that cannot lead by this much is on its way to the same optimum, or to one that is as good.
_CLEAR_LEAD = 1
# Far from its optimum, a nearly undamped step would fail, and waste the first round on finding the damping.
_ROUGH_DAMPING = 1e-2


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
    """A likelihood and its optimum."""

    likelihood: Likelihood
    optimum: Optimum

    @property
    def unknowns(self) -> Any:
        return self.likelihood.unknowns

    @property
    def vector(self) -> Vector:
        return self.unknowns.unfactored(self.optimum.point)

    @property
    def fields(self) -> dict[str, Array]:
        """The point by the names of its parts, for unknowns that have such."""
        return self.unknowns.unpack(self.optimum.point)

    @property
    def model(self) -> FilterModel:
        return self.unknowns.model(self.vector)

    def filtered(self, block: Row) -> Filtered:
        return self.likelihood.filtered(self.model, block)

    def with_unknowns(self, unknowns: Any) -> "Stage":
        return Stage(self.likelihood.replace(unknowns=unknowns), self.optimum)


class Search(NamedTuple):
    """The stages that a search hands to the engine.

    Attributes:
        final: the stage that has the fitted model, on all the data.
        earlier: those whose results the final one holds fixed, in their order. There are none unless the focus is on
            simulation, and the last is then the free run.
        typical: the model whose simulation stands for a repeat of the experiment.
        multiplicative: whether the fitted model has noise on A or B. Under a trace its arrays are there in any case.
    """

    final: Stage
    earlier: tuple[Stage, ...]
    typical: Stage
    multiplicative: Bool[Array, ""]

    @property
    def free_run(self) -> Stage | None:
        return self.earlier[-1] if self.earlier else None


def best_of(
    label: str,
    objective: Objective,
    points: Sequence[Vector],
    finalists: int,
    to_beat: Array | float = np.inf,
    rounds: int = TRIAL_ROUNDS,
    prepared: Callable[[Vector], Vector] = lambda point: point,
    futile: Callable[[Vector, Vector], Any] | None = None,
) -> Optimum:
    """Give each start so many `rounds`, once it is `prepared`, and take the best few to their optimum.

    On NumPy, a descent also ends after a round if it is `futile` to go on, given the points before and after it.
    """

    def trial(point: Vector) -> Descent:
        first = begin(objective, prepared(point))
        return descend(
            objective, first._replace(damping=xp.full_like(first.damping, _ROUGH_DAMPING)), rounds, label=label
        )

    trials = mapped(trial, points)
    leaders = picked(trials, xp.argsort(trials.loss, stable=True)[:finalists])

    def finish(best: Descent, leader: Descent) -> tuple[Descent, None]:
        goal = xp.minimum(best.loss - _CLEAR_LEAD, to_beat)
        if futile is not None and on_numpy():
            ended = _until_futile(label, objective, leader, goal, futile)
        else:
            ended = descend(objective, leader, _MOST_ROUNDS, goal, label)
        # A descent that was given up must lead clearly to replace one that has settled.
        margin = xp.where(ended.settled, 0, _CLEAR_LEAD).astype(best.loss.dtype)
        return select(ended.loss < best.loss - margin, ended, best), None

    unfinished = picked(leaders, 0)._replace(loss=xp.full_like(leaders.loss[0], xp.inf))
    return Optimum.of(scan(finish, unfinished, leaders)[0], objective)


def _until_futile(
    label: str, objective: Objective, state: Descent, to_beat: Array, futile: Callable[[Vector, Vector], Any]
) -> Descent:
    for rounds in range(int(state.rounds) + 1, _MOST_ROUNDS + 1):
        before, state = state, descend(objective, state, rounds, to_beat, label)
        if state.rounds < rounds or state.settled or futile(before.point, state.point):
            break
    return state


def polish(label: str, stage: Stage, to_beat: Array | float = np.inf) -> Stage:
    """Move an optimum of the searched part to that of all the data, unless those are the same."""
    return stage if stage.likelihood.data.searched_whole else finished(label, stage, to_beat)


def on_whole_trials(label: str, stage: Stage) -> Stage:
    """Move an optimum that was found on pieces to that of the whole trials, unless the pieces are exact there."""
    if stage.likelihood.is_exact(stage.vector):
        return stage
    return finished(label, stage._replace(likelihood=stage.likelihood.replace(in_pieces=False)))


def finished(label: str, stage: Stage, to_beat: Array | float = np.inf) -> Stage:
    """Find the optimum of the stage's likelihood on all the data, starting at its point."""
    likelihood, rough = stage
    objective = likelihood.objective(likelihood.data.everything)
    found = Optimum.of(descend(objective, begin(objective, rough.point), _MOST_ROUNDS, to_beat, label), objective)
    return Stage(likelihood, found._replace(steps=rough.steps + found.steps))
