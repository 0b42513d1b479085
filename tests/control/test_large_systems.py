"""Above 20 states, directional noise takes a path that forms no matrix of the second-moment map."""

import math
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmals as jm
from tests.support import assert_close, directional_system

pytestmark = [pytest.mark.xdist_group("large_systems"), pytest.mark.slow, pytest.mark.compiles_long]
N = 21


def dense_map(system, K):
    closed, on_A, on_B = system.A - system.B @ K, system.noise_A, system.noise_B
    terms = zip(np.r_[1, on_A.variances, on_B.variances], [closed, *on_A.directions, *on_B.directions @ K], strict=True)
    return sum(variance * np.kron(matrix, matrix) for variance, matrix in terms)


def plants(rng):
    """With noise of rank one and of full rank: stable, unstable, lightly damped, and with a slow mode free of noise."""
    for rank_one in (True, False):
        system = jax.device_get(directional_system(rng, N, 6, rank_one))
        turn = np.linalg.qr(rng.normal(size=(N, N)))[0]
        yield system
        yield system.replace(A=1.05 * system.A / np.abs(np.linalg.eigvals(system.A)).max())
        yield system.replace(A=0.995 * turn)
    quiet = system.noise_A.replace(directions=system.noise_A.directions * (np.arange(N) > 0))
    yield system.replace(A=np.diag(np.r_[0.99, np.full(N - 1, 0.3)]), noise_A=quiet)


def test_it_is_the_dense_solution(rng):
    for system in map(jax.device_get, plants(rng)):
        K, P = jax.device_get(((found := jm.lqr(system, 1, 1)).K, found.P))
        closed = dense_map(system, K)
        assert_close(P.ravel(), np.linalg.solve(np.eye(N * N) - closed.T, (np.eye(N) + K.T @ K).ravel()), 1e-9)
        on_B = np.einsum("r,rik,ij,rjl->kl", system.noise_B.variances, *(d := system.noise_B.directions, P, d))
        assert_close(K, np.linalg.solve(np.eye(6) + system.B.T @ P @ system.B + on_B, system.B.T @ P @ system.A), 1e-8)
        assert found.diagnostics.radius == pytest.approx(np.abs(np.linalg.eigvals(closed)).max(), rel=1e-5)
        expected = np.abs(np.linalg.eigvals(dense_map(system, 0 * K))).max()
        assert jm.mean_square_radius(system) == pytest.approx(expected, rel=1e-5)


def figure(system):
    K = jm.lqr(system, 1, 1).K
    return K.sum() + jm.lqr_cost(system, K / 2, 1, 1) + jm.mean_square_radius(system, K / 2)


def test_gradients_see_every_entry_of_a_direction(rng):
    system = directional_system(rng, N, 6, rank_one=True)
    change = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), system)

    def moved(t):
        return figure(jax.tree.map(lambda leaf, step: leaf + t * step, system, change))

    assert_close(jax.grad(moved)(0.0), (moved(1e-5) - moved(-1e-5)) / 2e-5, 1e-4)


def test_no_array_is_larger_than_the_directions():
    system = jm.examples.network(64)
    shapes = re.findall(r"tensor<([\dx]+)x[a-z]", jax.jit(jax.grad(figure)).lower(system).as_text())
    largest = max(math.prod(map(int, shape.split("x"))) for shape in shapes)
    assert system.noise_A.directions.size <= largest <= 4 * system.noise_A.directions.size < 64**4 / 4


def test_directions_at_hand_are_solved_as_vectors(rng):
    """Traced directions keep their matrices, so the two ways check each other."""
    system = directional_system(rng, N, 6, rank_one=True).replace(offset=rng.normal(size=N))

    def figures(system):
        found = jm.lqr(system, 1, 1, target=np.ones(N))
        return found.feedforward, found.cost, jm.stationary_second_moment(system, found.K)

    for by_vectors, by_matrices in zip(figures(system), jax.jit(figures)(system), strict=True):
        assert_close(by_vectors, by_matrices, 1e-8)


SWEEP = """
import jax, numpy as np, jaxmals as jm
plant, scales = jm.examples.suspension(), np.linspace(1, 2, 4000)
def gain(scale):
    return jm.lqr(plant.replace(B=plant.B * scale), 1.0, scale).K
sweep = jax.jit(jax.vmap(gain))
for _ in range(3):
    np.testing.assert_allclose(sweep(scales)[-1], gain(2.0), atol=1e-3)
"""


@pytest.mark.slow
def test_a_large_batch_of_controllers_ends():
    """It runs in a process of its own, since the versions of JAX that the package excludes deadlock here."""
    subprocess.run([sys.executable, "-c", SWEEP], check=True, timeout=600)
