"""Removing the filter's bias.

Under multiplicative noise the state is not Gaussian given the past, so the filter's score does not quite have mean
zero at the truth. That mean is found by simulating the fitted model under the recorded inputs, and subtracted.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.descent import Vector, begin, descend
from jaxmals._core.linalg import matmul, safe_sqrt
from jaxmals._core.loops import repeat_while, summed
from jaxmals._core.records import select
from jaxmals.estimation.outputs.objective import loss_and_gradient, make_objective, plain_vector
from jaxmals.estimation.outputs.parameters import Givens, Structure
from jaxmals.estimation.outputs.repeats import repeated
from jaxmals.estimation.outputs.search import Fit, Task, as_fit, reporter
from jaxmals.filtering.kalman import Row

_MOST_PASSES = 6
# In standard errors, as a root mean square over the unknowns.
_TOLERANCE = 0.05


def n_copies(structure: Structure, blocks: Sequence[Row]) -> int:
    """How often the experiment is simulated. The estimate's variance grows by the inverse of this."""
    rows, lanes = len(blocks[0].outputs), structure.lanes(blocks[0])
    return int(np.clip(2**18 // (rows * lanes * len(blocks)), 4, 16))


def expected_gradient(structure: Structure, point: Vector, givens: Givens, blocks: Sequence[Row]) -> Vector:
    """The mean gradient of the loss with respect to the plain vector, over data that the model itself produces."""
    vector, copies = plain_vector(structure, point, givens), n_copies(structure, blocks)

    def of_block(numbered: tuple[Any, Row]) -> Vector:
        def of_copy(copy: Any) -> Vector:
            simulated = repeated(structure, vector, givens, numbered[1], numbered[0] * copies + copy)
            return loss_and_gradient(structure, vector, givens, simulated)[1]

        return summed(of_copy, list(np.arange(copies, dtype=np.uint32)), vector)

    return summed(of_block, list(zip(np.arange(len(blocks), dtype=np.uint32), blocks, strict=True)), vector) / copies


class _Pass(NamedTuple):
    fit: Fit
    moved: Float[Array, ""]
    removed: Float[Array, ""]
    number: Int[Array, ""]


def without_bias(structure: Structure, task: Task, fit: Fit) -> tuple[Fit, Float[Array, ""]]:
    """The point whose gradient is what the model expects there, and its distance from `fit` in standard errors.

    If there is none nearby, as for a model that overflows in open loop, `fit` stays and the distance is NaN.
    """

    def one_pass(last: _Pass) -> _Pass:
        tilt = expected_gradient(structure, last.fit.point, task.givens, task.blocks.everything)
        objective = make_objective(structure, task.givens, task.blocks.everything, task.held, tilt)
        descent = descend(objective, begin(objective, last.fit.point), 8, report=reporter("Removing the bias"))

        def distance(step: Vector) -> Array:
            return jnp.where(jnp.isfinite(descent.loss), safe_sqrt(matmul(step, descent.hessian, step)), jnp.nan)

        moved = distance(descent.point - last.fit.point) / jnp.sqrt(objective.free.sum().astype(tilt.dtype))
        found = as_fit(descent, objective.free)._replace(loss=fit.loss, steps=last.fit.steps + descent.steps)
        return _Pass(found, moved, distance(descent.point - fit.point), last.number + 1)

    start = _Pass(fit, jnp.full_like(fit.loss, jnp.inf), jnp.zeros_like(fit.loss), jnp.int32(0))
    last = repeat_while(lambda last: (last.moved > _TOLERANCE) & (last.number < _MOST_PASSES), one_pass, start)
    found = last.fit.settled & (last.moved < 10 * _TOLERANCE)
    return select(found, last.fit, fit), jnp.where(found, last.removed, jnp.nan)
