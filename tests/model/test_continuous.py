import jax
import numpy as np
import pytest
import scipy.linalg

import jaxmals as jm
from tests.support import ADDITIVE, assert_close, assert_trees_close, joint_system, scalar_noises


def by_exponentials(system, dt):
    """E[Φ] and Cov(Φᵢₐ, Φⱼᵦ) at [i, j, a, b], for z = (x, u, 1)."""
    (n, m), zeros = system.B.shape, np.zeros(len(system.A))
    size, offset = n + m + 1, zeros if system.offset is None else system.offset
    G = np.pad(np.c_[system.A, system.B, offset], [(0, m + 1), (0, 0)])
    noises = list(np.pad(scalar_noises(system), [(0, 0), (0, m + 1), (0, 1)]))
    if system.additive_covariance is not None:
        columns = np.linalg.cholesky(system.additive_covariance).T
        noises += [np.pad(column[:, None], [(0, m + 1), (n + m, 0)]) for column in columns]
    generator = np.kron(G, np.eye(size)) + np.kron(np.eye(size), G) + sum(np.kron(N, N) for N in noises)
    mean = scipy.linalg.expm(dt * G)
    covariance = scipy.linalg.expm(dt * generator) - np.kron(mean, mean)
    return mean[:n], covariance.reshape((size,) * 4)[:n, :n]


def assert_as_exponentials(found, system, dt):
    (mean, covariance), n = by_exponentials(system, dt), system.n_states
    assert_close(np.c_[found.A, found.B], mean[:, :-1])
    noises = scalar_noises(found)
    np.testing.assert_allclose(np.einsum("ria,rjb->ijab", noises, noises), covariance[..., :-1, :-1], atol=1e-12)
    np.testing.assert_allclose(0 if found.offset is None else found.offset, mean[:, -1], atol=1e-12)
    additive = np.zeros((n, n)) if found.additive_covariance is None else found.additive_covariance
    np.testing.assert_allclose(additive, covariance[..., -1, -1], atol=1e-12)


def test_printed_values_of_a_scalar_plant(precision):
    found = jm.discretize(jm.System([[-1]], [[2]], jm.DirectionalNoise([[[0.5]]], [1])), 0.4)
    figures = [found.A, found.B, found.reduced_A, found.reduced_B, found.reduced_AB / 2]
    np.testing.assert_allclose(np.ravel(figures), [0.670320, 0.659360, 0.047256, 0.013398, 0.021310], atol=1e-6)
    assert found.A.dtype == found.reduced_AB.dtype == precision


@pytest.mark.parametrize("kind", ["joint", "on B", "additive", "none", "no inputs", "singular"])
def test_moments_are_those_of_the_exponentials(rng, kind):
    plant = joint_system(rng, 2, 2, additive_covariance=ADDITIVE["additive_covariance"])
    plant = {
        "joint": plant,
        "on B": jm.System(plant.A, plant.B, noise_B=plant.noise_B, **ADDITIVE),
        "additive": jm.System(plant.A, plant.B, **ADDITIVE),
        "none": jm.System(plant.A, plant.B),
        "no inputs": jm.System(plant.A, None, plant.noise_A),
        "singular": plant.replace(A=[[0, 1], [0, 0]]),
    }[kind]
    assert_as_exponentials(jm.discretize(plant, 0.7), plant, 0.7)


def test_an_offset_beside_noise_on_a_is_refused_and_the_remedy_is_exact():
    """dx = (5 − x) dt + √0.5 x dw has the stationary variance 25 / 3."""
    noise = jm.DirectionalNoise([[[1.0]]], [0.5])
    for discretize in (jm.discretize, jax.jit(jm.discretize)):
        with pytest.raises(ValueError, match="input that is always 1"):
            discretize(jm.System([[-1.0]], None, noise, offset=[5.0]), 1.0)
    moments = jm.exact_moments(
        jm.discretize(jm.System([[-1.0]], [[5.0]], noise), 1.0), jm.InputDesign(np.ones((60, 1)))
    )
    assert_close(moments.state_second[-1, 0, 0] - moments.state_mean[-1, 0] ** 2, 25 / 3)


TOO_SLOW = {
    "an hour's lag": [[-1 / 3600]],
    "beside a fast mode and an integrator": [[-100, 0, 0], [1, -1 / 3600, 0], [0, 1, 0]],
    "two equal lags": [[-1 / 3600, 0], [1 / 3600, -1 / 3600]],
    "the leak of two coupled bodies": [[-1.001, 1], [1, -1]],
    "the damping of a swing": [[0, 1], [-100, -0.001]],
}
WITHOUT_DECAY = {
    "two integrators": [[0, 1], [0, 0]],
    "an undamped swing": [[0, 1], [-0.3, 0]],
    "bodies without a leak": [[-0.3, 0.1, 0.2], [0.1, -0.8, 0.7], [0.2, 0.7, -0.9]],
    "two free masses": [[0, 0, 1, 0], [0, 0, 0, 1], [-0.3, 0.3, 0, 0], [0.7, -0.7, 0, 0]],
}


@pytest.mark.parametrize("kind", TOO_SLOW)
def test_a_step_that_float32_cannot_hold_is_refused(kind):
    A = np.array(TOO_SLOW[kind])
    with pytest.raises(ValueError, match="too short for float32"):
        jm.discretize(jm.System(A.astype(np.float32), None), 1e-3)
    assert_close(jm.discretize(jm.System(A, None), 1e-3).A, scipy.linalg.expm(1e-3 * A))


@pytest.mark.parametrize("kind", WITHOUT_DECAY)
def test_a_mode_without_decay_has_none_to_lose(kind):
    A = np.array(WITHOUT_DECAY[kind], np.float32)
    assert_close(jm.discretize(jm.System(A, None), 1e-3).A, scipy.linalg.expm(1e-3 * A.astype(float)), 1e-7)


def test_under_a_trace_such_a_step_gives_nan(float32):
    @jax.jit
    def static_gain(time):
        sampled = jm.discretize(jm.System([[-1 / time]], [[1 / time]]), 1e-3)
        return sampled.B[0, 0] / (1 - sampled.A[0, 0])

    assert np.isnan(static_gain(3600.0))
    assert_close(static_gain(160.0), 1, 0.005)


def test_a_fine_simulation_has_these_moments(rng):
    plant, steps, count, x0, u = joint_system(rng, 2, 1), 200, 20_000, np.array([1.0, -2.0]), 1.5
    noises, x = scalar_noises(plant), np.tile(x0, (count, 1))
    for _ in range(steps):
        z = np.c_[x, np.full(count, u)]
        shocks = np.einsum("kr,rik->ki", rng.normal(size=(count, len(noises))), noises @ z.T)
        x = x + z @ np.c_[plant.A, plant.B].T * (0.5 / steps) + shocks * (0.5 / steps) ** 0.5
    found, z = jm.discretize(plant, 0.5), np.r_[x0, u]
    images = scalar_noises(found) @ z
    assert np.all(np.abs(x.mean(0) - np.c_[found.A, found.B] @ z) < 5 * x.std(0) / count**0.5 + 1 / steps)
    assert_close(np.cov(x.T), images.T @ images, 5 * (4 / count) ** 0.5)


def test_a_stiff_plant_keeps_its_slow_mode_and_its_faint_noise(precision):
    fast, faint = 1e9, 1e-12
    noise = jm.DirectionalNoise([[[0, 0], [0, 1]]], [faint])
    plant = jm.System([[-fast, 0], [1, -1]], [[fast], [0]], noise, additive_covariance=np.diag([1.0, 0]))
    found, tolerance = jm.discretize(plant, 0.5), 50 * np.finfo(precision).eps
    assert abs(found.A[0, 0]) < tolerance
    np.testing.assert_allclose(found.A[1, 1], np.exp(-0.5), rtol=tolerance)
    np.testing.assert_allclose(found.B[:, 0], [1, 1 - np.exp(-0.5) * fast / (fast - 1)], rtol=tolerance)
    np.testing.assert_allclose(found.additive_covariance[0, 0], 1 / (2 * fast), rtol=tolerance)
    np.testing.assert_allclose(found.reduced_A[2, 2], np.exp(-1) * np.expm1(faint / 2), rtol=tolerance)


def test_derivatives_and_batches(rng):
    plant = joint_system(rng, 2, 1).replace(A=np.array([[0.0, 1], [0, 0]]))

    def figure(point):
        found = jm.discretize(plant.replace(A=plant.A * point[0] - point[1]), point[2])
        return found.A.sum() + found.B.sum() + found.reduced_AB.sum()

    point, steps = np.array([1.0, 0.0, 0.3]), 1e-6 * np.eye(3)
    assert_close(jax.grad(figure)(point), [(figure(point + h) - figure(point - h)) / 2e-6 for h in steps], 1e-7)
    batch = jax.jit(jax.vmap(lambda dt: jm.discretize(plant, dt)))(np.array([0.3, -0.3]))
    assert_trees_close(jax.tree.map(lambda leaf: leaf[0], batch), jm.discretize(plant, 0.3))
    assert np.isnan(batch.A[1]).all()


def test_sensors_stay_and_bad_steps_are_named():
    rig = jm.ObservedSystem(jm.System([[-1.0]], [[1.0]]), [[2.0]], 0.3, D=[[0.1]])
    assert_trees_close(jm.discretize(rig, 0.1), rig.replace(system=jm.discretize(rig.system, 0.1)))
    for dt in (0, -1, np.nan, [0.1, 0.2]):
        with pytest.raises(ValueError, match="dt "):
            jm.discretize(rig, dt)
    with pytest.warns(jm.ResultWarning, match="overflows"):
        jm.discretize(jm.System([[1.0]], None), 1e4)
