"""Loops and branches: Python's own on NumPy, where a long search can report and be interrupted, and else JAX's."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxmals._core.backend import on_numpy, usual_promotion, xp
from jaxmals._core.varying import common_type

Item = TypeVar("Item")
Tree = TypeVar("Tree")


def when(condition: Any, then: Callable[..., Tree], otherwise: Callable[..., Tree], *operands: Any) -> Tree:
    if on_numpy():
        return then(*operands) if condition else otherwise(*operands)
    cast = common_type(condition, lambda: (then(*operands), otherwise(*operands)))
    return lax.cond(condition, _with_cast(cast, then), _with_cast(cast, otherwise), *operands)


def _with_cast(cast: Callable[[Tree], Tree], function: Callable[..., Tree]) -> Callable[..., Tree]:
    return lambda *arguments: cast(function(*arguments))


def when_any(condition: Any, then: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """`when` for costly work that is seldom needed. Under `vmap`, it is done for all members if any one needs it."""
    return when(condition if on_numpy() else _in_any_member(condition), then, otherwise)


def repeat(count: Any, body: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    if not on_numpy():
        cast = common_type((count, state), lambda: body(xp.zeros_like(count), state))
        return lax.fori_loop(0, count, _with_cast(cast, body), cast(state))
    for number in range(count):
        state = body(number, state)
    return state


def repeat_while(condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree, most: int = 0) -> Tree:
    """Only a loop that ends after `most` steps in any case can be differentiated in reverse."""
    if on_numpy():
        for _ in range(most) if most else itertools.count():
            if not condition(state):
                break
            state = body(state)
        return state
    cast = common_type(state, lambda: (condition(state), body(state)))
    body, state = _with_cast(cast, body), cast(state)
    if not most:
        return lax.while_loop(condition, body, state)
    # A rule of differentiation must be handed all that the body closes over.
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(state)

    def opened(constants: list[Any], state: Tree) -> Tree:
        leaves = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(state))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return _bounded_loop(condition, opened, most, closed.consts, state)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _bounded_loop(condition: Callable[..., Any], body: Callable[..., Tree], most: int, fixed: Any, state: Tree) -> Tree:
    """It ends with its condition. An accelerator would launch each idle step of a loop of fixed length."""
    return repeat_while(
        lambda counted: (counted[0] < most) & condition(counted[1]),
        lambda counted: (counted[0] + 1, body(fixed, counted[1])),
        (0, state),
    )[1]


@_bounded_loop.defjvp
@usual_promotion()
def _bounded_loop_jvp(
    condition: Callable[..., Any], body: Callable[..., Tree], most: int, primals: Any, tangents: Any
) -> tuple[Tree, Tree]:
    """Reverse mode needs a fixed length."""

    def all_steps(fixed: Any, state: Tree) -> Tree:
        @jax.checkpoint
        def step(state: Tree, _: None) -> tuple[Tree, None]:
            moving = condition(state)

            def advanced(state: Tree) -> Tree:
                return jax.tree.map(functools.partial(xp.where, moving), body(fixed, state), state)

            return when(_in_any_member(moving), advanced, lambda settled: settled, state), None

        return lax.scan(step, state, length=most)[0]

    return jax.jvp(all_steps, primals, tangents)


@custom_vmap
def _in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself, or under `vmap` whether it holds anywhere in the batch.

    A branch on it stays a branch. One on a batch of flags would run both sides, and inside a rule of differentiation
    JAX could not reverse it.
    """
    return flag


@_in_any_member.def_vmap
def _over_batch(_size: int, _batched: Any, flags: Bool[Array, " batch"]) -> tuple[Bool[Array, ""], bool]:
    return _in_any_member(flags.any()), False


def scan(step: Callable[[Tree, Any], tuple[Tree, Any]], state: Tree, items: Any = None, **options: Any) -> Any:
    """`lax.scan`, with its options `length` and `reverse`. There must be at least one step."""
    if not on_numpy():
        cast = common_type(state, lambda: step(state, picked(items, 0))[0])

        def cast_step(state: Tree, item: Any) -> tuple[Tree, Any]:
            state, result = step(state, item)
            return cast(state), result

        return lax.scan(cast_step, cast(state), items, **options)
    order = slice(None, None, -1 if options.get("reverse") else 1)
    results = []
    for number in range(options.get("length") or len(jax.tree.leaves(items)[0]))[order]:
        state, result = step(state, picked(items, number))
        results.append(result)
    return state, stacked(results[order])


def recomputed(step: Callable[..., Tree]) -> Callable[..., Tree]:
    """A step of a loop that reverse mode computes again, instead of storing all that happens in it."""
    return step if on_numpy() else jax.checkpoint(step, prevent_cse=False)


def placeholder(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Room for a result that a loop's first step will give. JAX needs its shapes beforehand, and Python nothing."""
    return None if on_numpy() else jax.tree.map(xp.zeros_like, jax.eval_shape(function, *arguments))  # type: ignore[return-value]


def for_each(function: Callable[[Item], Tree], batch: Item) -> Tree:
    """`jax.vmap(function)(batch)`. NumPy takes the items in turn."""
    return in_turn(function, batch) if on_numpy() else jax.vmap(function)(batch)


def in_turn(function: Callable[[Item], Tree], batch: Item) -> Tree:
    return scan(lambda _, item: (None, function(item)), None, batch)[1]


def for_many(function: Callable[[Item], Tree], batch: Item) -> Tree:
    """`for_each` for more items than Python could loop over. The function must take a whole batch as well as one."""
    return function(batch) if on_numpy() else jax.vmap(function)(batch)


def picked(batch: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def mapped(function: Callable[[Item], Tree], items: Sequence[Item]) -> Tree:
    """The results for a list of items, stacked. However many they are, the function is traced once."""
    if on_numpy() or len(items) == 1:
        return stacked([function(item) for item in items])
    return in_turn(recomputed(function), stacked(items))


def summed(function: Callable[[Item], Tree], items: Sequence[Item]) -> Tree:
    if len(items) == 1:
        return function(items[0])
    return jax.tree.map(lambda results: results.sum(0), mapped(function, items))
