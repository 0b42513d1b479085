"""Loops that run in Python on concrete values, and as JAX's own inside a trace.

In Python, every caller of a jitted function shares its one compilation, and a long search can report its progress
and be interrupted.
"""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxmals._core import blocks
from jaxmals._core.checks import is_traced
from jaxmals._core.compiling import jit_light

Item = TypeVar("Item")
Tree = TypeVar("Tree")

progress = logging.getLogger("jaxmals.progress")


def repeat_while(condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    while not is_traced(going := condition(state)):
        if not going:
            return state
        state = body(state)
    return lax.while_loop(condition, body, state)


def when(condition: Any, function: Callable[[], Tree], otherwise: Tree) -> Tree:
    if is_traced(condition):
        return lax.cond(condition, function, lambda: otherwise)
    return function() if condition else otherwise


def for_each(function: Callable[[Item], Tree], batch: Item) -> Tree:
    """`jax.vmap(function)(batch)`, for a function that factorises matrices. A CPU takes the items in turn.

    There jaxlib 0.10 shares a batch of factorisations among its threads, and blocks one of them to wait. With as many
    batches under way as threads, it waits forever.
    """
    return lax.map(function, batch) if blocks.platform() == "cpu" else jax.vmap(function)(batch)


@jit_light()
def stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def mapped(function: Callable[[Item], Tree], items: Sequence[Item], uses: Any = None) -> Tree:
    """The results, stacked. `uses` holds any other arrays that `function` depends on."""
    if is_traced((items, uses)):
        return lax.map(jax.checkpoint(function), stacked(items))
    return stacked([function(item) for item in items])


def summed(function: Callable[[Item], Tree], items: Sequence[Item], uses: Any = None) -> Tree:
    """The sum of the results. `uses` holds any other arrays that `function` depends on."""
    if len(items) > 1 and is_traced((items, uses)):
        return jax.tree.map(lambda results: results.sum(0), mapped(function, items, uses))
    return functools.reduce(_add, map(function, items))


@jit_light()
def _add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, a, b)
