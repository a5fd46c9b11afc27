"""Seeded families of nonconvex problems, each of one shape, with independent optima."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import mtnsdp_jax as nsdp
from benchmarks.hinf_norm import peak
from tests.riccati import least_squared_gain

I = np.eye(3)


def state_feedback(seed, disturbance=1.0, warm=False):
    """H-infinity design for z = (x, u): the solution, and its true norm over the least."""
    random = np.random.default_rng(seed)
    A, B, E = random.normal(size=(3, 3)), *random.normal(size=(2, 3, 2))
    C1, D12 = np.hsplit(np.eye(5), [3])
    lqr = -B.T @ scipy.linalg.solve_continuous_are(A, B, I, np.eye(2))
    zeros = np.zeros((5, 2)), np.zeros((3, 2))
    plant = A, B, I, disturbance * E, C1, zeros[0], D12, zeros[1]
    solution = nsdp.problems.hinf_feedback(*plant, K0=lqr if warm else None).solve()
    K = np.asarray(solution.x["K"])
    if np.linalg.eigvals(A + B @ K).real.max() >= 0:
        return solution, np.inf
    return solution, peak(A + B @ K, E, C1 + D12 @ K, zeros[0])[0] / least_squared_gain(
        A, B, E
    ) ** 0.5


def hermite(seed):
    random = np.random.default_rng(seed)
    A, B, C = random.normal(size=(5, 5)), random.normal(size=(5, 2)), random.normal(size=(2, 5))
    return nsdp.problems.hermite_feedback(2 * A, B, C).solve()


def lmi(y, data):
    return jnp.eye(4) + jnp.tensordot(y, data["A"], 1)


def cost(y, data):
    return data["c"] @ y


def schur_form(y, data):
    """The same feasible set. The second block has a pole where the first is singular."""
    G = lmi(y, data)
    return G[2:, 2:], G[:2, :2] - G[:2, 2:] @ jnp.linalg.solve(G[2:, 2:], G[2:, :2])


LMI, SCHUR = nsdp.Solver(cost, lmi), nsdp.Solver(cost, schur_form)
LOGARITHM = nsdp.Solver(
    lambda x, data: cost(jnp.log(x), data), lambda x, data: lmi(jnp.log(x), data), bounds=(0, None)
)


def bounded_lmi(seed):
    """Data for an LMI with a bounded feasible set, an infeasible start, and the optimum."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(5, 4, 4)) / 2
    A += A.mT
    A -= np.trace(A, axis1=1, axis2=2)[:, None, None] * np.eye(4) / 4
    data = {"A": A, "c": random.normal(size=5)}
    return data, 2 * random.normal(size=5), float(LMI.run(np.zeros(5), data).fun)
