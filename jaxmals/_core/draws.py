"""Random numbers addressed by position, so that no draw depends on how the work is cut up.

The bits are those of Threefry-2x32 (Salmon et al., 2011), JAX's default generator, and the tests compare
them with JAX's own. It is spelled out here because JAX's CPU lowering loops over the rounds and its float64
normals call scalar library functions; straight-line arithmetic vectorises (docs/performance.md).
"""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmals._core.backend import compiled
from jaxmals._core.blocks import materialise
from jaxmals._core.elementary import cos_of_turns, vector_log

Words = tuple[UInt32[Array, "pairs lanes"], UInt32[Array, "pairs lanes"]]

_MANY_LANES = 64
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)


class Stream(enum.IntEnum):
    """Arbitrary words mixed into a key, to keep its uses apart from each other and from `jax.random`."""

    DESIGN = 0x243F6A88
    NORMAL = 0x13198A2E
    UNIFORM = 0x03707344
    INITIAL_SAMPLER = 0x299F31D0
    NOISE_SAMPLER = 0x082EFA98
    SENSORS = 0x452821E6
    REPEATS = 0x38D01377


def seed_of(key: PRNGKeyArray, stream: Stream) -> UInt32[Array, " 2"]:
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    return words ^ np.uint32(stream)


def normals(
    seed: UInt32[Array, " 2"], pairs: UInt32[Array, " pairs"], lanes: UInt32[Array, " lanes"], dtype: DTypeLike
) -> Float[Array, "2*pairs lanes"]:
    """Two standard normals for each numbered pair and lane, by Box and Muller's method."""
    words = _both_words(seed, pairs, lanes)
    if len(lanes) >= _MANY_LANES:
        return lax.collapse(materialise(_box_muller(words, dtype)), 0, 2)
    # Few lanes do not vectorise, so the transform runs along one long axis.
    both = materialise(_box_muller(words.reshape(-1, 2), dtype))
    return lax.collapse(materialise(both.reshape(2, len(pairs), len(lanes)).swapaxes(0, 1)), 0, 2)


def uniforms(
    seed: UInt32[Array, " 2"], pairs: UInt32[Array, " pairs"], lanes: UInt32[Array, " lanes"], dtype: DTypeLike
) -> Float[Array, "2*pairs lanes"]:
    """Two numbers uniform on (0, 1] for each numbered pair and lane."""
    return lax.collapse(_to_unit(_both_words(seed, pairs, lanes).mT, dtype), 0, 2)


@compiled(static="dtype")
def lots(numbers: UInt32[Array, " items"], dtype: DTypeLike) -> Float[Array, " items"]:
    """For each number, one that is uniform on (0, 1] and always the same."""
    return materialise(_to_unit(threefry(jnp.zeros(2, np.uint32), numbers, numbers)[0], dtype))


def threefry(seed: UInt32[Array, " 2"], first: UInt32[Array, "..."], second: UInt32[Array, "..."]) -> Words:
    """Two random 32-bit words for each pair of counters."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    a, b = jnp.broadcast_arrays(first + keys[0], second + keys[1])
    for turn in range(20):
        shift = np.uint32(_ROTATIONS[turn % 8])
        a = lax.add(a, b)
        b = lax.bitwise_or(lax.shift_left(b, shift), lax.shift_right_logical(b, 32 - shift))
        b = lax.bitwise_xor(a, b)
        if turn % 4 == 3:
            count = turn // 4 + 1
            a = lax.add(a, keys[count % 3])
            b = lax.add(b, lax.add(keys[(count + 1) % 3], np.uint32(count)))
    return a, b


def _both_words(
    seed: UInt32[Array, " 2"], pairs: UInt32[Array, " pairs"], lanes: UInt32[Array, " lanes"]
) -> UInt32[Array, "pairs lanes 2"]:
    """The two words of each pair and lane, from one pass through the rounds.

    A CPU's kernel has one result, and `stack` would run the rounds for each word. A choice along a short last axis
    is unrolled instead, so that both words share them.
    """
    first, second = threefry(seed, pairs[:, None], lanes)
    return materialise(jnp.where(jnp.arange(2, dtype=np.int32) == 0, first[..., None], second[..., None]))


def _box_muller(words: UInt32[Array, "... k 2"], dtype: DTypeLike) -> Float[Array, "... 2 k"]:
    radius = jnp.sqrt(-2 * vector_log(_to_unit(words[..., 0], dtype)))
    turns = _to_unit(words[..., None, :, 1], dtype) - np.array([[0], [0.25]], dtype)
    return radius[..., None, :] * cos_of_turns(turns)


def _to_unit(word: UInt32[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
    return (word.astype(dtype) + 0.5) * 2.0**-32
