"""Fits of so many transitions that the curvature comes from a selection of them."""

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals.estimation.core import subsamples
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.transitions import quasi_likelihood
from jaxmals.estimation.transitions.full_weights import FullWeights
from jaxmals.estimation.transitions.weights import choose_weights
from jaxmals.model import shards
from tests.support import assert_close, assert_fields_close, assert_lowers_for_cuda, assert_within_errors, quietly

pytestmark = [pytest.mark.slow, pytest.mark.compiles_long]
FIELDS = ("A", "B", "offset", "variances_A", "variances_B", "additive_covariance")


@pytest.fixture
def selecting(monkeypatch):
    """A small model takes the path of a large one, unless it is given `refinements`."""
    monkeypatch.setattr(
        quasi_likelihood, "choose_weights", lambda asked, *_: FullWeights(asked or 4, 0 if asked else 2**14)
    )


def hard_rollouts(key, horizon):
    """The noise has heavy tails, and the second input acts only in a burst of 30 steps."""
    noises = jm.DirectionalNoise(np.eye(2)[None], [0.05]), jm.DirectionalNoise([[[0, 1], [0, 0]]], [0.3])
    system = jm.System([[0.6, 0.2], [-0.1, 0.7]], [[1, 0.5], [0.3, 1]], *noises, additive_covariance=0.1 * np.eye(2))
    factor = np.tile(np.diag([1.0, 0.0]), (horizon, 1, 1))
    factor[500:530, 1, 1] = 1

    def student(key, shape):
        return jax.random.t(key, 9, shape) * (7 / 9) ** 0.5

    return system, jm.simulate(key, system, jm.InputDesign(np.zeros((horizon, 2)), factor), 4, noise=student)


def test_only_large_default_fits_select():
    network = Unknowns.of(8, 8, jm.examples.network().directions, True, False, np.dtype(float))
    chosen = [
        choose_weights(asked, 8, 8, network, count) for asked, count in ((None, 10**6), (None, 10**5), (2, 10**6))
    ]
    assert [weights.selected for weights in chosen] == [2**15, 0, 0]


def test_a_selection_stands_for_all_and_is_the_same_on_a_mesh(rng):
    rollouts = jm.Rollouts(np.zeros((4, 25_000, 1)), np.zeros((4, 24_999, 1)))
    importance = np.stack([rng.pareto(1, (4, 25_000)), np.zeros((4, 25_000))], axis=2)
    importance[2, 77, 1], importance[:, -1] = 1e-9, 0

    def counts(part):
        """How many transitions each one stands for. The states hold the importance."""
        numbers, roots = subsamples.by_importance(shards.across(part), part.states.reshape(-1, 2)[:-1].T, 4000)
        return jax.numpy.zeros(part.states.size // 2).at[numbers].add(roots**2), None

    rollouts = rollouts.replace(states=importance)
    alone = np.asarray(jax.jit(counts)(rollouts)[0])
    assert alone[2 * 25_000 + 77] == 1
    assert np.count_nonzero(alone) < 2000 + 5 * 2000**0.5
    # Each term is at most 1/2000 of the sum, and its variance at most that times its mean.
    assert alone @ importance[..., 0].ravel() == pytest.approx(importance[..., 0].sum(), rel=5 / 2000**0.5)
    mesh = jax.make_mesh((2,), ("rollouts",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])
    assert_close(jax.jit(lambda data: shards.on_each_shard(mesh, counts, data)[0])(rollouts), alone)


@pytest.mark.usefixtures("selecting", "optimised")
def test_a_selection_changes_neither_estimates_nor_errors_by_much(key):
    system, rollouts = hard_rollouts(key, 70_000)
    selected, whole = (jm.fit(rollouts, directions=system.directions, refinements=k) for k in (None, 6))
    assert selected.ok
    for name in FIELDS:
        errors = getattr(whole.stderr, name)
        assert np.all(np.abs(getattr(selected, name) - getattr(whole, name)) < 0.1 * errors), name
        np.testing.assert_allclose(getattr(selected.stderr, name), errors, rtol=0.1)
    assert_within_errors(selected, system, ("A", "B"))

    assert np.abs(selected.diagnostics.other_inputs.score).max() < 5
    late = rollouts.replace(inputs=np.roll(rollouts.inputs, 1, axis=1))
    assert (
        np.abs(quietly(jm.fit, late, directions=system.directions).diagnostics.other_inputs.correlation[0]).max() > 0.5
    )


@pytest.mark.study
@pytest.mark.usefixtures("selecting")
def test_a_selection_passes_through_a_mesh_and_a_gradient(key):
    system, rollouts = hard_rollouts(key, 40_000)

    def estimate(data, mesh=None):
        return jm.fit(data, directions=system.directions, mesh=mesh)

    shared = jax.device_get(estimate(rollouts, jax.make_mesh((3,), ("rollouts",), devices=jax.devices()[:3])))
    assert_fields_close(shared, estimate(rollouts), 1e-8, FIELDS)
    assert_fields_close(shared.stderr, estimate(rollouts).stderr, 1e-8, FIELDS)

    # Inputs that are recorded c times too large divide their variances by c².
    def variance(scale):
        return estimate(rollouts.replace(inputs=scale * rollouts.inputs)).variances_B[0]

    value, slope = jax.value_and_grad(variance)(1.0)
    assert_close(slope, -2 * value, 0.01)


@pytest.mark.study
@pytest.mark.usefixtures("selecting", "precision")
def test_a_selection_lowers_for_cuda(key):
    system, rollouts = hard_rollouts(key, 40_000)
    assert_lowers_for_cuda(lambda data: jm.fit(data, directions=system.directions).variances_B, rollouts)
