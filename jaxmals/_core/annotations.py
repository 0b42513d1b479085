"""The type of array arguments."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jaxtyping

if TYPE_CHECKING:
    # Nested lists are accepted too, but jaxtyping cannot give them axes at run time.
    ArrayLike: TypeAlias = jaxtyping.ArrayLike | Sequence[Any]
else:
    ArrayLike = jaxtyping.ArrayLike
