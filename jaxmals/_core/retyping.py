"""Running a program that was traced in float32 in float64.

Tracing the user's function again in 64-bit mode would not do. Its random draws would change, its loops might mix two
types, and JAX remembers in which mode it has converted each NumPy array that the function reads.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

# These primitives only run the programs that they are given, which can therefore be swapped for wider ones.
_CONTROL_FLOW = ("jit", "pjit", "scan", "while", "cond")


def run_in_float64(program: ClosedJaxpr, *arguments: Any) -> list[Any]:
    """Evaluate the program with float64 in place of float32. JAX's 64-bit mode must be on.

    An operation that is tied to its type still runs in that, as do callbacks and functions with their own derivatives.
    """
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(atom: Any, widen: bool = True) -> Any:
        dtype = _wider(atom.aval.dtype) if widen else atom.aval.dtype
        if isinstance(atom, Literal):
            return np.asarray(atom.val, dtype)
        return jnp.asarray(values[atom], dtype) if atom.aval.dtype == np.float32 else values[atom]

    for step in jaxpr.eqns:
        widen = _takes_any_type(step)
        parameters = {name: _widened(value) for name, value in step.params.items()} if widen else step.params
        results = _apply(step, parameters, [read(atom, widen) for atom in step.invars])
        values.update(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _wider(dtype: Any) -> Any:
    return np.dtype(np.float64) if dtype == np.float32 else dtype


def _takes_any_type(step: JaxprEqn) -> bool:
    """Only operations on real numbers whose parameters are plain values are known to."""
    atoms: list[Any] = [*step.invars, *step.outvars]
    if any(jnp.issubdtype(atom.aval.dtype, jnp.complexfloating) for atom in atoms):
        return False
    if step.primitive.name in _CONTROL_FLOW:
        return True
    plain = not any(callable(part) or hasattr(part, "eqns") for part in jax.tree.leaves(dict(step.params)))
    return plain and step.primitive.name not in ("bitcast_convert_type", "ffi_call")


def _widened(parameter: Any) -> Any:
    if isinstance(parameter, np.dtype):
        return _wider(parameter)
    if isinstance(parameter, ClosedJaxpr):
        shapes = [jax.ShapeDtypeStruct(aval.shape, _wider(aval.dtype)) for aval in parameter.in_avals]
        return jax.make_jaxpr(functools.partial(run_in_float64, parameter))(*shapes)
    return tuple(map(_widened, parameter)) if type(parameter) is tuple else parameter


def _apply(step: JaxprEqn, parameters: dict[str, Any], operands: Sequence[Any]) -> Sequence[Any]:
    bound: Any = step.primitive.get_bind_params(parameters)
    # Older versions of JAX hand over a primitive's functions apart from its other parameters.
    functions, options = bound if isinstance(bound, tuple) else ((), bound)
    results = step.primitive.bind(*functions, *operands, **options)
    return results if step.primitive.multiple_results else [results]
