"""The search for the graph: stepwise selection in turn with weights from the noise on the graph so far."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmals._core import progress
from jaxmals.estimation.core.subsamples import evenly_spaced
from jaxmals.estimation.network import stepwise
from jaxmals.estimation.network.data import NetworkData, NoiseTerms
from jaxmals.estimation.network.stepwise import Entries, Groups, PerState, StepwiseRows
from jaxmals.estimation.transitions.sparse_noise import variance_floor

# The graph seldom changes after the third pass. The limit ends a cycle between two graphs.
_MOST_PASSES = 6
# Weights need only be roughly right.
_SAMPLES_FOR_WEIGHTS, _STEPS_FOR_WEIGHTS = 4096, 12
# While the variances are fitted, the full floor would stand in for the small ones.
_LOWER_FLOOR = 0.1


class ChosenGraph(NamedTuple):
    """`variances` are those of each state at each transition, over the squares of its `deviations`."""

    rows: StepwiseRows
    deviations: Float[np.ndarray, " n"]
    variances: PerState
    own_noise: Bool[np.ndarray, " n"]


def find_graph(data: NetworkData, n_edges: int | None) -> ChosenGraph:
    groups, diagonal = Groups.of(data), np.eye(data.n, len(data.scale), dtype=bool)
    rows = StepwiseRows(data, diagonal, np.ones_like(data.targets), np.ones(diagonal.shape))
    # In a directed graph any entry may be noisy. An undirected one has all its noise on the edges.
    own_noise = np.full(data.n, not data.symmetric)
    for done in range(_MOST_PASSES):
        progress.report("Searching for the graph, pass %d", done + 1)
        before = rows.support.copy()
        _select(rows, groups, n_edges if done else None)
        deviations, squares = _residual_squares(rows)
        variances = _variances(data, NoiseTerms.of(data, rows.support, own_noise), deviations, squares)
        if done == _MOST_PASSES - 1 or (done and np.array_equal(before, rows.support)):
            break
        rows = StepwiseRows(data, rows.support, 1 / variances, _spread(data, squares, variances))

    if own_noise.any():
        simpler = _variances(data, NoiseTerms.of(data, rows.support, ~own_noise), deviations, squares)
        gains = np.sum(np.log(simpler / variances) + squares / simpler - squares / variances, axis=1)
        own_noise = gains > np.log(data.n_transitions)
    return ChosenGraph(rows, deviations, variances, own_noise)


def _select(rows: StepwiseRows, groups: Groups, n_edges: int | None) -> None:
    stepwise.select(rows, list(groups) if n_edges is None else [groups.inputs])
    if n_edges is not None:
        stepwise.select_count(rows, groups.edges, n_edges)


def _residual_squares(rows: StepwiseRows) -> tuple[Float[np.ndarray, " n"], PerState]:
    """Each state's typical residual, and the squared residuals in that unit."""
    data = rows.data
    squares = rows.residuals() ** 2
    # A state without noise must not outweigh its neighbours by more than the digits of a joint solution can hold.
    typical = np.maximum(squares.mean(1), data.rounding**2 + data.eps * np.mean(data.targets**2, axis=1))
    typical[typical == 0] = 1
    return np.sqrt(typical), squares / typical[:, None]


def _variances(data: NetworkData, terms: NoiseTerms, deviations: np.ndarray, squares: PerState) -> PerState:
    """By multiplicative steps on the likelihood. Unlike a regression's, they are positive however few the data."""
    sizes, constant = (terms.on_regressors(data) @ data.regressors) ** 2, data.regressors[-1] ** 2
    reach, floor = (terms.left / deviations).T ** 2, variance_floor(data.n_transitions)
    some = evenly_spaced(data.n_transitions, _SAMPLES_FOR_WEIGHTS)
    sample, tiny = np.ascontiguousarray(sizes[:, some]), np.finfo(float).tiny ** 0.5

    # Every term starts with a like share of the variance.
    shares = 1 / (1 + np.count_nonzero(reach, axis=1))
    values = shares.mean() / (reach.max(0, initial=0) * sample.mean(1) + tiny)
    additive = shares * data.additive
    for _ in range(_STEPS_FOR_WEIGHTS):
        inverse = 1 / ((reach * values) @ sample + np.outer(additive, constant[some]) + _LOWER_FLOOR * floor)
        seen = squares[:, some] * inverse**2
        values *= np.sum(reach * (seen @ sample.T), 0) / (np.sum(reach * (inverse @ sample.T), 0) + tiny)
        additive *= seen @ constant[some] / (inverse @ constant[some])
    return (reach * values) @ sizes + np.outer(additive, constant) + floor


def _spread(data: NetworkData, squares: PerState, variances: PerState) -> Entries:
    """The sandwich variance of each entry over the plain one, so that noise which the model lacks makes no edge."""
    regressors, weights = (data.regressors[:-1] ** 2).T, 1 / variances
    surprises = squares * weights
    plain = (weights @ regressors) * surprises.mean(1, keepdims=True)
    return np.maximum((surprises * weights) @ regressors / np.where(plain > 0, plain, 1), 1)
