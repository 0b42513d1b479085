"""Implicit derivatives: an optimum follows the data so that the gradient stays zero."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxmals._core.arrays import differentiable_if
from jaxmals._core.backend import compiled
from jaxmals._core.descent import Vector, as_root
from jaxmals._core.loops import when
from jaxmals.estimation.filter import bias
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Search


@compiled()
def following_the_data(search: Search, given: Likelihood, bias_removed: Bool[Array, ""] | None) -> Vector:
    """Give the final point, with the derivatives that keep each stage at its optimum as what is `given` changes."""
    earlier = None
    for stage in (*search.earlier, search.final):
        unknowns, point = stage.unknowns.following(given.unknowns), stage.optimum.point
        if earlier is not None:
            point = unknowns.inheriting(point, *earlier)
        point = _at_optimum(Likelihood(unknowns, given.data), point, bias_removed)
        point = differentiable_if(stage.optimum.settled, point)
        earlier = unknowns, point
    return point


def _at_optimum(likelihood: Likelihood, point: Vector, bias_removed: Array | None) -> Vector:
    """Give the point the derivatives that keep its free entries at their optimum as the likelihood changes."""

    def gradient(point: Vector, data: tuple[Likelihood, Array | None]) -> Vector:
        likelihood, corrected = data
        tilt = jnp.zeros_like(likelihood.unknowns.unfactored(point))
        if corrected is not None:
            tilt = when(corrected, lambda: bias.expected_gradient(likelihood, point), lambda: tilt)
        return likelihood.of_point(point, likelihood.data.everything, tilt)[1]

    return as_root(gradient, point, jnp.asarray(likelihood.unknowns.free()), (likelihood, bias_removed))
