"""Changes of a matrix's order and units, which round nothing."""

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.backend import xp
from jaxmals._core.linalg import matmul, power_of_two
from jaxmals._core.loops import repeat

Square = Float[Array, "n n"]

_BALANCING_SWEEPS = 24


def balancing_scale(magnitudes: Square) -> Float[Array, " n"]:
    """Powers of two d for which row i and column i of magnitudes · d / dᵀ have like sums (Osborne, 1960)."""

    def sweep(_: int, scale: Array) -> Array:
        scaled = magnitudes * scale / scale[:, None]
        # The 1 stops the scaling once entries are small, which a triangular matrix would never do by itself.
        return scale * ((1 + scaled.sum(1)) / (1 + scaled.sum(0))) ** 0.25

    return power_of_two(repeat(_BALANCING_SWEEPS, sweep, xp.ones_like(magnitudes[0])))


def reachability(A: Square) -> Bool[Array, "n n"]:
    """Tell for each state which states reach it through entries of A that are not zero. Each reaches itself."""

    def twice_as_far(_: int, reach: Square) -> Square:
        return xp.minimum(matmul(reach, reach), 1)

    directly = ((A != 0) | xp.eye(len(A), dtype=bool)).astype(A.dtype)
    return repeat(max(len(A) - 2, 0).bit_length(), twice_as_far, directly) > 0


def causal_order(A: Square) -> Int[Array, " n"]:
    """An order of the states in which A is block lower triangular, with blocks as small as its zeros allow."""
    return xp.argsort(reachability(A).sum(1), stable=True)
