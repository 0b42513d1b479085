"""Turning arguments into arrays, and saying clearly when that cannot be done."""

import inspect
import numbers
import sys
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxmals._core import progress
from jaxmals._core.backend import is_traced, on_numpy, using_numpy, xp
from jaxmals._core.linalg import covariance_defects
from jaxmals._core.precision import float_dtype, with_floats_as
from jaxmals._core.records import Record

Tree = TypeVar("Tree")


class ResultWarning(UserWarning):
    """A result needs attention: its `.ok` is false, or data were not as regular as assumed."""


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmals."):
        frame, level = frame.f_back, level + 1
    with progress.out_of_the_way():
        warnings.warn(message, ResultWarning, stacklevel=level)


def known_false(flag: Any) -> bool:
    """True outside a trace if any entry of `flag` is false."""
    return not is_traced(flag) and not np.all(jax.device_get(flag))


def check_has_summary(name: str, result: Record, *, is_batch: bool) -> None:
    """Refuse a batch or a traced result, since a summary prints the numbers of just one."""
    if is_batch or is_traced(result):
        raise ValueError(
            f"summary() needs one concrete {name}: call it outside jit, and pick one of a batch with "
            f"jax.tree.map(lambda leaf: leaf[k], {name})"
        )


def is_one_verdict(flag: Any) -> bool:
    """Whether an `.ok` is that of one concrete result, and not of a batch, a trace or a tree of placeholders."""
    concrete = isinstance(flag, jax.Array | np.ndarray | np.bool_ | bool) and not is_traced(flag)
    return concrete and np.ndim(flag) == 0 and np.asarray(flag).dtype == bool


def is_out_of_memory(error: BaseException) -> bool:
    """JAX and CUDA have no type of exception for it, and say so only in their messages."""
    return isinstance(error, MemoryError) or "out of memory" in str(error).lower().replace("_", " ")


def checked_float_type(dtype: DTypeLike | None) -> np.dtype:
    """By default JAX's."""
    found = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if found not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {found}")
    return found


def promote(tree: Tree) -> Tree:
    """Give the float arrays of a pytree one float type."""
    return with_floats_as(tree, float_dtype(tree), xp)


def as_numbers(name: str, value: Any) -> Any:
    """A JAX array if `value` is or holds one, else a NumPy array; real numbers either way."""
    if isinstance(value, Record):
        raise ValueError(f"{name} must hold real numbers, got {type(value).__name__}: {value._for_numbers}")
    try:
        value = _with_nan_where_missing(value)
        array = jnp.asarray(value) if isinstance(value, jax.Array) or is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"{name} must hold real numbers, got {type(value).__name__} of dtype {array.dtype}")
    return array


def _with_nan_where_missing(value: Any) -> Any:
    """Masked entries and the missing cells of pandas become NaN, at any depth of lists. NumPy would unmask them."""
    if isinstance(value, list | tuple):
        plain = set(map(type, value)) <= {int, float}
        return value if plain else [_with_nan_where_missing(item) for item in value]
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        return np.ma.filled(value if value.dtype.kind == "f" else value.astype(float), np.nan)
    # Whoever holds one of its objects has imported pandas already.
    pandas = sys.modules.get("pandas")
    if pandas is not None and value is pandas.NA:
        return np.nan
    if pandas is not None and isinstance(
        value, pandas.DataFrame | pandas.Series | pandas.api.extensions.ExtensionArray
    ):
        return _table_values(pandas.DataFrame(value)).reshape(value.shape)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _with_nan_where_missing(value.tolist())
    return value


def _table_values(table: Any) -> np.ndarray:
    """A data frame whose columns hold numbers or booleans, each of a type of its own, as one array."""
    columns = []
    for name, column in table.items():
        numeric = column.dtype.kind in "biuf" or all(
            isinstance(cell, numbers.Real | np.bool_) for cell in column.dropna()
        )
        if not numeric:
            raise ValueError(f"its column {name!r} has the type {column.dtype}")
        columns.append(column.to_numpy(float, na_value=np.nan))
    kinds = [column.dtype for _, column in table.items() if column.dtype.kind == "f"]
    single = bool(kinds) and all(kind.itemsize <= 4 for kind in kinds)
    return np.array(columns, np.float32 if single else float).T


def as_floats(**values: Any) -> list[Any]:
    """Named arguments as arrays of one float type. None stays None."""
    arrays = [None if value is None else as_numbers(name, value) for name, value in values.items()]
    # Lists, like Python scalars in JAX, have no precision of their own.
    dtype = float_dtype([a for a, v in zip(arrays, values.values(), strict=True) if hasattr(v, "dtype")])

    def convert(name: str, array: Any) -> Array:
        if on_numpy() or isinstance(array, jax.Array):
            return array.astype(dtype)
        # Constants stay concrete inside `jit`, so that their values can be checked. The copy keeps a
        # record from sharing memory with an array that its owner may change.
        with np.errstate(over="ignore"):
            copy = np.array(array, dtype, order="C")
        if dtype.itemsize < array.dtype.itemsize and np.any(np.isinf(copy) & np.isfinite(array)):
            warn(f"{name} holds numbers too large for {dtype}, which became infinite. Rescale them, or use float64.")
        with jax.ensure_compile_time_eval():
            return jax.device_put(copy)

    return [None if array is None else convert(name, array) for name, array in zip(values, arrays, strict=True)]


def check_shape(name: str, array: Any, **axes: int | None) -> None:
    """Require the named axes, in order. A size of None matches any."""
    sizes = axes.values()
    if array.ndim != len(axes) or any(s not in (None, a) for s, a in zip(sizes, array.shape, strict=True)):
        expected = ", ".join(axis if size is None else f"{axis}={size}" for axis, size in axes.items())
        raise ValueError(f"{name} has shape {array.shape}, expected ({expected})")


def checked_sample(name: str, values: Any, size: int) -> Any:
    """One step of a series. A number will do for one channel, and None for no channel."""
    if values is None and size:
        raise ValueError(f"{name} is None, expected shape ({size},)")
    sample = as_numbers(name, [] if values is None else values)
    sample = sample[None] if sample.ndim == 0 and size == 1 else sample
    check_shape(name, sample, channels=size)
    return sample


def or_swapped(remedy: str) -> str:
    """For an argument that is given by position."""
    return f"{remedy}. Or the arguments are in the wrong order"


def check_type(name: str, value: Any, *kinds: type, remedy: str = "") -> None:
    if not isinstance(value, kinds):
        expected = " or ".join(kind.__name__ for kind in kinds)
        got = "an array" if isinstance(value, jax.Array | np.ndarray) else type(value).__name__
        raise ValueError(f"{name} must be of type {expected}, got {got}{': ' if remedy else ''}{remedy}")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if is_traced(value):
        raise ValueError(f"{name} sets array shapes and cannot be traced: close over it or mark it static")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def check_key(key: Any) -> None:
    typed = hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = getattr(key, "dtype", None) == np.uint32
    if not (typed and key.ndim == 0) and not (raw and key.ndim == 1):
        got = f"an array of shape {key.shape}" if hasattr(key, "shape") else type(key).__name__
        raise ValueError(f"key must be one random key, such as jax.random.key(0), got {got}")


def check_finite(**arrays: Any) -> None:
    for name, array in arrays.items():
        if array is not None and not is_traced(array) and not np.isfinite(jax.device_get(array)).all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity")


def checked_square(name: str, matrix: Array, size: int) -> Float[Array, "size size"]:
    """A positive semidefinite matrix of this size, from one or from a number that stands for a multiple of I."""
    if matrix.ndim == 0:
        check_finite(**{name: matrix})
        multiple = matrix if is_traced(matrix) else np.asarray(matrix)
        (matrix,) = as_floats(**{name: multiple * np.eye(size, dtype=matrix.dtype)})
    check_shape(name, matrix, rows=size, columns=size)
    return checked_covariance(name, matrix)


def checked_covariance(name: str, matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """Raise unless symmetric and positive semidefinite. Inside a trace, a bad matrix turns into NaN."""
    if matrix.size == 0:
        return matrix
    if is_traced(matrix):
        asymmetric, indefinite = covariance_defects(jax.lax.stop_gradient(matrix))
        return jnp.where((asymmetric | indefinite)[..., None, None], jnp.nan, (matrix + matrix.mT) / 2)
    check_finite(**{name: matrix})
    values = jax.device_get(matrix)
    with using_numpy():
        asymmetric, indefinite = covariance_defects(values)
    if asymmetric.any():
        gap = np.abs(values - values.mT).max()
        raise ValueError(f"{name} must be symmetric, but differs from its transpose by up to {gap:.3g}")
    if indefinite.any():
        lowest = np.linalg.eigvalsh(values).min()
        raise ValueError(f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.3g}")
    return matrix
