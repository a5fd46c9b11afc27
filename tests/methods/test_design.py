"""Design problems as engineers type them: bilinear, of free scale, and often with no minimum."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import mtnsdp_jax as nsdp
from benchmarks.hinf_norm import peak
from benchmarks.kkt import kkt_error
from tests.riccati import least_squared_gain


def plant(A, B, E):
    """ẋ = Ax + Bu + Ew, with one input and one disturbance."""
    return np.array(A, float), np.array(B, float)[:, None], np.array(E, float)[:, None]


PLATEAU = plant([[-1.4, -0.9], [0.4, -0.5]], [0.5, 0.8], [-1.4, 1])
DOUBLE_INTEGRATOR = plant([[0, 1], [0, 0]], [0, 1], [1, 0])
BARELY_CONTROLLABLE = plant([[0, 1], [0.7, 0.7]], [1.6, -1.2], [-0.6, -1.3])
TWICE_UNSTABLE = plant([[0.9, 0.8], [0, 0.7]], [-0.7, -1.8], [1.7, 0.5])


def level(x, plant):
    return x["t"]


def gain_blocks(x, plant, xp=jnp):
    """Positive semidefinite only if t bounds the squared L2 gain from w to (x, u) under u = Lx."""
    (A, B, E), L, P = plant, x["L"], x["P"]
    PF, PE = P @ (A + B @ L), P @ E
    riccati = PF + PF.T + np.eye(2, dtype=int) + L.T @ L
    return P, -xp.block([[riccati, PE], [PE.T, -xp.reshape(x["t"], (1, 1))]])


GAIN = nsdp.Solver(level, gain_blocks)
BOUNDED_GAIN = nsdp.Solver(level, gain_blocks, bounds=({"L": -100}, {"L": 100}))


def cold_start(plant):
    return {"L": np.zeros((1, 2)), "P": nsdp.Symmetric(np.eye(2)), "t": 1.0}


def lqr_start(plant):
    A, B, _ = plant
    P = scipy.linalg.solve_continuous_are(A, B, np.eye(2), np.eye(1))
    return {"L": -B.T @ P, "P": nsdp.Symmetric(P), "t": 100.0}


def squared_gain(plant, L):
    (A, B, E), L = plant, np.asarray(L)
    return peak(A + B @ L, E, np.vstack([np.eye(2), L]), np.zeros((3, 1)))[0] ** 2


def is_positive_definite(M):
    """By Gaussian elimination, which is exact on fractions."""
    while len(M) and M[0, 0] > 0:
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return len(M) == 0


def is_exactly_feasible(x, plant):
    """Whether no block has an eigenvalue below −1e-6, in arithmetic with no rounding."""
    exact = lambda M: np.frompyfunc(Fraction, 1, 1)(np.asarray(M))
    blocks = gain_blocks({name: exact(M) for name, M in x.items()}, map(exact, plant), np)
    return all(is_positive_definite(M + exact(1e-6 * np.eye(len(M)))) for M in blocks)


@pytest.mark.parametrize(
    ("plant", "start", "infimum"),
    [
        pytest.param(PLATEAU, cold_start, 1.908, id="plateau at high gain"),
        pytest.param(DOUBLE_INTEGRATOR, lqr_start, 1.618, id="double integrator"),
        pytest.param(BARELY_CONTROLLABLE, lqr_start, 90.78, id="violation that rounding hides"),
    ],
)
def test_state_feedback_ends_early_within_a_percent_of_the_least_gain(plant, start, infimum):
    least = least_squared_gain(*plant)
    assert least == pytest.approx(infimum, rel=5e-4)
    solution = GAIN.run(start(plant), plant)
    assert is_exactly_feasible(solution.x, plant)
    assert (1 - 1e-6) * least <= solution.fun <= 1.01 * least
    assert squared_gain(plant, solution.x["L"]) <= 1.01 * least
    assert solution.steps <= nsdp.Adaptive.default_max_steps / 2
    assert solution.status in (nsdp.Status.SOLVED, nsdp.Status.ALMOST_SOLVED, nsdp.Status.STALLED)
    if solution.success:
        assert kkt_error(solution, level, gain_blocks, args=plant) < 1e-6


def test_a_feasible_design_with_bounded_gains_is_not_called_infeasible():
    lqr = lqr_start(TWICE_UNSTABLE)["L"]
    assert np.abs(lqr).max() < 100 and np.isfinite(squared_gain(TWICE_UNSTABLE, lqr))
    solution = BOUNDED_GAIN.run(cold_start(TWICE_UNSTABLE), TWICE_UNSTABLE)
    assert solution.status not in (nsdp.Status.INFEASIBLE, nsdp.Status.UNBOUNDED)
    assert np.abs(solution.x["L"]).max() <= 100
    assert is_exactly_feasible(solution.x, TWICE_UNSTABLE)
    assert squared_gain(TWICE_UNSTABLE, solution.x["L"]) <= (1 + 1e-5) * solution.fun


def test_a_multiplier_of_free_scale_does_not_inflate():
    def G(x):
        a, p = x
        return p - 1, p * (1 - a**2)

    solution = nsdp.solve(lambda x: (x[0] - 1.2) ** 2, [0.0, 1.0], G)
    assert solution.success, solution
    assert solution.fun == pytest.approx((1 - 1.2) ** 2, abs=1e-7)
    assert solution.steps < 100


def misfit(x, samples):
    before, after = samples
    return ((x["A"] @ before - after) ** 2).mean()


def stability(x, samples):
    A, P = x["A"], x["P"]
    return P - jnp.eye(3), P - A.T @ P @ A


STABLE_FIT = nsdp.Solver(misfit, stability)


def spectral_radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def unstable_samples(seed):
    """States of a system with a spectral radius of 1.1, and their noisy successors."""
    random = np.random.default_rng(seed)
    A, before = random.normal(size=(3, 3)), random.normal(size=(3, 30))
    return before, 1.1 * A / spectral_radius(A) @ before + 0.01 * random.normal(size=(3, 30))


def least_stable_misfit(samples):
    """By SLSQP with no P: Jury's conditions keep the characteristic roots in the unit disc."""

    def jury(entries):
        _, a, b, c = np.poly(entries.reshape(3, 3))
        return 1 + a + b + c, 1 - a + b - c, 1 - c**2 - (b - a * c), 1 - c**2 + (b - a * c)

    fit = samples[1] @ np.linalg.pinv(samples[0])
    found = scipy.optimize.minimize(
        lambda entries: misfit({"A": entries.reshape(3, 3)}, samples),
        fit.ravel() / spectral_radius(fit),
        method="SLSQP",
        jac="3-point",
        constraints={"type": "ineq", "fun": jury},
        tol=1e-13,
    )
    assert found.success
    return found.fun


@pytest.mark.parametrize("seed", range(12))
def test_a_stable_fit_to_unstable_data_is_marginally_stable(seed):
    samples = unstable_samples(seed)
    solution = STABLE_FIT.run({"A": np.zeros((3, 3)), "P": nsdp.Symmetric(np.eye(3))}, samples)
    assert solution.success, solution
    assert spectral_radius(solution.x["A"]) == pytest.approx(1, abs=1e-5)
    assert solution.fun == pytest.approx(least_stable_misfit(samples), abs=1e-6)


NOISE = 0.1  # the variance that each time step adds to each state


def steering_cost(x, plant):
    K, S = x["K"], x["S"]
    return (jnp.einsum("tii->", S) + jnp.vdot(K @ S[:-1], K)) / len(K)


def covariance_chain(x, plant):
    (A, B), S = plant, x["S"]
    F, I = A + B @ x["K"], jnp.eye(len(A))
    return S[0] - I, S[1:] - (F @ S[:-1] @ F.mT + NOISE * I)


STEERING = nsdp.Solver(steering_cost, covariance_chain)


def steering_start(horizon):
    return {
        "K": np.zeros((horizon, 2, 4)),
        "S": nsdp.Symmetric(np.tile(np.eye(4), (horizon + 1, 1, 1))),
    }


def riccati_steering(plant, horizon):
    """The optimum: gains from the backward Riccati recursion, then the covariances they give."""
    (A, B), I = plant, np.eye(4)
    gains, P = [], I
    for _ in range(horizon):
        K = -np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)
        gains, P = [K, *gains], I + K.T @ K + (A + B @ K).T @ P @ (A + B @ K)
    covariances = [I]
    for F in A + B @ np.array(gains):
        covariances.append(F @ covariances[-1] @ F.T + NOISE * I)
    return {"K": np.array(gains), "S": np.array(covariances)}


def unstable_plant(seed, radius):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(4, 4)), random.normal(size=(4, 2))
    return radius * A / spectral_radius(A), B


@pytest.mark.slow
def test_a_restart_escapes_from_negative_covariances():
    plants = (unstable_plant(seed, 1.25) for seed in (43, 12, 21))
    assert any(STEERING.run(steering_start(12), plant).success for plant in plants)


@pytest.mark.slow
def test_a_long_chain_from_an_infeasible_start_takes_about_as_many_steps_as_a_short_one():
    plant, steps = unstable_plant(0, 1.1), {}
    for horizon in (20, 200):
        solution = STEERING.run(steering_start(horizon), plant)
        least = float(steering_cost(riccati_steering(plant, horizon), plant))
        assert solution.success, solution
        assert solution.fun == pytest.approx(least, rel=1e-5)
        steps[horizon] = int(solution.steps)
    assert steps[200] <= 2 * steps[20] + 20
