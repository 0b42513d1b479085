import jax
import numpy as np
import pytest

import jaxmals as jm
from tests.support import assert_close, assert_within_errors, experiment, quietly

pytestmark = pytest.mark.xdist_group("known")
FREE = np.nan


def test_known_entries_stay_and_the_rest_gains(key):
    system = jm.examples.two_state()
    rollouts, _ = experiment(key, system, 12, 250)
    known_A, known_B = [[FREE, 0.3], [FREE, FREE]], [[FREE], [-0.8]]
    estimate = jm.fit(rollouts, known_A=known_A, known_B=known_B)
    assert (estimate.A[0, 1], estimate.B[1, 0], estimate.stderr.A[0, 1], estimate.stderr.B[1, 0]) == (0.3, -0.8, 0, 0)
    assert not estimate._deviations.A[:, 0, 1].any()
    assert_within_errors(estimate, system)
    assert "Caution" not in estimate.summary()

    nothing = jm.fit(rollouts, known_A=np.full((2, 2), FREE))
    assert estimate.stderr.A[0, 0] < nothing.stderr.A[0, 0]
    # At the free optimum, holding an entry changes nothing.
    again = jm.fit(rollouts, known_A=[[FREE, nothing.A[0, 1]], [FREE, FREE]])
    assert np.all(np.abs(again.A - nothing.A) < 0.2 * nothing.stderr.A)
    with pytest.warns(jm.ResultWarning, match="contradict the known entry x1 <- x2 of A"):
        jm.fit(rollouts, known_A=[[FREE, 0.5], [FREE, FREE]])


def test_an_integrator_and_pure_feedback(key):
    A, B = np.array([[1, 0.1], [-0.3, 0.6]]), np.array([[0.0], [1.0]])
    system, rest = jm.System(A, B, additive_covariance=np.diag([0, 0.2])), jm.InputDesign(np.zeros((12, 1)))
    rollouts = jm.simulate(key, system, rest, 250, gain=[[0.5, 0.4]])
    estimate = quietly(jm.fit, rollouts, known_A=[[1, FREE], [FREE, FREE]], known_B=B)
    assert not estimate.diagnostics.dynamics.dependent.any()
    assert np.isfinite(estimate.stderr.A).all()
    assert_close(estimate.A[0], A[0], 1e-10)
    assert np.all(np.abs(estimate.A - A)[1] < 5 * estimate.stderr.A[1])


@pytest.mark.slow
@pytest.mark.compiles_long
def test_a_row_is_least_squares_on_its_free_entries_and_has_derivatives(rng):
    """States of one size make the scalar weights equal."""
    states = rng.choice([-1.0, 1.0], size=(1, 400, 2))
    x, following = states[0, :-1], states[0, 1:]

    def free_entry(value):
        known = jax.numpy.array([[FREE, value], [FREE, FREE]])
        return quietly(jm.fit, jm.Rollouts(states), known_A=known, refinements=0, additive=False).A[0, 0]

    value, slope = jax.jvp(free_entry, (0.4,), (1.0,))
    assert_close(value, np.mean(x[:, 0] * (following[:, 0] - 0.4 * x[:, 1])))
    assert_close(slope, -np.mean(x[:, 0] * x[:, 1]))


@pytest.mark.slow
@pytest.mark.compiles_long
@pytest.mark.parametrize("known", [False, True])
def test_large_fits_weigh_each_state_by_its_variance(key, known):
    system = jm.examples.network(24)
    rollouts, _ = experiment(key, system, 100, 40)
    options = {"known_A": np.where(system.A == 0, 0, FREE), "known_B": system.B} if known else {}
    estimate = jm.fit(rollouts, directions=system.directions, **options)
    assert estimate.ok
    assert estimate.diagnostics.refinements == 2
    truths = {"A": system.A, "variances_A": system.noise_A.variances, "additive_covariance": 0}
    for name, truth in truths.items():
        errors = np.asarray(getattr(estimate.stderr, name))
        scores = np.asarray(getattr(estimate, name) - truth)[errors > 0] / errors[errors > 0]
        assert abs(np.mean(scores**2) - 1) < 0.2 + 5 * (2 / scores.size) ** 0.5, name
        np.testing.assert_allclose(np.linalg.norm(getattr(estimate._deviations, name), axis=0), errors, rtol=0.45)
    if known:
        assert np.array_equal(estimate.A != 0, system.A != 0)
    else:
        plain = jm.fit(rollouts, directions=system.directions, refinements=0)
        assert estimate.stderr.variances_A.mean() < 0.8 * plain.stderr.variances_A.mean()
        assert estimate.stderr.A.mean() < 0.95 * plain.stderr.A.mean()


def test_bad_known_entries(key):
    rollouts, _ = experiment(key, jm.examples.two_state(), 12, 250)
    for options, message in (({"known_A": np.eye(3)}, "known_A has shape"), ({"known_B": [[1], [np.inf]]}, "infinity")):
        with pytest.raises(ValueError, match=message):
            jm.fit(rollouts, **options)
