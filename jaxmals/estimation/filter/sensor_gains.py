"""The score test for a sensor whose gain varies.

Such noise has a twin: noise on [A B] that disturbs the next state in proportion to that sensor's reading of it. Both
make the same innovation large, but only the twin moves the state. So each sensor's gain is tested beside its twin.
"""

import dataclasses

from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.descent import damped_solve, least_damping
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, outer, safe_divide, safe_sqrt
from jaxmals.estimation.checks.sensor_gains import judge_gains
from jaxmals.estimation.filter.influences import sampled_information
from jaxmals.estimation.filter.likelihood import Likelihood, work
from jaxmals.estimation.filter.passes import Filtered
from jaxmals.estimation.filter.stages import Stage
from jaxmals.filtering.kalman import FilterModel, Row
from jaxmals.model.sides import Side

# This much `work` takes about ten seconds: 20,000 samples of ten states, or 2,000 of sixteen.
_MOST_WORK = 2**29


class _Widened(Likelihood):
    """The vector goes on with the variance of each sensor's gain, and of each twin. Here are their reduced matrices."""

    _: dataclasses.KW_ONLY
    gains: Float[Array, "p half_p half_n"]
    twins: Float[Array, "p half_n half_n+m"]
    origin: Float[Array, " n"]
    fitted: Stage

    def filtered(self, model: FilterModel, block: Row) -> Filtered:
        """The test is made where those variances are zero, so the filter runs as for the `fitted` model."""
        return self.fitted.filtered(block)

    def model(self, vector: Float[Array, "... j"]) -> FilterModel:
        p = len(self.gains)
        own, gains, twins = vector[..., : -2 * p], vector[..., -2 * p : -p], vector[..., -p:]
        model = self.unknowns.model(own)
        joint = model.noises.get(Side.AB, 0) + einsum("...k,kij->...ij", twins, self.twins)
        return model._replace(
            noises=model.noises | {Side.AB: joint},
            reduced_C=einsum("...k,kij->...ij", gains, self.gains),
            state_origin=model.state_origin + self.origin,
        )


def can_test_gains(stage: Stage) -> bool:
    """Tell whether the model is small enough. The test needs the whole filter's information under varying noise."""
    return work(stage.likelihood.data.searched, len(stage.optimum.point), stage.unknowns.n) <= _MOST_WORK


def noisy_gains(stage: Stage) -> Bool[Array, " p"]:
    """Mark the sensors whose gain noise would explain the data better."""
    unknowns, model = stage.unknowns, stage.model
    p = len(model.C)
    widened = _Widened(
        unknowns,
        stage.likelihood.data,
        gains=algebra.reduced_kron(outer(xp.eye(p, dtype=model.C.dtype), model.C)),
        twins=algebra.reduced_kron(outer(xp.linalg.pinv(model.C).T, matmul(model.C, xp.hstack([model.A, model.B])))),
        origin=unknowns.unfitted_origin(stage.vector),
        fitted=stage,
    )
    found, _ = sampled_information(widened, xp.pad(stage.vector, (0, 2 * p)))

    # Only what the fitted unknowns cannot stand in for counts.
    fisher, fitted = found.matrix.sum(0), xp.pad(xp.asarray(unknowns.free(factored=False)), (0, 2 * p))
    tested = xp.eye(len(fisher), dtype=fisher.dtype)[:, -2 * p :]
    tested = tested - damped_solve(fisher, fisher[:, -2 * p :], fitted, least_damping(fisher))
    slopes = -matmul(collapse(found.scores, 0, 2), tested)
    scores = safe_divide(slopes.sum(0), safe_sqrt(xp.sum(slopes**2, axis=0)))
    information = xp.sum(tested * matmul(fisher, tested), axis=0)
    new = information > eps(fisher) ** 0.5 * diagonal(fisher)[-2 * p :]
    nats = new * safe_divide(xp.maximum(slopes.sum(0), 0) ** 2, 2 * information)
    return judge_gains(scores[:p], *xp.split(nats / found.counts.sum(), 2))
