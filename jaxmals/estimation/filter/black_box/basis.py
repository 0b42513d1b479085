"""Taking changes of a hidden state's basis out of the changes that chance makes to a model.

The data say nothing of the basis, so an influence may hold any amount of such a change. That alters no error bar. But a
draw adds the influences to the entries, and a large change of basis is only harmless to first order.
"""

from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.descent import Vector, damped_solve, least_damping
from jaxmals._core.linalg import matmul
from jaxmals.estimation.filter.black_box.state_space import Fields, StateSpace


def in_steady_basis(unknowns: StateSpace, vector: Vector, changes: Float[Array, "stretch j"]) -> Array:
    """Give each change of the unfactored vector the basis in which it moves A, B and C least."""
    n, fields = unknowns.n, unknowns.unpack(vector, factored=False)

    def flattened(changed: Fields) -> Array:
        return xp.hstack([collapse(changed[name], 1) for name in "ABC"])

    per_entry = flattened(_change_of_matrices(fields, xp.eye(n * n, dtype=vector.dtype).reshape(-1, n, n)))
    gram, overlaps = matmul(per_entry, per_entry.T), matmul(per_entry, flattened(unknowns.unpack(changes, False)).T)
    T = damped_solve(gram, overlaps, xp.ones(n * n, bool), least_damping(gram)).T.reshape(-1, n, n)
    of_basis = _change_of_matrices(fields, T) | _change_of_the_rest(unknowns, fields, T)
    return changes - unknowns.pack(of_basis, factored=False)


def _change_of_matrices(fields: Fields, T: Float[Array, "stack n n"]) -> Fields:
    """Give the change of A, B and C as the state x becomes x + Tx, to first order."""
    A, B, C = (fields[name] for name in "ABC")
    return {"A": matmul(T, A) - matmul(A, T), "B": matmul(T, B), "C": -matmul(C, T)}


def _change_of_the_rest(unknowns: StateSpace, fields: Fields, T: Float[Array, "stack n n"]) -> Fields:
    """Give the same change of the offset, the first state, the origin and the noises."""
    changes = {name: matmul(T, fields[name]) for name in fields.keys() & {"offset", "initial_mean", "origin"}}
    for name in fields.keys() & {"additive", "initial_spread"}:
        moved = matmul(T, algebra.unhalf_vec(fields[name]))
        changes[name] = algebra.half_vec(moved + moved.mT)
    on_channels = xp.pad(T, [(0, 0), (0, unknowns.m), (0, unknowns.m)])
    for name, side in unknowns.noises.items():
        noise, own = fields[name], side.of(unknowns.n)
        before = on_channels[:, own, own]
        if noise.ndim == 3:
            changes[name] = matmul(T[:, None], noise) - matmul(noise, before[:, None])
        else:
            changes[name] = matmul(_on_moments(T), noise) - matmul(noise, _on_moments(before))
    return changes


def _on_moments(T: Float[Array, "stack d d"]) -> Float[Array, "stack half_d half_d"]:
    """Give the map X ↦ TX + XTᵀ on half-vectorisations. It is the odd part of a quadratic one."""
    identity = xp.eye(T.shape[-1], dtype=T.dtype)
    return (algebra.reduced_kron(identity + T) - algebra.reduced_kron(identity - T)) / 2
