"""Implicit derivatives: an optimum follows the data so that the gradient stays zero."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmals._core.arrays import differentiable_if
from jaxmals._core.backend import compiled
from jaxmals._core.descent import Vector, as_root
from jaxmals.estimation.filter import bias
from jaxmals.estimation.filter.black_box.free_run import FreeRun
from jaxmals.estimation.filter.black_box.state_space import DYNAMICS
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage


def at_optimum(likelihood: Likelihood, point: Vector, free: Array, bias_removed: Array | None) -> Vector:
    """The point, with the derivatives that keep its free entries at their optimum as the likelihood changes."""

    def gradient(point: Vector, data: tuple[Likelihood, Array | None]) -> Vector:
        likelihood, corrected = data
        tilt = jnp.zeros_like(likelihood.unknowns.unfactored(point))
        if corrected is not None:
            tilt = lax.cond(corrected, lambda: bias.expected_gradient(likelihood, point), lambda: tilt)
        return likelihood.of_point(point, likelihood.data.everything, tilt)[1]

    return as_root(gradient, point, free, (likelihood, bias_removed))


@compiled()
def following_the_data(
    free_run: FreeRun | None, final: Stage, given: Likelihood, multiplicative: Array, bias_removed: Array | None
) -> Vector:
    """The final point of `fit_outputs`, with each stage at its optimum as what is `given` changes."""

    def follow(stage: Stage, point: Vector, free: Array) -> Vector:
        likelihood = Likelihood(stage.unknowns.replace(directions=given.unknowns.directions), given.data)
        return differentiable_if(stage.optimum.settled, at_optimum(likelihood, point, free, bias_removed))

    point = final.optimum.point
    if free_run is not None:
        stage = free_run.stage
        fields = stage.unknowns.unpack(follow(stage, stage.optimum.point, free_run.free(factored=True)))
        dynamics = {name: fields[name] for name in DYNAMICS if name in fields}
        point = final.unknowns.pack(final.unknowns.unpack(point) | dynamics)
    return follow(final, point, final.free(multiplicative, factored=True))
