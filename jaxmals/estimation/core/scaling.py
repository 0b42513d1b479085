"""Changing to units in which every channel is of order one, and back."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import collapse, extremes, stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.devices import ALONE, Across
from jaxmals._core.linalg import nonzero, power_of_two, safe_divide, safe_sqrt
from jaxmals._core.precision import stored_eps
from jaxmals._core.symmetric import reduced_units
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.model.directions import RankOne, directions_by_side, directions_from
from jaxmals.model.sides import Side

# A channel is constant if it spans no more than this many roundings of its level.
_ROUNDINGS = 4


class Extent(NamedTuple):
    """Each channel's lowest and highest value, among those that are used and finite."""

    lowest: Float[Array, " k"]
    highest: Float[Array, " k"]

    @classmethod
    def of(cls, values: Float[Array, "k samples"], used: Bool[Array, "..."], devices: Across = ALONE) -> "Extent":
        values = stop_gradient(values)
        lowest, highest = extremes(values, used & xp.isfinite(values))
        return cls(-devices.max(-lowest), devices.max(highest))

    @property
    def level(self) -> Float[Array, " k"]:
        """The largest size of a value, or zero if there is none."""
        return xp.where(self.highest < self.lowest, 0, xp.maximum(self.highest, -self.lowest))

    def constant(self, centred: bool) -> Bool[Array, " k"]:
        """A model without an offset is not `centred`: only zero is constant to it."""
        if not centred:
            return self.level == 0
        return self.highest - self.lowest <= _ROUNDINGS * stored_eps(self.level) * self.level


class Scaling(NamedTuple):
    """Each channel's mean, and its root mean square about that. A constant channel has its level for a scale."""

    centre: Float[Array, " k"]
    scale: Float[Array, " k"]
    constant: Bool[Array, " k"]

    @classmethod
    def of(cls, values: Float[Array, "k samples"], weights: Array, centred: bool) -> "Scaling":
        """Over the finite values, weighted."""
        used = (weights > 0) & xp.isfinite(values)
        extent = Extent.of(values, used)
        values, weights = xp.where(used, stop_gradient(values), 0), xp.where(used, weights, 0).astype(values.dtype)

        def mean(terms: Array) -> Array:
            return safe_divide(xp.sum(weights * terms, axis=1), weights.sum(1))

        # In this unit no square overflows.
        unit, constant = power_of_two(extent.level), extent.constant(centred)
        values = values / unit[:, None]
        centre = mean(values) * centred
        spread = safe_sqrt(mean((values - centre[:, None]) ** 2))
        return cls(unit * centre, nonzero(xp.where(constant, extent.level, unit * spread)), constant)

    @property
    def origin(self) -> Float[Array, " k"]:
        """What to add to a scaled value to measure it from the channel's true zero."""
        return self.centre / self.scale


class Units(NamedTuple):
    """The units of the states and the inputs, and what follows from them for the unknowns and the entries."""

    states: Float[Array, " n"]
    inputs: Float[Array, " m"]

    def of_side(self, side: Side) -> Float[Array, " cols"]:
        return xp.concatenate(self)[side.of(len(self.states))]

    def of_unknowns(self, unknowns: Unknowns) -> Unknowns:
        """The known entries in these units, and the directions, each with entries of order one."""
        if unknowns.known is not None:
            unknowns = unknowns.replace(known=unknowns.known * (xp.concatenate(self) / self.states[:, None]))
        if unknowns.directions is None:
            return unknowns
        matrices, forms = {}, {}
        for side, given in directions_by_side(unknowns.directions).items():
            size, form = self._direction_sizes(side, given)[:, None], unknowns.forms[side]
            matrices[side] = given * (self.of_side(side) / self.states[:, None]) / size[:, None]
            if form is not None:
                left = form.left / self.states
                peak = power_of_two(xp.abs(left).max(1, keepdims=True))
                form = RankOne(left / peak, form.right * self.of_side(side) * (peak / size))
            forms[side] = form
        return unknowns.replace(directions=directions_from(matrices), forms=forms)

    def of_entries(
        self, unknowns: Unknowns
    ) -> tuple[Float[Array, "n d"], Float[Array, " r+s"], Float[Array, "half_n p"]]:
        """The units of [A B offset], of the variances, and of the reduced matrices beside half_vec(W)."""
        constant = xp.ones(int(unknowns.additive), self.states.dtype)
        nominal = self.states[:, None] / xp.concatenate([*self, constant])
        sizes = [self._direction_sizes(*pair) for pair in directions_by_side(unknowns.directions).items()]
        reduced = [reduced_units(self.states, columns) for columns in (*map(self.of_side, unknowns.sides), constant)]
        return nominal, xp.concatenate([constant[:0], *sizes]) ** -2, xp.hstack(reduced)

    def _direction_sizes(self, side: Side, matrices: Float[Array, "r n cols"]) -> Float[Array, " r"]:
        return power_of_two(xp.abs(matrices * (self.of_side(side) / self.states[:, None])).max((1, 2), initial=0))


def resolution(series: Float[Array, "time k lanes"]) -> Float[Array, " k"]:
    """The least difference between two values of each channel, or zero unless most repeat. NaN is left out."""
    steps = xp.diff(xp.sort(collapse(series.swapaxes(0, 1), 1), axis=1), axis=1)
    least = xp.where(steps > 0, steps, xp.inf).min(1, initial=xp.inf)
    return xp.where(xp.isfinite(least) & ((steps == 0).sum(1) > (steps > 0).sum(1)), least, 0)
