"""Every path through the simulator draws from the distribution that the model states."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmals as jm
from tests.support import ADDITIVE, assert_close, directional_system, experiment, full_system

SYSTEMS = {
    "covariance": lambda rng: full_system(rng, 2, 1, **ADDITIVE),
    "singular": lambda rng: full_system(rng, 3, 2, rank=1),
    "large covariance": lambda rng: full_system(rng, 5, 1),
    "dense": lambda rng: directional_system(rng, 2, 3, **ADDITIVE),
    "rank one": lambda rng: directional_system(rng, 3, 2, rank_one=True),
}


@pytest.mark.parametrize(
    ("name", "noise"),
    [(name, "gaussian") for name in SYSTEMS]
    + [("covariance", "uniform"), ("dense", "bernoulli"), ("dense", jax.random.rademacher)],
)
def test_sampled_moments_match_the_exact_ones(key, rng, name, noise):
    system, count = SYSTEMS[name](rng), 40_000
    rollouts, design = experiment(key, system, 5, count, noise=noise)
    exact, x, u = jm.exact_moments(system, design), np.asarray(rollouts.states), np.asarray(rollouts.inputs)
    products = x[..., None] * x[..., None, :], u[..., None] * u[..., None, :], x[:, :-1, :, None] * u[..., None, :]
    for samples, mean in zip(
        (x, *products), (exact.state_mean, exact.state_second, exact.input_second, exact.cross), strict=True
    ):
        assert np.all(np.abs(samples.mean(0) - mean) < 5.5 * samples.std(0) / count**0.5)


def test_the_n_normals_step_has_the_distribution_of_random_matrices(key, rng):
    system, count = jm.examples.two_state(), 40_000
    rollouts, design = experiment(key, system, 5, count)
    x = rng.normal(size=(count, 2, 1))
    for mean, factor in zip(np.asarray(design.mean), np.asarray(design.factor), strict=True):
        A = system.A + rng.multivariate_normal(np.zeros(4), system.noise_A.covariance, count).reshape(count, 2, 2).mT
        B = system.B + rng.multivariate_normal(np.zeros(2), system.noise_B.covariance, count)[..., None]
        x = np.asarray(A @ x + B * (mean + factor * rng.normal(size=(count, 1, 1))))
    for probe in ([1, 0], [0, 1], [1, -2]):
        assert stats.ks_2samp(np.asarray(rollouts.states)[:, -1] @ probe, x[..., 0] @ probe).pvalue > 1e-5


def test_packet_loss_and_uniform_noise_have_their_shapes(key):
    loss, design = 0.3, jm.InputDesign(np.ones((300, 1)))
    channel = jm.System([[0]], [[1 - loss]], None, jm.DirectionalNoise([[[1]]], [loss * (1 - loss)]))
    arrived = np.asarray(jm.simulate(key, channel, design, 50, noise=jm.Bernoulli(loss)).states)[:, 1:]
    assert np.abs(arrived - arrived.round()).max() < 1e-12
    assert stats.binomtest(int(np.sum(arrived < 0.5)), arrived.size, loss).pvalue > 1e-5
    gains = np.asarray(jm.simulate(key, channel, design, 50, noise="uniform").states)[:, 1:].ravel()
    half = (3 * loss * (1 - loss)) ** 0.5
    assert stats.kstest(gains, "uniform", (1 - loss - half, 2 * half)).pvalue > 1e-5


def test_initial_states_and_feedback(key, rng):
    A, B, K, x0 = rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), rng.normal(size=(1, 2)), rng.normal(size=(3, 2))
    system, design = jm.System(A, B), jm.InputDesign(np.ones((1, 1)))
    rollouts = jm.simulate(key, system, design, 3, initial_state=x0, gain=K)
    assert_close(rollouts.inputs[:, 0], 1 - x0 @ K.T)
    assert_close(rollouts.states[:, 1], x0 @ (A - B @ K).T + B.T)
    assert_close(jm.simulate(key, system, design, 3, initial_state=[1, 2]).states[:, 0], [[1.0, 2.0]] * 3)
    drawn = jm.simulate(key, system, design, 2000, initial_state=jax.random.exponential).states[:, 0]
    assert stats.kstest(np.ravel(drawn), "expon").pvalue > 1e-5


def test_overflow_warns_and_is_never_mistaken_for_missing(key):
    system = jm.examples.two_state().replace(A=[[1e30, -1e30], [1e30, 1e30]])
    with pytest.warns(jm.ResultWarning, match="overflowed"):
        rollouts, _ = experiment(key, system, 20, 4)
    assert not np.isnan(rollouts.states).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_rollouts": 1e4}, "n_rollouts must be an integer"),
        ({"n_rollouts": 2**32}, "separate keys"),
        ({"noise": "laplace"}, "noise must be"),
        ({"noise": lambda key, shape: 0.0}, "the result of noise"),
        ({"initial_state": [1, 2, 3]}, "initial_state has shape"),
        ({"gain": [[1], [2]]}, "gain has shape"),
        ({"design": jm.InputDesign(np.ones((1, 12)))}, r"design\.mean has shape \(1, 12\)"),
        ({"system": jax.tree.map(lambda leaf: -np.asarray(leaf), jm.examples.two_state())}, "positive semidefinite"),
    ],
)
def test_bad_arguments(key, options, message):
    defaults = {"system": jm.examples.two_state(), "design": jm.InputDesign(np.ones((12, 1))), "n_rollouts": 5}
    with pytest.raises(ValueError, match=message):
        jm.simulate(key, **defaults | options)
