"""Implicit derivatives of `fit_outputs`: its optimum follows the data so that the gradient stays zero."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmals._core.descent import Vector, as_root
from jaxmals.estimation.outputs import bias
from jaxmals.estimation.outputs.objective import make_objective, plain_vector
from jaxmals.estimation.outputs.parameters import DYNAMICS, Givens
from jaxmals.estimation.outputs.search import Stage
from jaxmals.filtering.kalman import Row


def following_the_data(
    free_run: Stage | None,
    final: Stage,
    blocks: tuple[Row, ...],
    multiplicative: Bool[Array, ""],
    bias_removed: Bool[Array, ""] | None,
) -> Vector:
    """The final point, with the derivatives that keep each stage at its optimum as the blocks change."""

    def follow(stage: Stage, point: Vector) -> Vector:
        structure, held = stage.structure, stage.task.held

        def gradient(point: Vector, data: tuple[Givens, tuple[Row, ...], Array | None]) -> Vector:
            givens, blocks, corrected = data
            tilt = None
            if corrected is not None:
                nothing = jnp.zeros_like(plain_vector(structure, point, givens))
                tilt = lax.cond(
                    corrected, lambda: bias.expected_gradient(structure, point, givens, blocks), lambda: nothing
                )
            return make_objective(structure, givens, blocks, held, tilt).loss_and_gradient(point)[1]

        free = stage.free(multiplicative, factored=True)
        return as_root(gradient, point, free, (stage.task.givens, blocks, bias_removed))

    point = final.fit.point
    if free_run is not None:
        fields = free_run.structure.unpack(follow(free_run, free_run.fit.point))
        dynamics = {name: fields[name] for name in DYNAMICS if name in fields}
        point = final.structure.pack(final.structure.unpack(point) | dynamics)
    return follow(final, point)
