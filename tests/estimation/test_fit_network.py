import jax
import numpy as np
import pytest

import jaxmals as jm
from benchmarks.networks import f1_score, white_rollouts
from tests.support import assert_close, assert_within_errors, heading, quietly, words

pytestmark = [pytest.mark.xdist_group("network"), pytest.mark.compiles_long]
N = 8


def rolled_out(rng, A, B, noise=0.3, steps=100, count=30, offset=0.0, inputs=None):
    """In plain NumPy, with additive noise."""
    u = rng.normal(size=(count, steps, B.shape[1])) if inputs is None else inputs
    x = np.zeros((count, steps + 1, len(A))) + rng.normal(size=(count, 1, len(A)))
    for t in range(steps):
        x[:, t + 1] = x[:, t] @ A.T + u[:, t] @ B.T + offset + noise * rng.normal(size=(count, len(A)))
    return jm.Rollouts(x, u)


def ring(weight=0.2):
    shift = np.roll(np.eye(N), 1, axis=0)
    return 0.5 * np.eye(N) + weight * (shift + shift.T)


def assert_graph(estimate, A):
    """Schwarz's price lets a false edge through about once in a hundred of these fits, and then only just."""
    false = (np.asarray(estimate.A) != 0) & (A == 0)
    assert np.all(np.asarray(estimate.A)[A != 0])
    assert np.all(np.asarray(estimate.diagnostics.graph.evidence)[false] < np.log(100))
    assert false.sum() <= 4


def test_a_diffusion_network_with_its_noise(key, tmp_path):
    system = jm.examples.network(N)
    edges, names = np.argwhere(np.triu(system.A, 1)), tuple("abcdefgh")
    rollouts = white_rollouts(key, system, 20_000).replace(state_names=names)
    estimate = jm.fit_network(rollouts, n_edges=len(edges), known_B=system.B)
    assert estimate.ok
    assert estimate.edges.tolist() == edges.tolist()
    assert np.array_equal(estimate.A, estimate.A.T)
    assert np.array_equal(estimate.B, system.B)
    assert_close(estimate.directions.A, system.directions.A)
    assert_within_errors(estimate, system, ("A", "B", "offset", "additive_covariance", "reduced_A", "reduced_B"))
    assert np.all(estimate.stderr.variances_A < system.noise_A.variances / 4)
    for text in (f"{names[edges[0, 0]]} -- {names[edges[0, 1]]}", "error bars assume it", "could have been missed"):
        assert text in words(estimate.summary())
    assert "Caution" not in estimate.summary()

    jm.save(tmp_path / "model", estimate)
    assert jm.load(tmp_path / "model").summary() == estimate.summary()
    draws = np.asarray(estimate.sample(key, 400).A)
    assert np.array_equal(draws.any(0), system.A != 0)
    np.testing.assert_allclose(draws.std(0), estimate.stderr.A, rtol=0.35)
    axes = jm.plots.network(estimate, system)
    assert [len(side.lines) for side in axes.child_axes] == [len(edges)] * 2


@pytest.mark.slow
def test_a_directed_graph_in_odd_units_is_least_squares_on_its_edges(rng):
    A, B, units = 0.5 * np.eye(N) + 0.3 * np.roll(np.eye(N), 1, axis=0), np.eye(N, 2), np.logspace(-4, 4, N)
    plain = rolled_out(rng, A, B, offset=5.0)
    states = np.array(plain.states)
    states[0, 3, 1] = np.nan
    estimate = jm.fit_network(jm.Rollouts(states * units, plain.inputs), symmetric=False)
    assert_graph(estimate, A)
    assert estimate.diagnostics.n_dropped == 2
    assert [1, 0] in estimate.edges.tolist()

    z, following = np.dstack([states[:, :-1], plain.inputs, np.ones((30, 100))])[1:], states[1:, 1:]
    found = np.c_[estimate.A * units, estimate.B, estimate.offset] / units[:, None]
    errors = np.c_[estimate.stderr.A * units, estimate.stderr.B, estimate.stderr.offset] / units[:, None]
    for row, used in enumerate(found != 0):
        regressors = np.vstack(z)[:, used]
        expected = 0.3 * np.sqrt(np.diag(np.linalg.inv(regressors.T @ regressors)))
        solution = np.linalg.lstsq(regressors, following[..., row].ravel())[0]
        assert np.all(np.abs(found[row, used] - solution) < 2 * expected)
        np.testing.assert_allclose(errors[row, used], expected, rtol=0.25)
    assert "not symmetric" in heading(jm.fit_network(plain))


@pytest.mark.slow
def test_fewer_transitions_than_nodes_and_inputs(key):
    system = jm.examples.network(64)
    estimate = quietly(jm.fit_network, white_rollouts(key, system, 100))
    assert f1_score(np.asarray(estimate.A), np.asarray(system.A)) > 0.55
    assert " ? " in estimate.summary()


@pytest.mark.slow
def test_no_edges_no_inputs_and_no_noise(rng, precision):
    assert_graph(jm.fit_network(rolled_out(rng, 0.8 * np.eye(N), np.zeros((N, 0)))), 0.8 * np.eye(N))
    exact = jm.fit_network(rolled_out(rng, ring(), np.eye(N), noise=0.0))
    assert exact.A.dtype == precision
    assert np.array_equal(exact.A != 0, ring() != 0)
    assert_close(exact.A, ring(), 1e3 * np.finfo(precision).eps)


def test_one_node_without_noise_does_not_spoil_the_others(rng, precision):
    estimate = jm.fit_network(rolled_out(rng, ring(), np.eye(N), noise=0.3 * (np.arange(N) != 2)))
    assert_graph(estimate, ring())
    errors = np.abs(np.c_[estimate.A - ring(), estimate.B - np.eye(N)])
    assert np.all(errors <= 5 * np.c_[estimate.stderr.A, estimate.stderr.B] + 1e3 * np.finfo(precision).eps)


@pytest.mark.slow
def test_what_the_data_cannot_show_is_said(rng):
    assert "more edges than this graph has" in heading(jm.fit_network(rolled_out(rng, ring(), np.eye(N)), n_edges=5))
    twins = np.repeat(rng.normal(size=(30, 100, 1)), 2, axis=2)
    with pytest.warns(jm.ResultWarning, match="dependent channels"):
        jm.fit_network(rolled_out(rng, ring(), np.eye(N, 2), inputs=twins))
    clean = rolled_out(rng, ring(), np.eye(N))
    assert "contradict the known entry" in heading(quietly(jm.fit_network, clean, known_B=1.1 * np.eye(N)))
    assert "is correlated" in heading(jm.fit_network(rolled_out(rng, ring(), np.ones((N, 1))).replace(inputs=None)))
    feedback = -clean.states[:, :-1] @ rng.normal(size=(N, N))
    with pytest.warns(jm.ResultWarning, match="under feedback add excitation"):
        jm.fit_network(clean.replace(inputs=feedback))
    blurred = clean.replace(states=clean.states + rng.normal(size=(30, 101, N)))
    assert "Problem: The residuals are not white" in heading(quietly(jm.fit_network, blurred))


def test_bad_arguments(rng):
    rollouts = rolled_out(rng, ring(), np.eye(N), steps=5, count=2)
    for call, message in (
        (lambda: jm.fit_network(rollouts), "has 10 transitions"),
        (lambda: jm.fit_network(rollouts, n_edges=29), "at most 28 edges"),
        (lambda: jm.fit_network(rollouts, known_B=np.eye(3)), "known_B has shape"),
        (lambda: jax.jit(jm.fit_network)(rollouts), "outside jit"),
        (lambda: jm.plots.network(jm.examples.network(), jm.examples.two_state()), "truth has 2 nodes"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_the_residuals_of_all_rollouts_are_tested(rng):
    """Over 2²¹ values come before the rollouts whose sensors are noisy."""
    clean = rolled_out(rng, ring(), np.eye(N), count=1500)
    states = np.array(clean.states)
    states[1400:] += rng.normal(size=states[1400:].shape)
    assert "Problem: The residuals are not white" in heading(quietly(jm.fit_network, clean.replace(states=states)))


@pytest.mark.parametrize("shared", [0, 3])
def test_a_cycle_that_the_readings_share_is_named(rng, shared):
    A, x = 0.6 * np.eye(8) + 0.3 * np.eye(8, k=-1), np.zeros((1000, 8))
    for t in range(999):
        x[t + 1] = A @ x[t] + rng.normal(size=8)
    cycle = shared * np.sin(2 * np.pi * np.arange(1000)[:, None] / 200 + rng.uniform(0, 1, 8))
    estimate = jm.fit_network(jm.Rollouts(x + cycle), symmetric=False)
    assert ("share a trend or a cycle" in heading(estimate)) == bool(shared)
