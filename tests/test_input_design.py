import jax
import numpy as np
import optax
import pytest

import jaxmals as jm
from tests.support import assert_close

SYSTEM = jm.examples.two_state()


def test_the_default_lowers_the_error_at_the_same_energy(key):
    k1, k2, k3 = jax.random.split(key, 3)
    design = jm.random_design(k1, 12, 1)
    tuned, losses = jm.optimize_design(k2, SYSTEM, design, 200, steps=150)

    @jax.jit
    def errors(design):
        estimates = jax.lax.map(lambda key: jm.simulate_mals(key, SYSTEM, design, 200), jax.random.split(k3, 400))
        return sum(jax.vmap(jm.relative_errors, (0, None))(estimates, SYSTEM).values())

    assert losses.shape == (150,)
    assert_close(np.sum(tuned.mean**2) + np.sum(tuned.factor**2), np.sum(design.mean**2) + np.sum(design.factor**2))
    assert np.median(errors(tuned)) < np.median(errors(design)) / 1.2


@pytest.mark.slow
def test_own_objective_and_optimiser_where_some_experiments_fail(key):
    def cost(estimate):
        K = jm.lqr(jm.System(estimate.A, estimate.B), 1, 1).K
        return jax.numpy.where(estimate.A[0, 0] > -0.2, np.nan, jm.lqr_cost(SYSTEM, K, 1, 1))

    design = jm.random_design(key, 12, 1)
    same, losses = jm.optimize_design(
        key, SYSTEM, design, 100, objective=cost, optimizer=optax.sgd(0.0), steps=10, batch_size=24
    )
    assert_close(same.mean, design.mean)
    assert np.all((losses > 3.98) & (losses < np.inf))


def test_a_design_without_energy_is_refused(key):
    with pytest.raises(ValueError, match="no energy"):
        jm.optimize_design(key, SYSTEM, jm.InputDesign(np.zeros((12, 1))), 10)
