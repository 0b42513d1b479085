"""A user's function as a pytree, so that it can go through `jit` and through implicit derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxmals._core.records import Record, static


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two are equal if they compute the same. So a new lambda compiles nothing, and a changed global counts."""

    text: str
    structure: Any
    traced: Any = dataclasses.field(compare=False)


class Closure(Record):
    """A function of one array. The arrays that it closes over are the leaves, traced or not."""

    constants: tuple[Any, ...]
    program: _Program = static()

    @classmethod
    def of(cls, function: Callable[[Any], Any], argument: jax.ShapeDtypeStruct) -> tuple["Closure", Any]:
        """With the shapes of its result."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

        def opened(constants: tuple[Any, ...], argument: Any) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, argument)

        constants = tuple(closed.consts)
        traced = jax.jit(opened, keep_unused=True).trace(jax.eval_shape(lambda same: same, constants), argument)
        return cls(constants, _Program(traced.lower().as_text(), jax.tree.structure(shapes), traced.jaxpr)), shapes

    def __call__(self, argument: Any) -> Any:
        traced = self.program.traced
        return self.program.structure.unflatten(
            jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *self.constants, argument)
        )
