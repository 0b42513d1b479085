"""The package's pytrees in the arguments and results of a function that `jax.export` serialises."""

import contextlib
import functools
import json
from typing import Any, TypeVar

import jax
import numpy as np
from jax import export

Class = TypeVar("Class", bound=type)


def with_export(kind: Class, name: str | None = None) -> Class:
    """Let the structure of a record or a named tuple be written, and read by any process that imports the package.

    Static fields are written as JSON, so that reading them runs no code.
    """
    name = f"{kind.__module__}.{name or kind.__qualname__}"
    # A notebook that reloads a module defines its classes again, and JAX takes each name only once.
    with contextlib.suppress(ValueError):
        if issubclass(kind, tuple):
            export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=lambda static_fields: json.dumps(static_fields).encode(),
                deserialize_auxdata=_static_fields,
            )
    return kind


def _static_fields(text: bytes) -> Any:
    _load_lapack()
    return _with_tuples(json.loads(text))


@functools.cache
def _load_lapack() -> None:
    """JAX 0.9 loads LAPACK only as it lowers a factorisation. Without that, a loaded program that has one crashes."""
    jax.jit(jax.numpy.linalg.cholesky).trace(np.ones((1, 1), np.float32)).lower(lowering_platforms=("cpu",))


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
