"""The search for the best one-step predictor with constant noise: its starts, its order and its dead times."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import always, at_once, on_numpy, xp
from jaxmals._core.descent import Vector
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.outputs import starts
from jaxmals.estimation.outputs.blocks import count_samples
from jaxmals.estimation.outputs.objective import Likelihood
from jaxmals.estimation.outputs.stages import Stage, polish, race
from jaxmals.model.delay import Delay

# Each order takes longer than all before it, and few rigs have data for more.
_MOST_ORDER = 10
# Up to this many samples times unknowns, a search in too large a room takes less time than compiling one that fits.
_MOST_WORK_IN_ROOM = 2**16
# In nats. A dead time that gains less than this on its neighbour lies on a plateau, which is not worth crossing.
_LEAST_CLIMB = 0.1


def in_room(likelihood: Likelihood, n: int, multiplicative: bool) -> Likelihood:
    """To share compiled programs with the models of order n, and with `multiplicative` ones, where that saves time."""
    rooms = (likelihood.unknowns.replace(n=n, multiplicative=noisy) for noisy in (multiplicative, False))
    affordable = (room for room in rooms if likelihood.data.size * len(room.free()) <= _MOST_WORK_IN_ROOM)
    return likelihood.replace(room=next(affordable, None) if on_numpy() else None)


def usual_starts(likelihood: Likelihood) -> list[Vector]:
    return starts.constant_noise_starts(likelihood.unknowns, likelihood.data.searched, likelihood.data.rows)


def constant_noise(
    likelihood: Likelihood, extra_starts: Sequence[Vector] = (), to_beat: Array | float = np.inf
) -> Stage:
    """The best one-step predictor on the searched data. It has additive noise in any case, which eases the search."""
    unknowns = likelihood.unknowns
    eased = likelihood.replace(
        unknowns=unknowns.replace(held=tuple(name for name in unknowns.held if name != "additive"))
    )
    return race(f"Constant noise, order {unknowns.n}", eased, [*usual_starts(likelihood), *extra_starts], 2, to_beat)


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


class _Candidate(NamedTuple):
    """A dead time, the best predictor with it, and that one's loss at each row."""

    delay: Delay
    stage: Stage
    losses: Float[np.ndarray, " time"]

    def lead_over(self, other: "_Candidate") -> float:
        """In nats, on the rows at which both know all their inputs."""
        return (other.losses - self.losses)[max(*self.delay, *other.delay) + 1 :].sum()


def choose_delay(found: Stage, proposed: Delay, posed: Callable[[Delay], Likelihood], most: int) -> tuple[Delay, Stage]:
    """Each `proposed` dead time but zero, moved a step at a time for as long as the likelihood rises.

    A regression misses the faint beginning of a slow response, which a model with few unknowns can see. The proposal
    stands unless another gains Schwarz's price for one unknown.
    """

    def fitted(delay: Delay, start: Stage, to_beat: float) -> _Candidate:
        stage, losses = _refitted(f"Dead time {', '.join(map(str, delay))}", start, posed(delay), to_beat)
        return _Candidate(delay, stage, np.asarray(losses))

    def climbed(best: _Candidate, k: int, step: int) -> _Candidate:
        while 0 <= best.delay[k] + step <= most:
            delay = (*best.delay[:k], best.delay[k] + step, *best.delay[k + 1 :])
            following = fitted(delay, best.stage, float(best.stage.optimum.loss) + price)
            if not following.lead_over(best) > _LEAST_CLIMB:
                break
            best = following
        return best

    price = math.log(count_samples([found.likelihood.data.searched])) / 2
    chosen = fitted(proposed, found, np.inf)
    for k in np.flatnonzero(proposed).tolist():
        best = climbed(chosen, k, -1)
        best = climbed(chosen, k, 1) if best is chosen else best
        chosen = best if best.lead_over(chosen) > price else chosen
    return chosen.delay, found if chosen.delay == proposed else chosen.stage


@at_once(always, static="label")
def _refitted(label: str, start: Stage, given: Likelihood, to_beat: float) -> tuple[Stage, Float[Array, " time"]]:
    """The same model on the `given` data, and its loss at each row."""
    likelihood = start.likelihood.replace(unknowns=start.unknowns.on_data_of(given.unknowns), data=given.data)
    stage, block = race(label, likelihood, [start.optimum.point], 1, to_beat), given.data.searched
    return stage, stage.filtered(block).innovations.negative_log_density(block.measured).sum(1)
