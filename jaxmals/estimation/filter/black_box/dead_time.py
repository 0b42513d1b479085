"""From the dead times that a long regression proposes to those that the likelihood prefers.

A regression misses the faint beginning of a slow response, which a model with few unknowns can see.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import always, at_once
from jaxmals.estimation.core.structure import Structure
from jaxmals.estimation.filter.black_box.options import Options
from jaxmals.estimation.filter.black_box.search import race
from jaxmals.estimation.filter.blocks import count_samples
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage

# In nats. A dead time that gains less than this on its neighbour lies on a plateau, which is not worth crossing.
_LEAST_CLIMB = 0.1
# After one noisy step, the regression may see no effect at all. These dead times are then tried, and the best is moved
# by strides that halve.
_GUESSES, _FIRST_STRIDE = (4, 12, 24, 48, 72, 96, 120), 8


class _Candidate(NamedTuple):
    """A structure, the best predictor with it, and that one's loss at each row."""

    options: Options
    stage: Stage
    losses: Float[np.ndarray, " time"]

    def lead_over(self, other: "_Candidate") -> float:
        """Compare their log-likelihoods, on the rows at which both know all their inputs."""
        return (other.losses - self.losses)[max(*self.options.delay, *other.options.delay) + 1 :].sum()


def choose_delay(
    predictor: Stage,
    options: Options,
    structure: Structure,
    likelihood_for: Callable[[Options], Likelihood],
    longest: int,
) -> tuple[Options, Stage]:
    """Move each input's dead time in turn, given the best predictor for the regression's proposal in `options`.

    That stands unless another gains Schwarz's price for one unknown. `likelihood_for` poses any other options.
    """
    in_doubt = np.flatnonzero(np.array(options.delay, bool) | (structure.first_lags < 0)).tolist()
    if not in_doubt:
        return options, predictor
    price, tried = math.log(count_samples([predictor.likelihood.data.searched])) / 2, {options}

    def fitted(options: Options, start: Stage, to_beat: float) -> _Candidate:
        stage, losses = _refitted(
            f"Dead time {', '.join(map(str, options.delay))}", start, likelihood_for(options), to_beat
        )
        return _Candidate(options, stage, np.asarray(losses))

    def better(best: _Candidate, k: int, steps: int, least_lead: float, direct: bool = False) -> _Candidate:
        other = best.options
        other = dataclasses.replace(other, delay=_with(other.delay, k, steps))
        other = dataclasses.replace(other, direct=_with(other.direct, k, True)) if direct else other
        if other in tried or not 0 <= steps <= longest:
            return best
        tried.add(other)
        rival = fitted(other, best.stage, float(best.stage.optimum.loss) + price)
        return rival if rival.lead_over(best) > least_lead else best

    def climbed(best: _Candidate, k: int, stride: int) -> _Candidate:
        while stride:
            before = best
            for step in (-stride, stride):
                best = better(best, k, before.options.delay[k] + step, _LEAST_CLIMB)
            stride = stride // 2 if best is before else stride
        return best

    chosen = fitted(options, predictor, np.inf)
    for k in in_doubt:
        best, unseen = chosen, structure.first_lags[k] < 0
        rivals = [options.delay[k] + int(lag - structure.first_lags[k]) for lag in structure.rivals[k]]
        for steps in _GUESSES if unseen else rivals:
            best = better(best, k, steps, price)
        best = climbed(best, k, _FIRST_STRIDE if unseen else 1)
        # Guesses have many more chances to gain by luck.
        chosen = best if best.lead_over(chosen) > price * (1 + unseen) else chosen
        if "feedthrough" in options.open and chosen.options.delay[k]:
            # A jump when the input arrives looks like a step less of dead time. That is a move and an unknown.
            chosen = better(chosen, k, chosen.options.delay[k] + 1, 2 * price, direct=True)
    return chosen.options, predictor if chosen.options == options else chosen.stage


def _with(values: tuple[Any, ...], k: int, value: Any) -> tuple[Any, ...]:
    return *values[:k], value, *values[k + 1 :]


@at_once(always, static="label")
def _refitted(label: str, start: Stage, given: Likelihood, to_beat: float) -> tuple[Stage, Float[Array, " time"]]:
    """Fit the same model to the `given` data, with their feedthrough, and give its loss at each row."""
    unknowns, block = given.unknowns.replace(n=start.unknowns.n, held=start.unknowns.held), given.data.searched
    stage = race(label, Likelihood(unknowns, given.data), [unknowns.pack(start.fields)], 1, to_beat)
    return stage, stage.filtered(block).innovations.negative_log_density(block.measured).sum(1)
