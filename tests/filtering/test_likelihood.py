import jax
import numpy as np
import pytest
from scipy import stats

import jaxmals as jm
from tests import reference
from tests.support import ADDITIVE, assert_finite, directional_system, full_system


@pytest.mark.parametrize("make", [full_system, directional_system])
def test_agrees_with_scipy_and_skips_missing_samples(rng, make):
    system, x, u = make(rng, 2, 3, **ADDITIVE), rng.normal(size=(4, 6, 2)), rng.normal(size=(4, 5, 3))
    x[1, 2, 0] = u[3, 0, 1] = np.nan
    host = jax.device_get(system)
    on_A, on_B = (reference.expected_kron(np.asarray(z.covariance), *z.shape) for z in (system.noise_A, system.noise_B))
    densities = []
    for now, given, then in zip(x[:, :-1].reshape(-1, 2), u.reshape(-1, 3), x[:, 1:].reshape(-1, 2), strict=True):
        if np.isfinite(np.r_[now, given, then]).all():
            V = (on_A @ np.kron(now, now) + on_B @ np.kron(given, given)).reshape(2, 2) + host.additive_covariance
            densities.append(stats.multivariate_normal(host.A @ now + host.B @ given + host.offset, V).logpdf(then))
    value, gradients = jax.jit(jax.value_and_grad(jm.log_likelihood, (0, 1)))(system, jm.Rollouts(x, u))
    assert len(densities) == 17
    assert value == pytest.approx(np.mean(densities), rel=1e-12)
    assert_finite(gradients)


def test_singular_noise():
    system = jm.System(np.eye(2), None, additive_covariance=np.diag([4.0, 0.0]))
    assert jm.log_likelihood(system, jm.Rollouts([[0, 5], [1, 5]])) == pytest.approx(stats.norm(0, 2).logpdf(1))
    with pytest.warns(jm.ResultWarning, match="additive noise"):
        assert jm.log_likelihood(system, jm.Rollouts([[0, 5], [1, 6]])) == -np.inf
    with pytest.raises(ValueError, match="channels"):
        jm.log_likelihood(system, jm.Rollouts([1, 2, 3]))
