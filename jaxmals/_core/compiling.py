"""`jax.jit` for the steps of long computations, whose users wait longer for the compiler than for the arithmetic."""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import jax

from jaxmals._core.blocks import platform
from jaxmals._core.checks import is_traced

# JAX 0.10's older code generator for the CPU compiles in half the time. Later versions no longer have it.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# By default XLA leaves half of an AVX-512 register unused. Other processors take no notice.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

Function = Callable[..., Any]
# Given what sets a program apart, and a way to compile it, a store returns that program. Only the command has one.
Store = Callable[[str, Callable[[], jax.stages.Compiled]], Function]
program_store: ContextVar[Store | None] = ContextVar("program_store", default=None)
_seen: set[int] = set()
_compilers: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)


def jit_heavy(*static_argnames: str) -> Callable[[Function], Function]:
    """For a step that takes much of the running time."""
    return functools.partial(_jit, _QUICK, static_argnames)


def jit_light(*static_argnames: str) -> Callable[[Function], Function]:
    """For a step that runs once, or spends its time in library calls, so that optimising it does not pay."""
    return functools.partial(_jit, _QUICK | _UNOPTIMISED, static_argnames)


def jit_plain(*static_argnames: str) -> Callable[[Function], Function]:
    """For a step whose arithmetic may take far longer than any compiler."""
    return functools.partial(_jit, {}, static_argnames)


def jit_wide(*static_argnames: str) -> Callable[[Function], Function]:
    """For a step that draws many random numbers. Others gain little from wide registers, and compile more slowly."""
    return functools.partial(_jit, _WIDE, static_argnames)


def _jit(options: dict[str, Any], static_argnames: Sequence[str], function: Function) -> Function:
    nested = jax.jit(function, static_argnames=static_argnames)
    alone = jax.jit(function, static_argnames=static_argnames, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        if not _outermost_on_cpu((arguments, named)):
            return nested(*arguments, **named)
        if (workers := _compilers.get()) is not None:
            # A new thread would look the program up under other settings.
            with_settings = jax.enable_x64(jax.config.values["jax_enable_x64"])
            workers.submit(with_settings(alone.lower(*arguments, **named).compile))
            return alone.eval_shape(*arguments, **named)
        if (store := program_store.get()) is None:
            return alone(*arguments, **named)
        traced = inspect.signature(function).bind(*arguments, **named).arguments
        static = {name: traced.pop(name) for name in static_argnames if name in traced}
        return _from_store(store, function, options, static, traced)

    return call


def _from_store(
    store: Store, function: Function, options: dict[str, Any], static: dict[str, Any], traced: dict[str, Any]
) -> Any:
    leaves, structure = jax.tree.flatten(traced)
    signature = function.__module__, function.__qualname__, options, static, structure, [*map(jax.typeof, leaves)]

    def of_leaves(*leaves: Any) -> Any:
        return function(**jax.tree.unflatten(structure, leaves), **static)

    return store(repr(signature), lambda: jax.jit(of_leaves).lower(*leaves).compile(options))(*leaves)


def side_by_side(steps: Function, *arguments: Any) -> Any:
    """`steps(*arguments)`, which must do nothing but pass results between steps that are jitted as above.

    XLA compiles a program on one core. So a first pass on shapes alone compiles each step while the next is traced.
    """
    if _outermost_on_cpu(arguments) and program_store.get() is None and _is_new(steps, arguments):
        with ThreadPoolExecutor() as workers, _without_garbage_collection():
            token = _compilers.set(workers)
            try:
                steps(*arguments)
            finally:
                _compilers.reset(token)
    return steps(*arguments)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes many objects that stay. Searching them again and again would keep the compilers waiting."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _is_new(steps: Function, arguments: Any) -> bool:
    """Whether these shapes come for the first time. A wrong answer costs only time."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf for leaf in leaves]
    signature = hash((steps, structure, *shapes))
    new = signature not in _seen
    _seen.add(signature)
    return new


def _outermost_on_cpu(arguments: Any) -> bool:
    """Only the outermost `jit` may have compiler options."""
    return not is_traced(arguments) and not is_traced(_constant()) and platform() == "cpu"


@jax.jit
def _constant() -> bool:
    """Its result is traced if, and only if, a caller is being compiled."""
    return True
