"""A user's function as a pytree, so that it can go through `jit` and through implicit derivatives.

`jit` knows a static function by its identity, and so misses any change in what that function reads. A `Closure` is
traced anew at each call, and is known by what it computes.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmals._core.precision import KeepsTypes
from jaxmals._core.records import Record, static
from jaxmals._core.retyping import run_in_float64


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two programs are equal if their values and derivatives are sure to be, so a new lambda compiles nothing."""

    description: Hashable = dataclasses.field(repr=False)
    result_structure: Any
    traced: Any = dataclasses.field(compare=False, repr=False)


class Closure(Record, KeepsTypes):
    """A function of one array. The arrays that it closes over are the leaves, traced or not."""

    constants: tuple[Any, ...]
    program: _Program = static()

    @classmethod
    def of(cls, function: Callable[[Any], Any], argument: jax.ShapeDtypeStruct | jax.Array) -> "Closure":
        """Trace the function as it is now, for arguments of the same type as this one."""
        # JAX would remember the trace of a function that it has seen before, so it is shown a new one.
        closed, shapes = jax.make_jaxpr(lambda value: function(value), return_shape=True)(argument)

        def opened(constants: tuple[Any, ...], argument: Any) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, argument)

        constants = tuple(closed.consts)
        traced = jax.make_jaxpr(opened)(constants, argument)
        return cls(constants, _Program(_described(traced), jax.tree.structure(shapes), traced))

    @property
    def result(self) -> Any:
        """The function's result, with the shape and the type of each array in its place."""
        return self.program.result_structure.unflatten(self.program.traced.out_avals)

    def in_float64(self) -> "Closure":
        """The same function of a float32 array, computed in float64 from a float64 one."""
        traced = self.program.traced

        def widened(argument: Any) -> Any:
            return self.program.result_structure.unflatten(run_in_float64(traced, *self.constants, argument))

        return Closure.of(widened, jax.ShapeDtypeStruct(traced.in_avals[-1].shape, np.float64))

    def __call__(self, argument: Any) -> Any:
        traced = self.program.traced
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *self.constants, argument)
        return self.program.result_structure.unflatten(results)


def _described(part: Any) -> Hashable:
    """Describe a program, or any part of one, down to the bytes of the arrays in it.

    What cannot be looked into, such as a callback or a rule of differentiation, stands for itself. It equals no other,
    which may cost a compilation but never gives a stale result.
    """
    if isinstance(part, ClosedJaxpr):
        return _described_operations(part.jaxpr), _described(part.consts)
    if isinstance(part, Jaxpr):
        return _described_operations(part)
    if isinstance(part, tuple | list):
        return tuple(map(_described, part))
    if isinstance(part, dict):
        return tuple((name, _described(value)) for name, value in part.items())
    if isinstance(part, jax.core.Tracer):
        return object()
    if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
        return part.dtype, _described(jax.random.key_data(part))
    # As bytes, NaN equals itself.
    if isinstance(part, float) or (hasattr(part, "__array__") and not isinstance(part, type)):
        values = np.asarray(part)
        return values.dtype, values.shape, values.tobytes()
    return part


def _described_operations(jaxpr: Jaxpr) -> Hashable:
    """Variables have no names that last from one trace to the next, so they are numbered as they appear."""
    numbers: dict[Any, int] = {}

    def described(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _described(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    arguments = described([*jaxpr.constvars, *jaxpr.invars])
    operations = tuple(
        (step.primitive, _described(step.params), described(step.invars), described(step.outvars))
        for step in jaxpr.eqns
    )
    return arguments, operations, described(jaxpr.outvars)
