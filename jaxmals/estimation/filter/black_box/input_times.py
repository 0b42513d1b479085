"""From the dead times and the feedthrough that a long regression proposes to those that the likelihood prefers.

A regression misses the faint beginning of a slow response, and an input that its own past predicts. A model with few
unknowns can see both. A dead time of d − 1 steps and a fraction is exactly one of d steps with feedthrough.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import rsqrt, without_derivatives
from jaxmals._core.backend import always, at_once, using_numpy, xp
from jaxmals._core.loops import picked
from jaxmals.estimation.core.lag_tests import NOTICEABLE_CORRELATION, at_all_lags, longest_visible_delay
from jaxmals.estimation.core.structure import FAR_WORSE, WORSE, Structure
from jaxmals.estimation.filter.black_box.options import Options
from jaxmals.estimation.filter.black_box.search import race
from jaxmals.estimation.filter.blocks import count_samples, testable
from jaxmals.estimation.filter.comparison import against_regression
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage
from jaxmals.filtering.kalman import more_to_come

# In nats. A dead time that gains less than this on its neighbour lies on a plateau, which is not worth crossing.
_LEAST_CLIMB = 0.1
# After a few noisy steps, the regression may see no effect at all. These dead times are then tried, and longer ones at
# this ratio, and the best is moved by strides that halve.
_GUESSES, _GUESS_RATIO, _FIRST_STRIDE = (4, 12, 24, 48, 72, 96, 120), 1.3, 8
# A periodic input is tried at so many dead times within one repetition.
_PHASES = 8
# An input that is correlated less with its last value changes so often that the regression would see any effect.
_SLOW_INPUT = 0.9
# The errors hint at a fraction of a step, or at feedthrough, if they follow an input within so many rows.
_NEARBY_ROWS = 3
# A longer dead time is seldom a false one, so its filter must be compiled in any case.
_MOST_SKIPPED = 16


class _Candidate(NamedTuple):
    """A structure, the best predictor with it, and that one's loss at each row that it measures, or NaN."""

    options: Options
    stage: Stage
    losses: Float[np.ndarray, "time lanes"]

    @classmethod
    def of(cls, options: Options, stage: Stage) -> "_Candidate":
        return cls(options, stage, np.asarray(_losses(stage)))

    def unless_beaten(self, rival: "_Candidate", least_lead: float) -> "_Candidate":
        return rival if rival.lead_over(self) > least_lead else self

    def lead_over(self, other: "_Candidate") -> float:
        """Compare their log-likelihoods, on the rows that both measure and know all inputs of."""
        return np.nansum((other.losses - self.losses)[max(*self.options.delay, *other.options.delay) + 1 :])


class _Comparison:
    """Fits of one order under other input times. Each starts from the best before it, and is kept."""

    def __init__(self, likelihood_for: Callable[[Options], Likelihood], longest: int, price: float) -> None:
        self.likelihood_for = likelihood_for
        self.longest = longest
        self.price = price
        self.fits: dict[Options, _Candidate] = {}

    def moved(
        self, start: _Candidate, k: int, steps: int, direct: bool | None = None, anew: bool = False
    ) -> _Candidate:
        """Fit with another dead time for input k. The search ends once it cannot come near the `start`."""
        if not 0 <= steps <= self.longest:
            return start
        options = dataclasses.replace(start.options, delay=_with(start.options.delay, k, steps))
        if direct is not None:
            options = dataclasses.replace(options, direct=_with(options.direct, k, direct))
        if anew or options not in self.fits:
            label = f"Dead time {', '.join(map(str, options.delay))}"
            given = without_derivatives(self.likelihood_for(options))
            # With feedthrough, the last row of a trial is not measured.
            to_beat = float(np.nansum(start.losses[np.asarray(given.data.searched.measured).any(1)])) + self.price
            self.fits[options] = _Candidate.of(options, refitted(label, start.stage, given, to_beat))
        return self.fits[options]

    def climbed(self, best: _Candidate, k: int, stride: int) -> _Candidate:
        while stride:
            before = best
            for step in (-stride, stride):
                best = best.unless_beaten(self.moved(best, k, before.options.delay[k] + step), _LEAST_CLIMB)
            stride = stride // 2 if best is before else stride
        return best


def rows_to_skip(options: Options, structure: Structure | None) -> int:
    """Give the first rows that the comparisons can do without, if those are all that a short dead time leaves unknown.

    The trials then have no gaps, and need no compiled filter. A chain of lags often gets such a dead time proposed.
    """
    if structure is None or "delay" not in options.open or not any(options.delay) or structure.repetitions.any():
        return 0
    rows = max(options.delay) + _NEARBY_ROWS
    # The regression has left out only first rows that show little.
    return rows if rows <= _MOST_SKIPPED and np.isnan(structure.errors[: 2 * rows]).all() else 0


def choose_input_times(
    predictor: Stage,
    options: Options,
    structure: Structure,
    likelihood_for: Callable[[Options], Likelihood],
    longest: int,
) -> tuple[Options, Stage]:
    """Settle what is open of each input in turn, given the best predictor for the regression's proposal in `options`.

    `likelihood_for` poses any other options. Leads are measured in Schwarz's price for one unknown.
    """
    if not options.delay or not options.open & {"delay", "feedthrough"}:
        return options, predictor
    block = predictor.likelihood.data.searched
    comparison = _Comparison(likelihood_for, longest, math.log(count_samples([block])) / 2)
    comparison.fits[options] = chosen = _Candidate.of(options, predictor)
    for k in range(len(options.delay)) if "delay" in options.open else ():
        if structure.repetitions[k]:
            chosen = _delay_of_periodic(comparison, chosen, k, int(structure.repetitions[k]))
        elif options.delay[k]:
            chosen = _nearby_delay(comparison, chosen, k, structure)
        elif structure.first_lags[k] < 0 and _is_slow(np.asarray(block.inputs)[:, k]):
            chosen = _guessed_delay(comparison, chosen, k, _wide_guesses(longest))
    if "feedthrough" in options.open:
        hinted, least = _signs_of_misfit(chosen.stage, structure)
        worth_trying = (hinted | np.array(chosen.options.delay, bool)) & ~structure.pure_feedback
        if "delay" not in options.open:
            # Feedthrough is no remedy for a given dead time that is off by more than a step.
            worth_trying &= (structure.first_lags < 0) | np.isin(structure.first_lags - options.delay, (0, 1))
        for k in np.flatnonzero(worth_trying & ~np.array(chosen.options.direct)).tolist():
            # Behind a dead time, the choice is only which step is nearest, and any clear gain settles that.
            matters = 0 if chosen.options.delay[k] else least
            chosen = _with_any_jump(comparison, chosen, k, max(2 * comparison.price, matters), structure)
    return chosen.options, chosen.stage


def _nearby_delay(comparison: _Comparison, proposed: _Candidate, k: int, structure: Structure) -> _Candidate:
    best = proposed
    for lag in structure.rivals[k]:
        steps = proposed.options.delay[k] + int(lag - structure.first_lags[k])
        best = best.unless_beaten(comparison.moved(best, k, steps), comparison.price)
    best = proposed.unless_beaten(comparison.climbed(best, k, 1), comparison.price)
    # A dead time must earn its place against none, or a plant whose response begins faintly would get one by chance.
    return comparison.moved(best, k, 0).unless_beaten(best, 2 * comparison.price)


def _delay_of_periodic(comparison: _Comparison, proposed: _Candidate, k: int, repetition: int) -> _Candidate:
    """The outputs' own past predicts the effect of a periodic input, so the regression's lag is only one more guess."""
    phases = np.linspace(0, repetition, _PHASES, endpoint=False, dtype=int).tolist()
    guesses = [proposed.options.delay[k] % repetition, *phases]
    best = _guessed_delay(comparison, comparison.moved(proposed, k, 0), k, guesses)
    # Whole repetitions show only in the first rows, and only if the plant was at rest before them.
    while (later := comparison.moved(best, k, best.options.delay[k] + repetition)) is not best:
        if np.nansum(best.losses - later.losses) < 2 * comparison.price:
            break
        best = later
    return best


def _wide_guesses(longest: int) -> list[int]:
    guesses = list(_GUESSES)
    while (longer := round(guesses[-1] * _GUESS_RATIO)) <= longest_visible_delay(longest):
        guesses.append(longer)
    return guesses


def _guessed_delay(comparison: _Comparison, without: _Candidate, k: int, guesses: list[int]) -> _Candidate:
    best = without
    for steps in guesses:
        best = best.unless_beaten(comparison.moved(best, k, steps), comparison.price)
    stride = min(max(max(guesses) // _PHASES, 1), _FIRST_STRIDE)
    # Guesses have many more chances to gain by luck.
    return without.unless_beaten(comparison.climbed(best, k, stride), 2 * comparison.price)


def _with_any_jump(
    comparison: _Comparison, plain: _Candidate, k: int, least: float, structure: Structure
) -> _Candidate:
    """Try feedthrough when the input arrives, a step later for a fraction of a step, and in place of the dead time.

    It must gain the `least` that matters. Within the input's own row it must gain that beyond what feedback could fake.
    """
    own = plain.options.delay[k]
    best, most = plain, least
    for steps in dict.fromkeys((own, own + 1, 0) if "delay" in plain.options.open else (own,)):
        faked = 0 if steps else structure.feedback_gain(k)
        if faked == np.inf:
            continue
        rival = comparison.moved(plain, k, steps, direct=True)
        if (lead := rival.lead_over(plain) - faked) > most:
            best, most = rival, lead
    if best is not plain and "delay" in plain.options.open:
        # Feedthrough also holds the whole dead times on either side, of which the climb may have missed one.
        for steps in (best.options.delay[k] - 1, best.options.delay[k]) if best.options.delay[k] else ():
            best = comparison.moved(best, k, steps, direct=False, anew=True).unless_beaten(best, 2 * comparison.price)
    return best


def _is_slow(values: Float[np.ndarray, "time lanes"]) -> bool:
    return bool(np.sum(values[1:] * values[:-1]) > _SLOW_INPUT * np.sum(values**2))


def _signs_of_misfit(stage: Stage, structure: Structure) -> tuple[Bool[np.ndarray, " m"], float]:
    """Mark the inputs whose timing may be off, and give the nats that a change must gain to matter.

    It must lower the errors noticeably, and close half of any gap to the regression. Otherwise it would only take up a
    little of some other misfit.
    """
    regression = against_regression(stage, structure)
    for_each_sample = max(math.log(WORSE), np.log(np.maximum(regression.ratio, 1)).sum() / 2)
    with using_numpy():
        beaten = regression.beats(FAR_WORSE)
    n_samples = float(count_samples([stage.likelihood.data.searched]))
    return np.asarray(_followed_inputs(stage)) | beaten, float(for_each_sample) * n_samples


@at_once(always)
def _followed_inputs(stage: Stage) -> Bool[Array, " m"]:
    block = stage.likelihood.data.searched
    errors, variances = stage.filtered(block).innovations
    lagged, _ = at_all_lags(testable(block) * errors * rsqrt(variances), block.inputs, more_to_come(block))
    nearby = picked(lagged, slice(_NEARBY_ROWS + 1))
    return (nearby.significant & (xp.abs(nearby.correlation) > NOTICEABLE_CORRELATION)).any((0, 1))


def _with(values: tuple[Any, ...], k: int, value: Any) -> tuple[Any, ...]:
    return *values[:k], value, *values[k + 1 :]


@at_once(always, static="label")
def refitted(label: str, start: Stage, given: Likelihood, to_beat: float = np.inf) -> Stage:
    """Fit the same model to the `given` data, with their feedthrough."""
    unknowns = given.unknowns.replace(n=start.unknowns.n, held=start.unknowns.held)
    return race(label, Likelihood(unknowns, given.data), [unknowns.pack(start.fields)], 1, to_beat)


@at_once(always)
def _losses(stage: Stage) -> Float[Array, "time lanes"]:
    block = stage.likelihood.data.searched
    losses = stage.filtered(block).innovations.negative_log_density(block.measured)
    return xp.where(block.measured.any(1), losses, xp.nan)
