"""Sums and triangular factors that take one more row at a time, and do not drift in a long run."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals._core.linalg import is_zero, safe_divide, safe_norm
from jaxmals._core.loops import scan


class Sum(NamedTuple):
    """A running sum with the `remainder` that rounding has left out of its `value`, after Kahan (1965)."""

    value: Array
    remainder: Array

    def plus(self, change: Array) -> "Sum":
        pending = change + self.remainder
        value = self.value + pending
        return Sum(value, pending - (value - self.value))


def rotated_in(
    triangle: Sum, loss: Float[Array, ""], row: Float[Array, " d+k"]
) -> tuple[Sum, Float[Array, " k"], Float[Array, ""]]:
    """Shrink the factor by the share `loss`, and rotate one more row into it, by Givens rotations.

    What is left of the row's targets comes second, and the cosines' product γ third. What is left is γ times the error
    of the regression before this row. That makes up for the regression's own error, so it has the variance of the noise
    alone (the recursive residual of Brown, Durbin and Evans).
    """

    def rotate(row: Array, line: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, k = line
        length = safe_norm(jnp.stack([own[k], row[k]]), 0)
        cosine, sine = jnp.where(is_zero(length), 1, safe_divide(own[k], length)), safe_divide(row[k], length)
        rest = jnp.where(jnp.arange(len(row)) > k, cosine * row - sine * own, 0)
        # 1 − cosine would round to zero long before this form of it does.
        return rest, (sine * row - sine**2 / (1 + cosine) * own, cosine)

    faded, size = triangle.plus(-loss * triangle.value), len(triangle.value)
    rest, (changes, cosines) = scan(rotate, row, (faded.value, jnp.arange(size)))
    return faded.plus(changes), rest[size:], cosines.prod()
