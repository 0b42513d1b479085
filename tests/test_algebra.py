import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmals as jm
from jaxmals import algebra
from tests import reference
from tests.support import assert_close, covariance

sizes, seeds = st.integers(1, 3), st.integers(0, 2**31)


def test_printed_selection_matrices():
    assert algebra.P(2).tolist() == [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    assert algebra.Q(2).tolist() == [[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert algebra.T(2).tolist() == [[1, 0, 0, 0], [0, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    assert algebra.half_vec([[11, 12, 13], [21, 22, 23], [31, 32, 33]]).tolist() == [11, 21, 31, 22, 32, 33]


def test_printed_reduced_covariances():
    system = jm.examples.two_state()
    assert_close(100 * system.noise_A.reduced, [[8, 0, 2], [-2, 2, 0], [16, 0, 8]])
    assert_close(100 * system.noise_B.reduced, [[5], [-2], [20]])


def test_printed_reduced_dynamics_with_the_errata():
    (a11, a12), (a21, a22), (b1, b2) = (2, 3), (5, 7), (11, 13)
    found = algebra.reduced_dynamics([[a11, a12], [a21, a22]], [[b1], [b2]])
    rows = [
        [a11**2, 2 * a11 * a12, a12**2],
        [a11 * a21, a11 * a22 + a12 * a21, a12 * a22],
        [a21**2, 2 * a21 * a22, a22**2],
    ]
    assert found.A.tolist() == rows
    assert found.B.ravel().tolist() == [b1 * b1, b1 * b2, b2 * b2]
    assert found.K_BA.tolist() == [[a11 * b1, a12 * b1], [a21 * b1, a22 * b1], [a21 * b2, a22 * b2]]
    assert found.K_AB.tolist() == [[a11 * b1, a12 * b1], [a11 * b2, a12 * b2], [a21 * b2, a22 * b2]]


def test_horizon_bounds():
    assert (algebra.covariance_horizon(2, 1), algebra.covariance_horizon(8, 8)) == (12, 133_185)
    assert algebra.mean_horizon(3, 2) == 2 * 9 / 2 + 2 * 3 / 2 + 2 + 1


@given(sizes, sizes, seeds)
def test_operators_equal_literal_kronecker_products(n, m, seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, m)), covariance(rng, n * m)
    (P1, Q1, T1), (_, Q2, _) = reference.selection(n), reference.selection(m)
    literal = P1 @ np.kron(A, A) @ Q1, P1 @ np.kron(B, B) @ Q2, P1 @ np.kron(B, A), P1 @ np.kron(A, B)
    for ours, theirs in zip(jax.jit(algebra.reduced_dynamics)(A, B), literal, strict=True):
        assert_close(ours, theirs)
    for ours, theirs in zip(jax.jit(lambda: (algebra.P(n), algebra.Q(n), algebra.T(n)))(), (P1, Q1, T1), strict=True):
        assert_close(ours, theirs)
    assert_close(jax.jit(lambda C: algebra.reduce_covariance(C, (n, m)))(C), reference.reduced(C, n, m))


@given(sizes, sizes, sizes, sizes, seeds)
def test_reshaping_operators(m, n, p, q, seed):
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(m, n)), rng.normal(size=(p, q))
    rows = algebra.F(np.kron(left, right), m, n, p, q)
    assert_close(rows, np.outer(reference.vec(left), reference.vec(right)))
    assert_close(algebra.G(rows, m, n, p, q), np.kron(left, right))
    assert_close(algebra.vec(left), reference.vec(left))
    assert_close(algebra.unvec(reference.vec(left), (m, n)), left)


@given(sizes, sizes, seeds)
def test_family_shares_one_reduced_matrix_and_holds_the_truth(n, m, seed):
    rng = np.random.default_rng(seed)
    truth, shape = covariance(rng, n * m), (n * (n - 1) // 2, m * (m - 1) // 2)
    reduced, family = reference.reduced(truth, n, m), jax.jit(algebra.covariance_family)
    member = np.asarray(family(reduced, rng.normal(size=shape)))
    assert_close(member, member.T)
    assert_close(reference.reduced(member, n, m), reduced)
    kron = reference.expected_kron(truth, n, m).reshape(n, n, m, m)
    alpha = ((kron - kron.swapaxes(2, 3)) / 2)[np.triu_indices(n, 1)][:, *np.triu_indices(m, 1)]
    assert_close(family(reduced, alpha), truth)


def test_controllability():
    system, network = jm.examples.two_state(), jm.examples.network()
    for plant in (system, network):
        assert algebra.is_controllable(plant.A, plant.B)
        assert algebra.is_second_moment_controllable(plant.A, plant.B, plant.reduced_A, plant.reduced_B)
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    A, B = turn @ np.diag([0.5, 0.8]) @ turn.T, turn[:, :1]
    assert not jax.jit(algebra.is_controllable)(A, B)
    assert not algebra.is_second_moment_controllable(A, B, np.zeros((3, 3)), np.zeros((3, 1)))
    assert algebra.is_controllable(0.1 * np.eye(30, k=-1), np.eye(30, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: algebra.half_vec(np.ones((2, 3))), r"\(2, 3\), expected \(..., n, n\)"),
        (lambda: algebra.unhalf_vec(np.ones(4)), "length 4"),
        (lambda: algebra.F(np.ones((3, 3)), 2, 2, 2, 2), "blocks has shape"),
        (lambda: algebra.covariance_family(np.ones((3, 3)), np.ones(2)), "alpha has shape"),
    ],
)
def test_bad_shapes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
