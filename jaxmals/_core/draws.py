"""Random numbers addressed by position, so that no draw depends on how the work is cut up.

The bits are those of Threefry-2x32 (Salmon et al., 2011), JAX's default generator, and the tests compare
them with JAX's own. It is spelled out here because JAX's CPU lowering loops over the rounds and its float64
normals call scalar library functions; straight-line arithmetic vectorises (docs/performance.md).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(seed: UInt32[Array, " 2"], first: UInt32[Array, "..."], second: UInt32[Array, "..."]) -> Words:
    """Two random 32-bit words for each pair of counters."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    a, b = jnp.broadcast_arrays(first + keys[0], second + keys[1])
    for turn in range(20):
        shift = np.uint32(_ROTATIONS[turn % 8])
        a = lax.add(a, b)
        b = lax.bitwise_xor(
            a, lax.bitwise_or(lax.shift_left(b, shift), lax.shift_right_logical(b, 32 - shift))
        )
        if turn % 4 == 3:
            injection = turn // 4 + 1
            a, b = a + keys[injection % 3], b + (keys[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def random_words(
    seed: UInt32[Array, " 2"], first: UInt32[Array, "..."], second: UInt32[Array, "..."]
) -> Words:
    """`threefry`, computed once: XLA's CPU back end would repeat it inside each kernel that reads it."""

    def fence(words: Words) -> Words:
        # Older versions drop an optimization barrier before fusing, but nothing fuses across a conditional.
        # Counters never reach the largest word, so the second branch is never taken.
        always = jnp.max(first, initial=np.uint32(0)) < np.uint32(2**32 - 1)
        return lax.cond(always, lambda pair: pair, lambda pair: pair[::-1], words)

    return lax.platform_dependent(threefry(seed, first, second), cpu=fence, default=lambda words: words)


def to_uniform(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform on (0, 1]."""
    return (word.astype(dtype) + 0.5) * 2.0**-32


def to_normals(words: Words, dtype: DTypeLike, axis: int) -> Float[Array, "..."]:
    """Two independent standard normals for each pair of words (Box and Muller), along a new axis."""
    radius = jnp.sqrt(-2 * _log(to_uniform(words[0], dtype)))
    turns = jnp.expand_dims(to_uniform(words[1], dtype), axis)
    quarter = np.array([0, 0.25], dtype).reshape([2 if k == axis else 1 for k in range(turns.ndim)])
    return jnp.expand_dims(radius, axis) * _cos_of_turns(turns - quarter)


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log(x: Array) -> Array:
    """log x to rounding, for normal positive numbers."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = mantissa · 2^exponent with the mantissa in [√½, √2), where the series of 2 artanh converges fast.
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(10)])


def _cos_of_turns(turns: Array) -> Array:
    """cos(2π · turns) to rounding, as the Taylor series of a sine on [-π/2, π/2]."""
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)))
    terms = 11 if turns.dtype == np.float64 else 7
    return angle * _polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + 1) for k in range(terms)])
