"""Minimising a convex function over nonnegative vectors and positive semidefinite matrices."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmals._core.linalg import clip_to_psd, eps

Tree = TypeVar("Tree")


def project(point: Tree) -> Tree:
    """The nearest pytree whose vectors are nonnegative and whose matrices are positive semidefinite."""
    return jax.tree.map(lambda leaf: jnp.maximum(leaf, 0) if leaf.ndim == 1 else clip_to_psd(leaf), point)


def douglas_rachford(start: Tree, pull: Callable[[Tree], Tree], iterations: int) -> tuple[Tree, Tree]:
    """Minimise over that cone the function whose proximal map moves a point by `pull(point)`.

    Returns the last iterate, which is the best start for a similar problem, and the minimiser.
    """

    def norm(point: Tree) -> Array:
        return jnp.linalg.norm(lax.stop_gradient(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(point)])))

    def improve(point: Tree, _valid: Tree, _moving: Array) -> tuple[Tree, Tree, Array]:
        valid = project(point)
        reflected = jax.tree.map(lambda v, p: 2 * v - p, valid, point)
        following = jax.tree.map(jnp.add, valid, pull(reflected))
        moved = norm(jax.tree.map(jnp.subtract, following, point))
        return following, valid, moved > 4 * eps(moved) * norm(point)

    @jax.checkpoint
    def iterate(state: tuple[Tree, Tree, Array], _: None) -> tuple[tuple[Tree, Tree, Array], None]:
        return lax.cond(state[2], improve, lambda *settled: settled, *state), None

    return lax.scan(iterate, (start, start, jnp.array(True)), length=iterations)[0][:2]


def affordable_iterations(size: int, most: int) -> int:
    """Each iteration diagonalises a matrix of this size."""
    return int(np.clip(5e9 // max(size, 1) ** 3, 30, most))
