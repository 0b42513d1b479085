"""The paper in plain NumPy, with literal Kronecker products and selection matrices. It uses no jaxmals."""

import numpy as np


def vec(M):
    return np.asarray(M).ravel(order="F")


def selection(n):
    """P, Q and T, built by the paper's recipe of removing and replacing rows of the identity."""
    upper = [j * n + i for j in range(n) for i in range(j)]
    T = np.eye(n * n)
    for j in range(n):
        for i in range(j):
            T[j * n + i] = np.eye(n * n)[i * n + j]
    return np.delete(np.eye(n * n), upper, axis=0), np.delete(T, upper, axis=1), T


def expected_kron(covariance, rows, cols):
    """E[M ⊗ M], from the eigenvectors of Cov(vec M)."""
    values, vectors = np.linalg.eigh(covariance)
    matrices = [vector.reshape((rows, cols), order="F") for vector in vectors.T]
    return sum(value * np.kron(M, M) for value, M in zip(values, matrices, strict=True))


def reduced(covariance, rows, cols):
    return selection(rows)[0] @ expected_kron(covariance, rows, cols) @ selection(cols)[1]


def second_moments(A, B, covariance_A, covariance_B, means, covariances):
    """vec E[x xᵀ] at every step, from x₀ ~ N(0, I)."""
    n, m = B.shape
    mu, X = np.zeros(n), [vec(np.eye(n))]
    for nu, spread in zip(means, covariances, strict=True):
        X.append(
            (np.kron(A, A) + expected_kron(covariance_A, n, n)) @ X[-1]
            + (np.kron(B, B) + expected_kron(covariance_B, n, m)) @ vec(spread + np.outer(nu, nu))
            + np.kron(B, A) @ vec(np.outer(mu, nu))
            + np.kron(A, B) @ vec(np.outer(nu, mu))
        )
        mu = A @ mu + B @ nu
    return np.array(X)


def mals(states, means, covariances, directions=None, additive=False):
    """Algorithm 1. Returns [A B offset] and either [Σ_A Σ_B W] reduced, or the variances followed by W."""
    states, means, covariances = map(np.asarray, (states, means, covariances))
    (count, _, n), (steps, m) = states.shape, means.shape
    (P1, Q1, _), (P2, Q2, _) = selection(n), selection(m)
    mu, X = states.mean(0), np.array([vec(x.T @ x) / count for x in states.swapaxes(0, 1)])
    U = np.array([vec(spread + np.outer(nu, nu)) for nu, spread in zip(means, covariances, strict=True)])
    ones = np.ones((steps, int(additive)))
    Z = np.c_[mu[:-1], means, ones].T
    theta = mu[1:].T @ Z.T @ np.linalg.pinv(Z @ Z.T)

    # An offset is one more input, which is constant.
    A, B, C = theta[:, :n], theta[:, n:], []
    for t, nu in enumerate(np.c_[means, ones]):
        second = np.outer(nu, nu) + np.pad(covariances[t], (0, int(additive)))
        cross = np.kron(B, A) @ vec(np.outer(mu[t], nu)) + np.kron(A, B) @ vec(np.outer(nu, mu[t]))
        # With an offset, the second moments are taken about the predicted mean.
        predicted = A @ mu[t] + B @ nu
        shift = np.outer(mu[t + 1] - predicted, predicted) * additive
        C.append(P1 @ (X[t + 1] - np.kron(A, A) @ X[t] - np.kron(B, B) @ vec(second) - cross - vec(shift + shift.T)))
    if directions is None:
        return theta, np.linalg.lstsq(np.c_[X[:-1] @ P1.T, U @ P2.T, ones], np.array(C))[0].T
    columns = [(X[:-1] @ P1.T @ (P1 @ np.kron(M, M) @ Q1).T).ravel() for M in np.asarray(directions[0])]
    columns += [(U @ P2.T @ (P1 @ np.kron(M, M) @ Q2).T).ravel() for M in np.asarray(directions[1])]
    D = np.c_[np.array(columns).T, np.kron(ones, np.eye(len(P1)))]
    return theta, np.linalg.lstsq(D, np.ravel(C))[0]


def value_iteration(A, B, covariance_A, covariance_B, Q, R, steps=5000):
    """K and P of the generalised Riccati equation."""
    (n, m), P = B.shape, Q
    on_A, on_B = expected_kron(covariance_A, n, n).T, expected_kron(covariance_B, n, m).T
    for _ in range(steps):
        K = np.linalg.solve(R + B.T @ P @ B + (on_B @ vec(P)).reshape(m, m), B.T @ P @ A)
        P = Q + A.T @ P @ A + (on_A @ vec(P)).reshape(n, n) - A.T @ P @ B @ K
        P = (P + P.T) / 2
    return K, P
