"""Models with a large matrix variable, and long chains."""

import jax.numpy as jnp
import numpy as np

import mtnsdp_jax as nsdp
from mtnsdp_jax.sdpa import parse_sdpa


def target(order):
    """Symmetric, with a unit diagonal and other entries in [−1, 1]."""
    A = np.triu(np.random.default_rng(0).uniform(-1, 1, (order, order)), 1)
    return A + A.T + np.eye(order)


def over_correlations(f, order, args):
    X0 = nsdp.Symmetric(np.eye(order))
    return nsdp.Problem(f, X0, lambda X, _: X, lambda X, _: jnp.diag(X) - 1, args)


def correlation(order):
    return nsdp.problems.nearest_correlation(target(order))


def weighted(order):
    """The weights are log-uniform, from 0.1 to 10."""
    W = np.triu(10 ** np.random.default_rng(1).uniform(-1, 1, (order, order)))
    args = W + np.triu(W, 1).T, target(order)
    return over_correlations(lambda X, a: jnp.sum(a[0] * (X - a[1]) ** 2), order, args)


def likelihood(order):
    """The Gaussian likelihood of a precision matrix X, from twice as many samples as its order."""
    Z = np.random.default_rng(0).normal(size=(2 * order, order)) * np.linspace(0.3, 2, order)
    f = lambda X, S: jnp.sum(S * X) - jnp.linalg.slogdet(X)[1]
    return over_correlations(f, order, Z.T @ Z / len(Z))


def entropy(order):
    """The free energy of a random Hamiltonian."""
    f = lambda X, H: jnp.sum(H * X) - nsdp.linalg.entropy(X)
    return over_correlations(f, order, 2 * target(order) / order**0.5)


def max_cut(path):
    """The dual of a max-cut relaxation in SDPA's form. Its optimum is minus the file's."""
    file = parse_sdpa(path)
    (order,), constant = file.sizes, file.indices[:, 0] == 0
    C, (i, j) = np.zeros((order, order)), file.indices[constant, 2:].T
    C[i, j] = C[j, i] = file.values[constant]
    return over_correlations(lambda X, C: -jnp.sum(C * X), order, C)


def steering(horizon):
    """Covariance steering of an unstable plant with four states, and its Riccati value."""
    random, I = np.random.default_rng(0), np.eye(4)
    A, B = random.normal(size=(4, 4)), random.normal(size=(4, 2))
    A *= 1.1 / np.abs(np.linalg.eigvals(A)).max()

    def f(x):
        effort = jnp.sum((x["K"] @ x["S"][:-1]) * x["K"])
        return (jnp.sum(x["S"] * I[None]) + effort) / horizon

    def G(x):
        F = A + B @ x["K"]
        return x["S"][0] - I, x["S"][1:] - F @ x["S"][:-1] @ F.mT - 0.1 * I

    P, noise = I, 0.0
    for _ in range(horizon):
        noise += 0.1 * np.trace(P)
        gain = np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)
        P = I + A.T @ P @ (A - B @ gain)
    x0 = {"K": np.zeros((horizon, 2, 4)), "S": nsdp.Symmetric(np.tile(I, (horizon + 1, 1, 1)))}
    return nsdp.Problem(f, x0, G), (noise + np.trace(P)) / horizon


def oscillator(steps):
    """Bringing Van der Pol's oscillator to rest, with speed and force together in the unit disc."""
    dt = 10 / steps

    def h(x):
        position, speed = x["s"][:-1].T
        slope = jnp.stack([speed, (1 - position**2) * speed - position + x["u"]], axis=1)
        return x["s"][0] - jnp.array([1.0, 0.0]), jnp.diff(x["s"], axis=0) - dt * slope

    def G(x):
        u, speed = x["u"], x["s"][1:, 1]
        return jnp.stack([1 + u, speed, speed, 1 - u], axis=1).reshape(-1, 2, 2)

    f = lambda x: dt * (jnp.sum(x["s"] ** 2) + jnp.sum(x["u"] ** 2))
    return nsdp.Problem(f, {"s": np.zeros((steps + 1, 2)), "u": np.zeros(steps)}, G, h)
