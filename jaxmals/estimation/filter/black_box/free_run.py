"""How a model runs from the inputs alone, and the dynamics that do that best."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import xp
from jaxmals._core.linalg import einsum, safe_divide
from jaxmals._core.records import select
from jaxmals._core.similarity import spectral_radius
from jaxmals.estimation.core.filter_diagnostics import FreeRunCheck
from jaxmals.estimation.filter.black_box import starts
from jaxmals.estimation.filter.black_box.search import usual_starts
from jaxmals.estimation.filter.stages import Stage, polish, race
from jaxmals.filtering.kalman import Row, more_to_come
from jaxmals.filtering.prediction import warm_up_rows

Rows = Bool[Array, "time #lanes"]

# The dynamics for a free run are tried on this last share of each trial, after a fit to the rest.
_HELD_OUT = 1 / 3
FREE_RUN_HOLDS = ("additive", "sensor_correlation")


def error_ratio(stage: Stage, rival: Stage, block: Row, seen: Rows, judged: Rows) -> Float[Array, ""]:
    """One model's error over its rival's on the `judged` rows, if both measure only those that are `seen`.

    It is the geometric mean over the outputs.
    """
    # The filter stops at a trial's last measurement.
    seen = seen | ~more_to_come(block)
    counts = block.measured & (judged & ~seen)[:, None]

    def squares(stage: Stage) -> Float[Array, " p"]:
        model = stage.likelihood.model(stage.vector)
        states = stage.filtered(block._replace(measured=block.measured & seen[:, None])).states.mean
        expected = einsum("pn,tnl->tpl", model.C, states) + model.output_offset[:, None]
        if model.D is not None:
            expected = expected + einsum("pm,tml->tpl", model.D, block.inputs)
        return xp.where(counts, (block.outputs - expected) ** 2, 0).sum((0, 2))

    ratios = xp.where(counts.any((0, 2)), safe_divide(squares(stage), squares(rival)), 1)
    return xp.exp(xp.log(ratios).mean() / 2)


class FreeRun(NamedTuple):
    """The stage that sets the dynamics of a model for simulation. It is the predictor's if the `check` fails."""

    stage: Stage
    check: FreeRunCheck

    def free(self, factored: bool) -> Bool[Array, " k"]:
        unknowns = self.stage.unknowns
        return xp.where(self.check.passed, unknowns.holding(*FREE_RUN_HOLDS).free(factored), unknowns.free(factored))


def for_simulation(predictor: Stage) -> FreeRun:
    """Without process noise, the filter's prediction is the free run, and its likelihood that of the output error.

    Such a model has to follow any drift with its poles, so it is checked against the predictor.
    """
    likelihood = predictor.likelihood.replace(unknowns=predictor.unknowns.holding(*FREE_RUN_HOLDS))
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
    return FreeRun(predictor._replace(optimum=select(check.passed, found.optimum, predictor.optimum)), check)
