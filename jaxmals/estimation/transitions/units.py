"""Units in which every channel is of order one, so that no fourth power of the data overflows or underflows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals._core.linalg import power_of_two
from jaxmals._core.symmetric import reduced_units
from jaxmals.estimation.unknowns import Unknowns
from jaxmals.model.directions import Directions, RankOne
from jaxmals.model.transitions import TransitionTable


class Units(NamedTuple):
    """Powers of two, so that changing to them and back rounds nothing."""

    states: Float[Array, " n"]
    inputs: Float[Array, " m"]

    @classmethod
    def of(cls, table: TransitionTable, ignored: Bool[Array, "n+m steps"]) -> "Units":
        peaks = jnp.where(jnp.isfinite(table.values) & ~ignored, jnp.abs(table.values), 0).max(1)
        return cls(*jnp.split(power_of_two(table.devices.max(peaks)), [table.n_states]))

    def of_table(self, table: TransitionTable) -> TransitionTable:
        return table.replace(values=table.values / jnp.concatenate(self)[:, None])

    def of_unknowns(self, unknowns: Unknowns) -> Unknowns:
        """The known entries in these units, and the directions, each with entries of order one."""
        if unknowns.known is not None:
            unknowns = unknowns.replace(known=unknowns.known * (jnp.concatenate(self) / self.states[:, None]))
        if unknowns.directions is None:
            return unknowns
        matrices, forms = [], []
        for given, form, columns in zip(
            (unknowns.directions.A, unknowns.directions.B), unknowns.forms, self, strict=True
        ):
            size = self._direction_sizes(given, columns)[:, None]
            matrices.append(given * (columns / self.states[:, None]) / size[:, None])
            if form is not None:
                left = form.left / self.states
                peak = power_of_two(jnp.abs(left).max(1, keepdims=True))
                form = RankOne(left / peak, form.right * columns * (peak / size))
            forms.append(form)
        return unknowns.replace(directions=Directions._unchecked(A=matrices[0], B=matrices[1]), forms=tuple(forms))

    def of_entries(
        self, unknowns: Unknowns
    ) -> tuple[Float[Array, "n d"], Float[Array, " r+s"], Float[Array, "half_n p"]]:
        """The units of [A B offset], of the variances, and of [reduced_A reduced_B half_vec(W)]."""
        constant = jnp.ones(int(unknowns.additive), self.states.dtype)
        nominal = self.states[:, None] / jnp.concatenate([*self, constant])
        if unknowns.directions is None:
            variances, sides = jnp.zeros(0, constant.dtype), [self.states, self.inputs, constant]
        else:
            pairs = zip((unknowns.directions.A, unknowns.directions.B), self, strict=True)
            variances, sides = jnp.concatenate([self._direction_sizes(*pair) for pair in pairs]) ** -2, [constant]
        return nominal, variances, jnp.hstack([reduced_units(self.states, side) for side in sides])

    def _direction_sizes(
        self, matrices: Float[Array, "r n cols"], columns: Float[Array, " cols"]
    ) -> Float[Array, " r"]:
        return power_of_two(jnp.abs(matrices * (columns / self.states[:, None])).max((1, 2), initial=0))
