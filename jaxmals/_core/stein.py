"""The equation X = A X Aᵀ + rest(X) + S, solved with n × n matrices alone."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import overwritten
from jaxmals._core.backend import xp
from jaxmals._core.krylov import Subspace
from jaxmals._core.linalg import eps, matmul, nonzero, sandwiched
from jaxmals._core.loops import repeat, repeat_while
from jaxmals._core.records import select

Square = Float[Array, "n n"]

_DIRECTIONS_KEPT, _MOST_STEPS = 32, 2000


class _Powers(NamedTuple):
    """A, A², A⁴, …, of which only the first `used` are above rounding."""

    matrices: Float[Array, "doubling n n"]
    used: Int[Array, ""]

    @classmethod
    def of(cls, A: Square) -> "_Powers":
        def square(powers: _Powers) -> _Powers:
            last = powers.matrices[powers.used]
            return cls(overwritten(powers.matrices, powers.used + 1, matmul(last, last)), powers.used + 1)

        def matters(powers: _Powers) -> Array:
            size = xp.sum(powers.matrices[powers.used] ** 2)
            return (size > eps(A)) & (powers.used + 1 < len(powers.matrices))

        room = xp.zeros((xp.finfo(A.dtype).nmant + 8, *A.shape), A.dtype)
        return repeat_while(matters, square, cls(overwritten(room, 0, A), xp.int32(0)))

    def total(self, S: Square) -> Square:
        """Σ Aᵏ S Aᵏᵀ, by Smith's doubling."""
        return repeat(self.used, lambda k, X: X + sandwiched(self.matrices[k], X), S)


class _Search(NamedTuple):
    X: Square
    residual: Square
    subspace: Subspace
    error: Float[Array, ""]
    milestone: Float[Array, ""]
    stalled: Int[Array, ""]
    steps: Int[Array, ""]


def solve(
    A: Square, rest: Callable[[Square], Square], S: Square, like: Square | None = None, roughly: bool = False
) -> Square:
    """By generalised conjugate residuals, preconditioned with the equation that lacks `rest`. NaN if that fails.

    `like` is the solution of a similar equation, at any scale. Solved `roughly`, it has 12 digits at most.
    It has no derivative. JAX's `gmres` would have to transpose the preconditioner's loop, which it cannot.
    """
    powers, unit = _Powers.of(A), nonzero(xp.abs(S).max())
    S, tolerance = S / unit, eps(S) ** 0.75 if roughly and S.dtype.itemsize > 4 else 4 * eps(S)

    def left_side(X: Square) -> Square:
        return X - sandwiched(A, X) - rest(X)

    def step(last: _Search) -> _Search:
        # Once the memory is full it starts anew from X, which holds what has been learnt of the slowest mode.
        slot = last.steps % _DIRECTIONS_KEPT
        direction = xp.where((slot == 0) & (last.steps > 0), last.X, powers.total(last.residual))
        if like is not None:
            direction = xp.where(last.steps == 0, like, direction)
        subspace = last.subspace.extended(slot, direction.ravel(), left_side(direction).ravel())
        X = last.X + matmul(subspace.images[slot], last.residual.ravel()) * subspace.directions[slot].reshape(S.shape)
        residual = S - left_side(X)
        error = xp.linalg.norm(residual) / nonzero(xp.linalg.norm(X) + xp.linalg.norm(S))
        milestone, stalled = select(
            error < last.milestone / 2, (error, 0 * last.stalled), (last.milestone, last.stalled + 1)
        )
        return _Search(X, residual, subspace, error, milestone, stalled, last.steps + 1)

    def worth_another(last: _Search) -> Array:
        patience = xp.where(last.error < 64 * tolerance, 2, 4 * _DIRECTIONS_KEPT)
        return (last.error > tolerance) & (last.stalled < patience) & (last.steps < _MOST_STEPS)

    one = xp.ones((), S.dtype)
    start = _Search(xp.zeros_like(S), S, Subspace.empty(_DIRECTIONS_KEPT, S), one, one, xp.int32(0), xp.int32(0))
    last = repeat_while(worth_another, step, start)
    return xp.where(last.error < 256 * tolerance, unit * last.X, xp.nan)
