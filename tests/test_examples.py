import jax
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import jaxmals as jm
from tests.support import assert_close

PATH = np.array([[0, 2, 0], [2, 0, 1], [0, 1, 0]])


def test_diffusion_network_from_an_adjacency_matrix():
    system = jm.examples.diffusion_network(PATH, [0.01, 0.02], loss=0.5, step=0.1)
    assert_close(system.A, [[0.75, 0.2, 0], [0.2, 0.65, 0.1], [0, 0.1, 0.85]])
    assert system.noise_A.directions[1].tolist() == [[0, 0, 0], [0, 1, -1], [0, -1, 1]]
    assert system.noise_A.variances.tolist() == [0.01, 0.02]
    assert system.noise_B.directions.sum(0).tolist() == np.eye(3).tolist()


def test_diffusion_network_is_differentiable_in_its_weights():
    def entry(scale, **options):
        return jm.examples.diffusion_network(scale * PATH, **options).A[0, 1]

    assert jax.grad(entry)(1.0, edges=[[0, 1], [1, 2]]) == pytest.approx(0.1)
    with pytest.raises(ValueError, match="pass edges"):
        jax.grad(entry)(1.0)


def test_diffusion_network_refuses_bad_graphs():
    with pytest.raises(ValueError, match="symmetric"):
        jm.examples.diffusion_network(np.triu(PATH))
    with pytest.raises(ValueError, match=r"edge_variances has shape \(3,\)"):
        jm.examples.diffusion_network(PATH, [1, 2, 3])


@pytest.mark.parametrize("graph", range(4))
def test_random_networks_are_connected_and_stable(graph):
    system = jm.examples.network(seed=graph)
    assert connected_components(np.asarray(system.A))[0] == 1
    assert (
        np.abs(
            np.linalg.eigvals(
                np.kron(system.A, system.A)
                + sum(v * np.kron(M, M) for M, v in zip(*jax.device_get(jax.tree.leaves(system.noise_A)), strict=True))
            )
        ).max()
        < 1
    )
