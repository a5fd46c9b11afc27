"""The usual workarounds for LQ output feedback, with exact derivatives.

Each takes the plant and a start (K, P), and returns the gain and the seconds of the solve alone.
"""

import casadi
import numpy as np
import scipy.optimize

from benchmarks.timing import timed

MAX_ITERATIONS = 1000


def lyapunov_block(A, B, C, K, P):
    F = A + B @ K @ C
    return -(F.T @ P + P @ F + np.eye(len(A)) + C.T @ K.T @ K @ C)


def ipopt(plant, K0, P0):
    """Ipopt on G = L Lᵀ, from the factors of G with its eigenvalues raised to 0.01."""
    triangle = casadi.Sparsity.lower(len(P0))
    K, lower = casadi.SX.sym("K", *K0.shape), casadi.SX.sym("P", triangle)
    factors = [casadi.SX.sym(name, triangle) for name in ("L1", "L2")]
    P = casadi.tril2symm(lower)
    blocks = P, lyapunov_block(*plant, K, P)
    equalities = [(G - L @ L.T)[triangle].nz[:] for G, L in zip(blocks, factors, strict=True)]
    variables = [casadi.vec(part.nz[:]) for part in (K, lower, *factors)]
    model = {"x": casadi.vertcat(*variables), "f": casadi.trace(P), "g": casadi.veccat(*equalities)}
    options = {"print_level": 0, "sb": "yes", "max_iter": MAX_ITERATIONS}
    solver = casadi.nlpsol("lq", "ipopt", model, {"ipopt": options, "print_time": False})

    def factor(G):
        values, vectors = np.linalg.eigh(G)
        return np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0.01))).T, mode="r").T

    starts = P0, factor(P0), factor(lyapunov_block(*plant, K0, P0))
    x0 = np.concatenate([K0.ravel("F"), *(S.T[np.triu_indices(len(P0))] for S in starts)])
    result, seconds = timed(lambda: solver(x0=x0, lbg=0, ubg=0))
    return np.array(result["x"])[: K0.size].reshape(K0.shape, order="F"), seconds


def slsqp(plant, K0, P0):
    """SLSQP with every eigenvalue of both blocks as an inequality."""
    A, B, C = plant
    upper = np.triu_indices(len(A))
    twice = np.where(upper[0] == upper[1], 1, 2)

    def unpack(x):
        P = np.zeros_like(A)
        P[upper] = x[K0.size :]
        return x[: K0.size].reshape(K0.shape), P + np.triu(P, 1).T

    def eigenvalues(x):
        K, P = unpack(x)
        return np.linalg.eigvalsh([P, lyapunov_block(A, B, C, K, P)]).ravel()

    def jacobian(x):
        K, P = unpack(x)
        vectors = np.linalg.eigh([P, lyapunov_block(A, B, C, K, P)])[1].mT
        first, second = vectors[..., None] * vectors[..., None, :]
        FY = (A + B @ K @ C) @ second
        dK = np.concatenate([np.zeros((len(A), *K.shape)), -2 * (B.T @ P + K @ C) @ second @ C.T])
        dP = np.concatenate([first, -(FY + FY.mT)])[:, *upper] * twice
        return np.hstack([dK.reshape(len(dK), -1), dP])

    cost = np.r_[np.zeros(K0.size), twice == 1]

    def run():
        try:
            return scipy.optimize.minimize(
                lambda x: cost @ x,
                np.r_[K0.ravel(), P0[upper]],
                jac=lambda _: cost,
                constraints={"type": "ineq", "fun": eigenvalues, "jac": jacobian},
                method="SLSQP",
                options={"maxiter": MAX_ITERATIONS, "ftol": 1e-9},
            ).x
        except np.linalg.LinAlgError:  # it diverged to NaN
            return np.full(cost.size, np.nan)

    x, seconds = timed(run)
    return unpack(x)[0], seconds
