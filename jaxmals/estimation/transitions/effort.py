"""Which weights, and how many passes with them, a fit of this size can afford."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmals._core.checks import check_count
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.sparse_noise import SparseNoise
from jaxmals.estimation.unknowns import Unknowns

# A refinement diagonalises a matrix with a row for each unknown of the larger regression.
_MOST_UNKNOWNS_BY_DEFAULT = 1000
_MOST_UNKNOWNS = 6000
# These give the standard errors to a few per cent.
_LEAST_SELECTED, _SELECTED_PER_UNKNOWN = 2**15, 200
# Weights for each state need a Gram matrix for each state, in both regressions.
_MOST_GRAM_ENTRIES, _MOST_STATES_REACHED = 2**24, 4


class Effort(NamedTuple):
    """The most refinements, and how many transitions are `selected` for their curvature; zero means all."""

    refinements: int
    selected: int = 0


def choose_effort(asked: int | None, n: int, m: int, unknowns: Unknowns, transitions: int) -> Effort:
    d, r = n + m + unknowns.additive, unknowns.n_directions
    free = half_size(n) * sum(map(half_size, unknowns.columns(n, m)))
    size = max(n * d, free, r)
    if asked is not None:
        if check_count("refinements", asked, 0) and size > _MOST_UNKNOWNS:
            raise ValueError(
                f"refinements={asked} needs a system of {size:,} unknowns, and at most {_MOST_UNKNOWNS:,} are "
                "supported: use refinements=0, or give directions"
            )
        return Effort(int(asked))
    if size > _MOST_UNKNOWNS_BY_DEFAULT:
        return Effort(0)
    # Multiplications for one transition in one pass; those outside matrix products count several times.
    cost = free**2 + half_size(n) * half_size(d) + 8 * (r * r * n + n**3)
    refinements = int(np.clip(1e11 // (cost * transitions), 1 if cost < 2e5 else 0, 20))
    enough = max(_LEAST_SELECTED, _SELECTED_PER_UNKNOWN * size)
    worth_selecting = refinements > 0 and transitions >= 8 * enough and cost * transitions >= 1e10
    return Effort(refinements, enough if worth_selecting else 0)


def sparse_pattern(unknowns: Unknowns, n: int, m: int) -> SparseNoise | None:
    """The pattern of the directions, if weights for each state are affordable with it."""
    if unknowns.rank_one is None or n * (n + m) ** 2 > _MOST_GRAM_ENTRIES:
        return None
    reached = np.vstack(jax.device_get([form.left for form in unknowns.rank_one])) != 0
    if reached.sum(1).max(initial=0) > _MOST_STATES_REACHED:
        return None
    sparse = SparseNoise.of(reached, unknowns.additive, correlated=True)
    affordable = n * sparse.variances.factor.shape[1] ** 2 <= _MOST_GRAM_ENTRIES
    return sparse if affordable and sparse.variances.n_unknowns <= _MOST_UNKNOWNS else None
