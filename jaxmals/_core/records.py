"""Immutable pytrees whose constructors may validate."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import Any, ClassVar, Literal, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.exporting import with_export
from jaxmals._core.precision import is_widened, with_floats_as
from jaxmals._core.reprs import call_like

Tree = TypeVar("Tree")


def select(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """`xp.where` for two pytrees of one structure."""
    if on_numpy() and np.ndim(condition) == 0:
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def static(**options: Any) -> Any:
    """A field that belongs to the pytree's structure, and is therefore never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


def optional(*, default: None = None, kw_only: Literal[True] = True) -> Any:
    """A field that is None unless it is given by name, so that it moves no positional argument."""
    return dataclasses.field(default=default, kw_only=kw_only)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, optional))
class Record:
    """Subclasses become frozen dataclasses and pytrees.

    JAX rebuilds pytrees around batched arrays, cotangents and placeholders, none of which would pass
    validation. Unflattening therefore bypasses `__init__`, unlike `jax.tree_util.register_dataclass`.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    # The remedy if it is passed in place of an array.
    _for_numbers: ClassVar[str] = "pass one of its arrays"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(cls)
        fixed = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
        traced = [field.name for field in dataclasses.fields(cls) if field.name not in fixed]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in traced]
            return children, tuple(getattr(record, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Record:
            return cls._unchecked(**dict(zip(fixed + traced, (*structure, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        with_export(cls)

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        record = object.__new__(cls)
        record._set(**fields)
        return record

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, which are taken as they are."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return self._unchecked(**fields | changes)

    def _shown(self) -> dict[str, Any]:
        """The fields of its `repr`."""
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        return {name: getattr(self, name, None) for name in names}

    def __repr__(self) -> str:
        return call_like(type(self).__name__, self._shown())

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, validated like a new record."""
        return dataclasses.replace(self, **changes)

    def _refuse_other_changes(self, changes: Iterable[str], allowed: Collection[str], remedy: str) -> None:
        """For a result whose fields follow from each other, so that changing one would leave the rest out of date."""
        for name in changes:
            if name not in allowed:
                raise ValueError(
                    f"{name} cannot be replaced in this {type(self).__name__}, as its other fields would still "
                    f"describe the old one. {remedy}"
                )


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether all numbers are finite, and stay so in the type that the user gets them in."""
    leaves = jax.tree.leaves(with_floats_as(tree, np.float32, xp) if is_widened() else tree)
    return xp.stack([xp.isfinite(leaf).all() for leaf in leaves]).all()
