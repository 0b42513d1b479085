"""One source for two back ends. docs/code.md says which work runs where, and why.

Numerical code calls `xp`, which is `jax.numpy` unless a function that is marked `at_once` is running: then it is NumPy.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from threadpoolctl import ThreadpoolController

from jaxmals._core import placement
from jaxmals._core.precision import float_dtype, float_leaves, has_fixed_types, is_widened, widened, with_floats_as
from jaxmals._core.varying import varying_alike

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

# NumPy makes a hundred passes over this many numbers in the second that the smallest program takes to compile.
_FEW_NUMBERS = 2**22
# By default XLA leaves half of an AVX-512 register unused. Other processors take no notice.
_WIDE_REGISTERS = {"xla_cpu_prefer_vector_width": 512}

_on_numpy = ContextVar("on_numpy", default=False)


def on_numpy() -> bool:
    return _on_numpy.get()


def _with_nan_for_failure(factorise: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy raises an error for a matrix that is singular or not finite. JAX gives NaN, which the callers report."""

    def call(matrix: np.ndarray, *others: Any, **options: Any) -> Any:
        try:
            return factorise(matrix, *others, **options)
        except np.linalg.LinAlgError:
            harmless = np.zeros_like(matrix) + np.eye(*matrix.shape[-2:], dtype=matrix.dtype)
            return jax.tree.map(lambda part: part * np.nan, factorise(harmless, *others, **options))

    return call


_FAILING = ("cholesky", "eigh", "eigvals", "eigvalsh", "inv", "pinv", "solve", "svd")
_LINALG = vars(np.linalg) | {name: _with_nan_for_failure(getattr(np.linalg, name)) for name in _FAILING}
_NUMPY = vars(np) | {"linalg": SimpleNamespace(**_LINALG), "fft": np.fft}


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return _NUMPY[name] if _on_numpy.get() and name in _NUMPY else getattr(jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def scipy_module(name: str) -> Any:
    """A part of SciPy or of its twin in JAX, imported when it is first needed."""
    return importlib.import_module(f"scipy.{name}" if on_numpy() else f"jax.scipy.{name}")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(tree: Any) -> bool:
    """Whether the values are at hand. Inside `jit` none count as such, since whatever is made from them is traced."""
    return not is_traced(tree) and (on_numpy() or not is_traced(jax.device_put(np.False_)))


def _is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated


def _any_spread(tree: Any) -> bool:
    return any(map(_is_spread, jax.tree.leaves(tree)))


def few_numbers(*arguments: Any, **named: Any) -> bool:
    """Whether the arrays are small, and none is spread over several devices."""
    leaves = jax.tree.leaves((arguments, named))
    return sum(getattr(leaf, "size", 1) for leaf in leaves) <= _FEW_NUMBERS and not _any_spread(leaves)


def always(*_arguments: Any, **_named: Any) -> bool:
    """For a function that only steers: all its passes over the data are functions that decide for themselves."""
    return True


def never(*_arguments: Any, **_named: Any) -> bool:
    return False


def in_float64(
    belongs_on_host: Callable[..., Any] = always, widens_closures: bool = False
) -> Callable[[Function], Function]:
    """Run a function of concrete float32 arrays on the host in float64, and round its result.

    Data on an accelerator go there only if the work `belongs_on_host`. Traced work and work on a mesh keep their type.
    So does work on a user's `Closure`, which takes only the type of its trace, unless the function `widens_closures`.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            given = arguments, named
            possible = _can_be_widened(given) and (widens_closures or not has_fixed_types(given))
            if not (possible and (_is_on_cpu(given) or belongs_on_host(*arguments, **named))):
                return function(*arguments, **named)
            arguments, named = with_floats_as(_to_numpy(given), np.float64)
            with widened(), placement.on_host():
                result = function(*arguments, **named)
            with _silent_on_the_way():
                rounded = _to_numpy(with_floats_as(result, np.float32))
            return jax.device_put(rounded, placement.device_of(given))

        return call

    return decorate


def _can_be_widened(tree: Any) -> bool:
    """Whether the arrays are concrete float32, on no mesh, and not already in the hands of code on NumPy."""
    if on_numpy() or float_dtype(tree) == np.float64 or not float_leaves(tree) or not is_concrete(tree):
        return False
    return not any(_is_spread(leaf) or isinstance(leaf, Mesh) for leaf in jax.tree.leaves(tree))


def _is_on_cpu(tree: Any) -> bool:
    with placement.where_data_live(tree):
        return placement.platform() == "cpu"


def at_once(
    small: Callable[..., Any] = few_numbers,
    static: str | Sequence[str] = (),
    wide: bool = False,
    serial: Callable[..., Any] = never,
    keeps_type: bool = False,
) -> Callable[[Function], Function]:
    """Run a function on NumPy if its arguments are concrete and `small(*arguments)`, and otherwise under `jit`.

    Either way a caller gets the arrays that it works with itself. A program runs where its data live, which for the
    passes of code on NumPy is the host. Concrete work that is too `serial` for an accelerator goes there too. On the
    host it runs `in_float64`, unless it `keeps_type`, as work that only moves numbers may.

    `static` names the arguments that `jit` must not trace. `wide` is for a pass that works mostly element by element:
    on some CPUs, wide registers save it up to a third.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.cache
        def jitted(with_wide_registers: bool, _widened: bool) -> Callable[..., Any]:
            """Widened data have tolerances of their own, so they must not get the trace of true float64."""

            @functools.wraps(function)
            def on_jax(*arguments: Any, **named: Any) -> Any:
                arguments, named = varying_alike((arguments, named))
                with _choosing(numpy=False), usual_promotion():
                    return function(*arguments, **named)

            options = _WIDE_REGISTERS if with_wide_registers else None
            return jax.jit(on_jax, static_argnames=static, compiler_options=options)

        def program(*arguments: Any, **named: Any) -> Any:
            with placement.where_data_live((arguments, named)):
                if not is_concrete((arguments, named)):
                    # Only the outermost `jit` may have options.
                    with _silent_on_the_way():
                        return jitted(False, is_widened())(*arguments, **named)
                return jitted(wide and placement.platform() == "cpu", is_widened())(*arguments, **named)

        def belongs_on_host(*arguments: Any, **named: Any) -> bool:
            if small(*arguments, **named):
                return True
            given = arguments, named
            return not (_is_on_cpu(given) or _any_spread(given)) and serial(*arguments, **named)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            if on_numpy():
                at_hand = small(*arguments, **named)
                return function(*arguments, **named) if at_hand else _to_numpy(program(*arguments, **named))
            if not (is_concrete((arguments, named)) and belongs_on_host(*arguments, **named)):
                return program(*arguments, **named)
            with using_numpy(), placement.on_host():
                result = call(*_to_numpy(arguments), **_to_numpy(named))
            return jax.device_put(result, placement.device_of((arguments, named)))

        return call if keeps_type else in_float64(belongs_on_host)(call)

    return decorate


def compiled(static: str | Sequence[str] = (), wide: bool = False) -> Callable[[Function], Function]:
    """`jit`, for a pass over the data that code on NumPy may call too. It computes in the type that it is given."""
    return at_once(never, static, wide, keeps_type=True)


def traced_once(function: Function, static: str | Sequence[str] = ()) -> Function:
    """Mark a step of a larger program, which JAX then traces, batches and differentiates once for each shape.

    A derivative passes over the whole step if none of its arguments moves. On NumPy the mark does nothing.
    """

    @functools.cache
    def jitted(_widened: bool) -> Callable[..., Any]:
        return jax.jit(functools.wraps(function)(functools.partial(function)), static_argnames=static)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return (function if _on_numpy.get() else jitted(is_widened()))(*arguments, **named)

    return cast(Function, call)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """A formula serves NumPy too, so it broadcasts and promotes as usual, however strict the caller is with its own.

    JAX traces a rule of differentiation later than its function. So each has this as a decorator.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _to_numpy(tree: Tree) -> Tree:
    """As `jit` would take the arrays. Keys stay as they are, and so do data that are spread over several devices."""

    def convert(leaf: Any) -> Any:
        if not isinstance(getattr(leaf, "dtype", None), np.dtype) or _is_spread(leaf):
            return leaf
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(convert, tree)


@contextlib.contextmanager
def _choosing(numpy: bool) -> Iterator[None]:
    token = _on_numpy.set(numpy)
    try:
        yield
    finally:
        _on_numpy.reset(token)


@contextlib.contextmanager
def using_numpy() -> Iterator[None]:
    with _choosing(numpy=True), _silent_on_the_way(), usual_promotion(), _one_blas_thread:
        yield


@contextlib.contextmanager
def _silent_on_the_way() -> Iterator[None]:
    """As within one compiled program, overflow and NaN raise nothing in intermediate values.

    The unused branch of a `where` may hold them, or a point that a search tries, or what reverse mode keeps for later.
    """
    with np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        yield


class _OneBlasThread:
    """Shared among threads, small products take a hundred times longer on a busy machine.

    The setting is the whole process's, so the last caller to leave restores it.
    """

    _lock, _callers = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._libraries.limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()
