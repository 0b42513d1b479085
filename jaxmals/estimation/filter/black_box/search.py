"""The search for the best one-step predictor with constant noise, and for its order."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import Vector
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.filter.black_box import starts
from jaxmals.estimation.filter.black_box.state_space import DYNAMICS
from jaxmals.estimation.filter.blocks import count_samples
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import TRIAL_ROUNDS, Stage, best_of, polish


def race(
    label: str,
    likelihood: Likelihood,
    points: Sequence[Vector],
    finalists: int,
    to_beat: Array | float = np.inf,
    futile: Callable[[Vector, Vector], Any] | None = None,
) -> Stage:
    """Find the best optimum on the part of the data that is searched, but give up once `to_beat` is out of reach."""
    unknowns, objective = likelihood.unknowns, likelihood.objective([likelihood.data.searched])
    # What is held is zero, apart from dynamics that an earlier stage has set.
    kept = unknowns.replace(held=tuple(name for name in unknowns.held if name not in DYNAMICS)).free()
    # Under constant noise, solving for the best gains is a start's first round.
    constant_noise = not (unknowns.multiplicative or unknowns.noisy_gains)
    rounds = ceil_div(TRIAL_ROUNDS - constant_noise, objective.round_length)

    def prepared(point: Vector) -> Vector:
        return starts.with_best_gains(objective, unknowns, point * kept) if constant_noise else point * kept

    return Stage(likelihood, best_of(label, objective, points, finalists, to_beat, rounds, prepared, futile))


def usual_starts(likelihood: Likelihood) -> list[Vector]:
    return [*_from_regressions(likelihood), *_from_lags(likelihood)]


def _from_regressions(likelihood: Likelihood) -> list[Vector]:
    return starts.from_regressions(likelihood.unknowns, likelihood.data.searched, likelihood.data.rows)


def _from_lags(likelihood: Likelihood) -> list[Vector]:
    return starts.from_lags(likelihood.unknowns, min(likelihood.data.rows, len(likelihood.data.searched.outputs)))


def constant_noise(likelihood: Likelihood, points: Sequence[Vector], to_beat: Array | float = np.inf) -> Stage:
    """Find the best one-step predictor on the searched data. It has additive noise in any case, which eases that."""
    unknowns = likelihood.unknowns
    eased = likelihood.replace(
        unknowns=unknowns.replace(held=tuple(name for name in unknowns.held if name != "additive"))
    )
    # A start that is far behind at first may still end best, so each goes on for as long as it gains fast enough.
    return race(f"Constant noise, order {unknowns.n}", eased, points, len(points), to_beat)


def choose_order(likelihood: Likelihood, most: int) -> tuple[Stage, Float[Array, " order"]]:
    """Try the orders from 1 up, until two in a row fail to lower Schwarz's criterion. Give the best, and all scores.

    Too high an order converges slowly, so its search ends once it can no longer win. Each order starts from the one
    below in place of first-order lags, which are slow to arrive, and which only the chosen order tries.
    """
    stages: list[Stage] = []
    part_scores: list[Array] = []
    scores: list[Array] = []
    searched, everything = count_samples([likelihood.data.searched]), count_samples(likelihood.data.everything)
    for n in range(1, most + 1):
        unknowns = likelihood.unknowns.replace(n=n)
        # What is left of the unknowns once the choice of basis is taken out.
        count = n * (unknowns.m + 2 * unknowns.p + 1) + unknowns.starts_vary * half_size(n)
        part_price, price = count * xp.log(searched), count * xp.log(everything)
        grown = [starts.with_one_more_state(unknowns, stages[-1].optimum.point)] if stages else []
        to_beat = (min(part_scores, default=np.inf) - part_price) / 2
        tried = likelihood.replace(unknowns=unknowns)
        on_part = constant_noise(tried, [*_from_regressions(tried), *grown], to_beat)
        # A weak mode may only earn its place on all the data.
        stages.append(polish(f"Order {n}", on_part, (min(scores, default=np.inf) - price) / 2))
        part_scores.append(2 * on_part.optimum.loss + part_price)
        scores.append(2 * stages[-1].optimum.loss + price)
        best = int(xp.argmin(xp.array(scores)))
        if n - 1 >= best + 2:
            break
    chosen = stages[best]
    if lags := _from_lags(chosen.likelihood):
        to_beat = chosen.likelihood.loss_and_gradient(chosen.model, likelihood.data.searched)[0]
        rival = constant_noise(chosen.likelihood, lags, to_beat)
        rival = polish(f"Order {best + 1}", rival, chosen.optimum.loss)
        chosen = rival if rival.optimum.settled and rival.optimum.loss < chosen.optimum.loss else chosen
    return chosen, xp.array(scores) - scores[best]
