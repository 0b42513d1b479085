"""A closed loop's second-moment map M for large systems with directional noise. Nothing in it has n⁴ entries."""

from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core import stein
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import on_numpy, xp
from jaxmals._core.linalg import block_diag, eps, matmul, safe_divide, sandwiched
from jaxmals._core.loops import repeat_while, when
from jaxmals._core.records import Record, select
from jaxmals._core.spectrum import rough_radius, spectral_radius
from jaxmals._core.varying import common_type
from jaxmals.control.narrow_noise import NarrowLoop
from jaxmals.model.directions import rank_one_factors
from jaxmals.model.noise import DirectionalNoise, RankOneNoise, noise_spread, noise_weight, noise_width
from jaxmals.model.sides import Side
from jaxmals.model.system import System, noises_of

Square = Float[Array, "n n"]

_MOST_SHIFTS = 100
# Below this, a bound on the radius says all that a search needs to know.
_CLEARLY_STABLE = 0.99


class _Term(Record):
    """X ↦ E[N X Nᵀ] for the random matrix N = after · noise · before.

    If every direction has rank one, N is also `factored`, which costs n times less. Only the solvers use that form
    of traced directions, so derivatives still see every entry of them.
    """

    noise: DirectionalNoise | RankOneNoise
    after: Square
    before: Float[Array, "cols n"]
    factored: RankOneNoise
    rank_one: Bool[Array, ""] | bool

    @classmethod
    def of(cls, noise: Any, after: Square, before: Float[Array, "cols n"]) -> "_Term":
        rank_one: Array | bool
        if isinstance(noise, RankOneNoise):
            left, right, rank_one = noise.left, noise.right, True
        else:
            left, right, rank_one = rank_one_factors(stop_gradient(noise.directions))
        factored = RankOneNoise(matmul(left, after.T), matmul(right, before), noise.variances)
        return cls(noise, after, before, factored, rank_one)

    def __call__(self, X: Square) -> Square:
        return sandwiched(self.after, noise_spread(self.noise, sandwiched(self.before, X)))

    def weight(self, P: Square) -> Float[Array, "cols cols"]:
        return noise_weight(self.noise, sandwiched(self.after.T, P))

    def quickly(self, X: Square, adjoint: bool) -> Square:
        by_factors = (self.factored.transposed if adjoint else self.factored).spread
        if isinstance(self.noise, RankOneNoise):
            return by_factors(X)
        in_full = (lambda P: sandwiched(self.before.T, self.weight(P))) if adjoint else self.__call__
        return when(self.rank_one, by_factors, in_full, X)


class _Bracket(NamedTuple):
    """The radius lies between `lower` and `upper`. `shift`, the last one tried above it, gave `gap` and `Y`."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    guess: Float[Array, ""]
    shift: Float[Array, ""]
    gap: Float[Array, ""]
    Y: Square
    steps: Int[Array, ""]


class ImplicitMap(Record):
    """It has the methods of a `DenseMap`."""

    nominal: Square
    basis: Square
    terms: dict[Side, _Term]

    @classmethod
    def of(
        cls, system: System, nominal: Square, K: Float[Array, "m n"], basis: Square, inverse: Square
    ) -> "ImplicitMap":
        n, to_z = len(basis), xp.vstack([basis, -K])
        noises = noises_of(system).items()
        terms = {side: _Term.of(noise, inverse, to_z[side.of(n)]) for side, noise in noises if noise_width(noise)}
        return cls(nominal, basis, terms)

    @property
    def nearest_shift(self) -> float:
        return max(8 * eps(self.nominal) ** 0.5, 1e-5)

    def __call__(self, X: Square) -> Square:
        return sum((term(X) for term in self.terms.values()), sandwiched(self.nominal, X))

    def input_costs(self, P: Square) -> dict[Side, Float[Array, "cols cols"]]:
        costs: dict[Side, Array] = {side: term.weight(P) for side, term in self.terms.items() if side is not Side.A}
        if Side.AB in costs:
            to_system = block_diag(self.basis, xp.eye(len(costs[Side.AB]) - len(P), dtype=P.dtype))
            costs[Side.AB] = sandwiched(to_system.T, costs[Side.AB])
        return costs

    def total(self, X: Square, discount: Array | float = 1.0) -> Square:
        return self._total(X, discount, adjoint=False)

    def adjoint_total(self, Q: Square, discount: Array | float = 1.0) -> Square:
        return self._total(Q, discount, adjoint=True)

    def _total(self, S: Square, discount: Array | float, adjoint: bool) -> Square:
        def equation(X: Square) -> Square:
            return X - discount * (jax.linear_transpose(self, S)(X)[0] if adjoint else self(X))

        if on_numpy():
            X = self._solve(S, discount, adjoint)
            return (X + X.T) / 2
        fixed, factor = stop_gradient((self, discount))
        S = common_type((S, fixed, factor))(S)
        X = lax.custom_linear_solve(
            equation,
            S,
            solve=lambda _, right: fixed._solve(right, factor, adjoint),
            transpose_solve=lambda _, right: fixed._solve(right, factor, not adjoint),
        )
        return (X + X.T) / 2

    def _noise(self, X: Square, adjoint: bool) -> Square:
        return sum((term.quickly(X, adjoint) for term in self.terms.values()), xp.zeros_like(X))

    def _solve(self, S: Square, discount: Array | float, adjoint: bool, **options: Any) -> Square:
        nominal = discount**0.5 * (self.nominal.T if adjoint else self.nominal)
        return stein.solve(nominal, lambda X: discount * self._noise(X, adjoint), S, **options)

    def _as_narrow_loop(self) -> NarrowLoop | None:
        terms = list(self.terms.values())
        return NarrowLoop.of(self.nominal, terms[0].after, [(term.noise, term.before) for term in terms])

    def rough_radius(self, margin: Array | float = 1.0) -> Float[Array, ""]:
        """Give the radius, or for a clearly stable map an upper bound."""
        return self.radius(_CLEARLY_STABLE)

    def radius(self, enough: float = 0.0) -> Float[Array, ""]:
        """The spectral radius, with no derivative, or else an upper bound on it that is below `enough`.

        Y = Σ (M / shift)ᵏ I is positive definite just if the shift is above the radius, and 1 / ‖Y‖ falls to zero
        there. The secant method follows that from above, and bisection takes over where it overshoots.
        """
        if on_numpy() and self.terms and (narrow_loop := self._as_narrow_loop()) is not None:
            return xp.asarray(narrow_loop.radius(enough), self.nominal.dtype)
        fixed = stop_gradient(self)
        if not fixed.terms:
            return spectral_radius(fixed.nominal) ** 2
        identity = xp.eye(len(fixed.nominal), dtype=fixed.nominal.dtype)
        tolerance = fixed.nearest_shift / 2

        def narrow(last: _Bracket) -> _Bracket:
            shift = last.guess + (last.upper - last.guess) / 32
            Y = fixed._solve(identity, 1 / shift, adjoint=False, like=last.Y, roughly=True)
            values = xp.linalg.eigvalsh(Y)
            gap = shift / values[-1]
            upper = shift - gap
            secant = shift - gap * safe_divide(last.shift - shift, last.gap - gap)
            guess = xp.where(secant > last.lower, xp.minimum(secant, upper), last.lower + (upper - last.lower) / 8)
            above = _Bracket(last.lower, upper, guess, shift, gap, Y, last.steps + 1)
            below = last._replace(lower=shift, guess=(shift + last.upper) / 2, steps=last.steps + 1)
            return select(values[0] > 0.5 - eps(identity) ** 0.5 * values[-1], above, below)

        def too_wide(last: _Bracket) -> Array:
            wide = last.upper - last.guess > tolerance * last.upper
            return wide & (last.upper >= enough) & (last.steps < _MOST_SHIFTS)

        # The noise can only add to the nominal radius, and no map of this kind has more than the norm of M(I).
        lower = rough_radius(fixed.nominal, lambda _: tolerance / 8) ** 2
        upper = xp.linalg.eigvalsh(sandwiched(fixed.nominal, identity) + fixed._noise(identity, adjoint=False))[-1]
        start = _Bracket(lower, upper, (lower + upper) / 2, 2 * upper, upper, identity, xp.int32(0))
        last = repeat_while(too_wide, narrow, start)
        return xp.where(last.upper < enough, last.upper, xp.where(last.steps < _MOST_SHIFTS, last.guess, xp.nan))
