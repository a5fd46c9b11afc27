"""Nonlinear problems: runs that have found the point finish, and a verdict has its evidence."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import mtnsdp_jax as nsdp
from benchmarks.kkt import kkt_error
from mtnsdp_jax import Status

IDENTITY = nsdp.Symmetric(np.eye(2))


def test_correcting_the_multipliers_finishes_a_run_at_a_high_signal_to_noise_ratio():
    channels = np.array([[1, 0], [0.5**0.5, 0.5**0.5]])

    def G(x):
        heard = jnp.einsum("ka,jab,kb->kj", channels, x["X"], channels)
        ratios = jnp.diag(heard) / (jnp.diag(heard[:, ::-1]) + 1e-5)
        return x["X"], ratios - x["t"], 1 - jnp.einsum("kaa->", x["X"])

    f, x0 = lambda x: -x["t"], {"t": 0.0, "X": nsdp.Symmetric(np.stack([np.eye(2)] * 2))}
    solution = nsdp.solve(f, x0, G)
    assert solution.success and solution.steps < 300
    assert solution.x["t"] == pytest.approx(25000.5, rel=1e-7)
    assert kkt_error(solution, f, G) < 1e-6


def test_a_large_solution_is_not_taken_for_infeasibility():
    # The nearest X to zero lies on the cone's boundary, so the cone and h both have a say.
    h = lambda X, size: (X[1, 1] - size, X[0, 1] + 2 * size)
    solver = nsdp.Solver(lambda X, size: jnp.sum(X**2) / size, lambda X, _: X, h)
    for size in 1e3, 1e6, 1e12:
        solution = solver.run(IDENTITY, size)
        assert solution.success and solution.steps < 60
        np.testing.assert_allclose(solution.x / size, [[4, -2], [-2, 1]], atol=1e-6)


def test_infeasible_needs_a_least_violation():
    # Two discs, whose radii make them meet or not. From the start, both slopes are tiny.
    def G(x, a):
        return a["radius"] ** 2 - jnp.sum((x - a["centres"]) ** 2, axis=1)

    solver, centres = nsdp.Solver(lambda x, _: x[0], G), 1e6 * np.array([[3.0, 1], [3, -1]])
    meeting = solver.run(np.zeros(2), {"centres": centres, "radius": 1.25e6})
    assert meeting.success and meeting.fun == pytest.approx(2.25e6)
    apart = solver.run(np.zeros(2), {"centres": centres, "radius": 0.5e6})
    assert apart.status == Status.INFEASIBLE
    np.testing.assert_allclose(apart.x / 1e6, [3, 0], atol=0.05)


@pytest.mark.slow
def test_a_whole_lyapunov_equation_is_restored_from_an_unstable_gain():
    def h(x, plant):
        F = plant[0] + plant[1] @ x["K"]
        return F.T @ x["P"] + x["P"] @ F + np.eye(3) + x["K"].T @ x["K"]

    solver = nsdp.Solver(lambda x, _: jnp.trace(x["P"]), lambda x, _: x["P"], h)
    right = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        plant = random.normal(size=(3, 3)) + 0.5 * np.eye(3), random.normal(size=(3, 2))
        solution = solver.run({"K": np.zeros((2, 3)), "P": nsdp.Symmetric(np.eye(3))}, plant)
        least = np.trace(solve_continuous_are(*plant, np.eye(3), np.eye(2)))
        right += bool(solution.success) and solution.fun == pytest.approx(least)
    assert right >= 18


def test_an_unbounded_run_gives_the_way_that_it_went():
    solution = nsdp.solve(lambda x: x[1] ** 2 - x[0] ** 2, [1.0, 1.0], lambda x: x[0])
    assert solution.status == Status.UNBOUNDED
    np.testing.assert_allclose(solution.ray, [1, 0], atol=1e-4)
