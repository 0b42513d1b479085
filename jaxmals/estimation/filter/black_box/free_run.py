"""How a model runs from the inputs alone, and the dynamics that do that best."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import safe_divide
from jaxmals._core.records import select
from jaxmals._core.spectrum import spectral_radius
from jaxmals.estimation.checks.free_run import FreeRunCheck, Rows, squared_errors
from jaxmals.estimation.filter.black_box import starts
from jaxmals.estimation.filter.black_box.search import race, usual_starts
from jaxmals.estimation.filter.stages import Stage, polish
from jaxmals.filtering.kalman import Row, more_to_come
from jaxmals.filtering.prediction import warm_up_rows

# The dynamics for a free run are tried on this last share of each trial, after a fit to the rest.
_HELD_OUT = 1 / 3
_FREE_RUN_HOLDS = ("additive", "sensor_correlation")


def error_ratio(stage: Stage, rival: Stage, block: Row, seen: Rows, judged: Rows) -> Float[Array, ""]:
    """Give one model's error over its rival's on the `judged` rows, as the geometric mean over the outputs.

    Each has its filtered state in the rows that are `seen`, and runs on from there by the inputs alone.
    """
    counts = block.measured & (judged & ~seen & more_to_come(block))[:, None]

    def squares(stage: Stage) -> Float[Array, " p"]:
        return squared_errors(stage.model, stage.filtered(block).states.mean, block, seen, counts)

    ratios = xp.where(counts.any((0, 2)), safe_divide(squares(stage), squares(rival)), 1)
    return xp.exp(xp.log(ratios).mean() / 2)


class FreeRun(NamedTuple):
    """The stage that sets the dynamics of a model for simulation. It has the predictor's if the `check` fails."""

    stage: Stage
    check: FreeRunCheck


def for_simulation(predictor: Stage) -> FreeRun:
    """Without process noise, the filter's prediction is the free run, and its likelihood that of the output error.

    Such a model has to follow any drift with its poles, so it is checked against the predictor.
    """
    likelihood = predictor.likelihood.replace(unknowns=predictor.unknowns.holding(*_FREE_RUN_HOLDS))
    points = (predictor.optimum.point, *usual_starts(predictor.likelihood))
    stable = [starts.without_process_noise(likelihood.unknowns, point) for point in points]
    found = polish("Free run", race("Free run", likelihood, stable, finalists=2))

    block = likelihood.data.searched
    times = xp.arange(len(block.outputs))[:, None]
    early = times < (1 - _HELD_OUT) * more_to_come(block).sum(0)
    part = likelihood.data.replace(searched=block._replace(measured=block.measured & early[:, None]))
    own, rival = (
        race("Trying the free run", stage.likelihood.replace(data=part), [stage.optimum.point], finalists=1)
        for stage in (found, predictor)
    )
    ratio = error_ratio(own, rival, block, times < warm_up_rows(part.rows), ~early)
    grows = spectral_radius(found.fields["A"]) > xp.maximum(spectral_radius(predictor.fields["A"]), 1)
    check = FreeRunCheck(grows, ratio)
    chosen = predictor._replace(optimum=select(check.passed, found.optimum, predictor.optimum))
    return FreeRun(chosen.with_unknowns(predictor.unknowns.holding_unless(~check.passed, *_FREE_RUN_HOLDS)), check)
