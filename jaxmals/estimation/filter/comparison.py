"""The comparison of a fitted predictor with a long regression on the same data."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core.backend import always, at_once, is_traced, xp
from jaxmals.estimation.core.structure import LongRegression, Structure
from jaxmals.estimation.filter.blocks import testable
from jaxmals.estimation.filter.stages import Stage


def against_regression(
    predictor: Stage,
    structure: Structure | None,
    direct: Bool[np.ndarray, " m"] | None = None,
) -> LongRegression:
    """Compare their one-step errors, and give the dead times that the regression sees.

    The `direct` inputs have feedthrough in the model.
    """
    data = predictor.likelihood.data
    p, m, dtype = len(data.outputs.scale), len(data.inputs.scale), data.outputs.scale.dtype
    figures: Any = 0, np.ones(p), np.zeros(p), np.full(m, -1), np.zeros(m), np.zeros(m)
    if structure is not None and not is_traced(predictor):
        with np.errstate(all="ignore"):
            ratio, score = structure.against(np.asarray(_one_step_errors(predictor), float))
        delay = structure.dead_times(np.zeros(m, bool) if direct is None else direct)
        figures = structure.lags, ratio, score, delay, structure.direct, structure.pure_feedback
    types: Any = np.int32, dtype, dtype, np.int32, bool, bool
    arrays: Any = map(np.asarray, figures, types)
    return LongRegression(*arrays)


@at_once(always)
def _one_step_errors(stage: Stage) -> Float[Array, "time p lanes"]:
    block = stage.likelihood.data.searched
    return xp.where(testable(block), stage.filtered(block).innovations.errors, xp.nan)
