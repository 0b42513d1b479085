"""The search for the best one-step predictor with constant noise, and for its order."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.descent import Vector
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.filter.black_box import starts
from jaxmals.estimation.filter.blocks import count_samples
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage, polish, race

# Each order takes longer than all before it, and few rigs have data for more.
_MOST_ORDER = 10
# Up to this many samples times unknowns, a search in too large a room takes less time than compiling one that fits.
_MOST_WORK_IN_ROOM = 2**16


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
