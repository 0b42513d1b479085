"""Which weights a fit of this size can afford."""

import jax
import numpy as np

from jaxmals._core.checks import check_count
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.core.quadratic_terms import MOST_CHANNELS
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.transitions.full_weights import FullWeights
from jaxmals.estimation.transitions.scalar_weights import ScalarWeights
from jaxmals.estimation.transitions.sparse_noise import SparseNoise
from jaxmals.estimation.transitions.state_weights import StateWeights

Weights = ScalarWeights | StateWeights | FullWeights

# A refinement diagonalises a matrix with a row for each unknown of the larger regression.
_MOST_UNKNOWNS_BY_DEFAULT, MOST_UNKNOWNS = 1000, 6000
# Sound data settle in under ten refinements. By default they get twice that, or some seconds' worth of multiplications.
_MOST_REFINEMENTS, _AFFORDABLE_WORK = 20, 1e11
# The first refinement gains most, so any amount of data get it unless one transition costs more than this.
_DEAR_TRANSITION = 2e5
# These give the standard errors to a few per cent.
_LEAST_SELECTED, _SELECTED_PER_UNKNOWN = 2**15, 200
# Selecting takes a pass of its own. It pays if it leaves out most of the data, and a pass takes this much work.
_SELECTING_RATIO, _WORTH_SELECTING = 8, 1e10
# Weights for each state need a Gram matrix for each state, in both regressions.
_MOST_GRAM_ENTRIES, _MOST_STATES_REACHED = 2**24, 4


def choose_weights(asked: int | None, n: int, m: int, unknowns: Unknowns, transitions: int) -> Weights:
    size = max(n * (n + m + unknowns.additive), _free_noise_size(unknowns, n, m), unknowns.n_directions)
    if asked is not None:
        if check_count("refinements", asked, 0) and size > MOST_UNKNOWNS:
            raise ValueError(
                f"refinements={asked} needs a system of {size:,} unknowns, and at most {MOST_UNKNOWNS:,} are "
                "supported: use refinements=0, or give directions"
            )
        return FullWeights(int(asked)) if asked else ScalarWeights()
    cost = transition_cost(unknowns, n, m)
    refinements = int(np.clip(_AFFORDABLE_WORK // (cost * transitions), cost < _DEAR_TRANSITION, _MOST_REFINEMENTS))
    if size > _MOST_UNKNOWNS_BY_DEFAULT or refinements == 0:
        pattern = _sparse_pattern(unknowns, n, m)
        return ScalarWeights() if pattern is None else StateWeights(pattern)
    enough = max(_LEAST_SELECTED, _SELECTED_PER_UNKNOWN * size)
    worth_selecting = transitions >= _SELECTING_RATIO * enough and cost * transitions >= _WORTH_SELECTING
    return FullWeights(refinements, enough if worth_selecting else 0)


def can_be_joint(asked: int | None, n: int, m: int, additive: bool) -> bool:
    """Tell whether one full covariance for A and B is affordable, with the refinements that are asked for."""
    size = _free_noise_size(Unknowns(None, {}, bool(additive), correlated=True), n, m)
    return n + m <= MOST_CHANNELS and not (asked and size > MOST_UNKNOWNS)


def _free_noise_size(unknowns: Unknowns, n: int, m: int) -> int:
    return half_size(n) * sum(map(half_size, unknowns.columns(n, m)))


def transition_cost(unknowns: Unknowns, n: int, m: int) -> int:
    """The multiplications for one transition in a refinement. Those outside matrix products count eight times."""
    in_products = _free_noise_size(unknowns, n, m) ** 2 + half_size(n) * half_size(n + m + unknowns.additive)
    return in_products + 8 * (unknowns.n_directions**2 * n + n**3)


def _sparse_pattern(unknowns: Unknowns, n: int, m: int) -> SparseNoise | None:
    """The pattern of the directions, if weights for each state are affordable with it."""
    if unknowns.rank_one is None or n * (n + m) ** 2 > _MOST_GRAM_ENTRIES:
        return None
    reached = np.vstack(jax.device_get([form.left for form in unknowns.rank_one.values()])) != 0
    if reached.sum(1).max(initial=0) > _MOST_STATES_REACHED:
        return None
    sparse = SparseNoise.of(reached, unknowns.additive, correlated=True)
    affordable = n * sparse.variances.factor.shape[1] ** 2 <= _MOST_GRAM_ENTRIES
    return sparse if affordable and sparse.variances.n_unknowns <= MOST_UNKNOWNS else None
