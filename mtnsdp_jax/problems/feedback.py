"""Static output feedback u = K y for the plant ẋ = A x + B u, y = C x."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import solve_continuous_lyapunov

from mtnsdp_jax.model.variables import Symmetric
from mtnsdp_jax.problems.data import read_arrays
from mtnsdp_jax.solve import Problem

Arrays = dict[str, Array]


def lq_feedback(A: Any, B: Any, C: Any, Q: Any = None, R: Any = None, K0: Any = None) -> Problem:
    """The gain of least quadratic cost. With F = A + BKC, over `{"K", "P"}`:

        minimise tr P   subject to   P ⪰ 0,   −(FᵀP + PF + Q + CᵀKᵀRKC) ⪰ 0

    Q and R default to identities. The start is K0, or zero, and need not stabilise the plant.
    """
    plant, K = _read_plant(A, B, C, K0)
    states, inputs = plant["B"].shape
    Q, R = np.eye(states) if Q is None else Q, np.eye(inputs) if R is None else R
    args = plant | read_arrays(B=(B, "nu"), Q=(Q, "nn"), R=(R, "uu"))
    P = np.eye(states) if K0 is None else _lyapunov_start(K, args, _lq_weight(K, args))
    return Problem(_trace, {"K": K, "P": Symmetric(P)}, _lq_inequalities, None, args)


def _trace(x: Arrays, args: Arrays) -> Array:
    return jnp.trace(x["P"])


def _lq_weight(K: Array, args: Arrays) -> Array:
    return args["Q"] + (K @ args["C"]).T @ args["R"] @ (K @ args["C"])


def _lq_inequalities(x: Arrays, args: Arrays) -> Arrays:
    PF = x["P"] @ _closed_loop(x["K"], args)
    return {"P": x["P"], "lyapunov": -(PF + PF.T + _lq_weight(x["K"], args))}


def hinf_feedback(
    A: Any, B: Any, C: Any, B1: Any, C1: Any, D11: Any, D12: Any, D21: Any, K0: Any = None
) -> Problem:
    """The gain of least H-infinity norm from w to z, over `{"K", "P", "gamma"}`, for

        ẋ = A x + B₁w + B u,   z = C₁x + D₁₁w + D₁₂u,   y = C x + D₂₁w.

    The constraint is the bounded real lemma. The start is K0, or zero.
    """
    plant, K = _read_plant(A, B, C, K0)
    args = plant | read_arrays(
        B=(B, "nu"), C=(C, "yn"), B1=(B1, "nw"), C1=(C1, "zn"),
        D11=(D11, "zw"), D12=(D12, "zu"), D21=(D21, "yw"),
    )  # fmt: skip
    P = _lyapunov_start(K, args, jnp.eye(len(plant["A"])))
    x0 = {"K": K, "P": Symmetric(P), "gamma": 1.0}
    return Problem(_gamma, x0, _bounded_real, None, args)


def _gamma(x: Arrays, args: Arrays) -> Array:
    return x["gamma"]


def _bounded_real(x: Arrays, args: Arrays) -> Arrays:
    K, P, gamma = x["K"], x["P"], x["gamma"]
    PF = P @ _closed_loop(K, args)
    PB = P @ (args["B1"] + args["B"] @ K @ args["D21"])
    C = args["C1"] + args["D12"] @ K @ args["C"]
    D = args["D11"] + args["D12"] @ K @ args["D21"]
    I_z, I_w = (jnp.eye(size) for size in D.shape)
    lemma = jnp.block([[PF + PF.T, PB, C.T], [PB.T, -gamma * I_w, D.T], [C, D, -gamma * I_z]])
    return {"P": P, "bounded_real": -lemma}


def hermite_feedback(A: Any, B: Any, C: Any, K0: Any = None) -> Problem:
    """A small gain with a margin of stability, with no Lyapunov matrix. Over `{"K", "margin"}`:

        minimise ‖K‖² − margin   subject to   H(K) − margin·I ⪰ 0

    H is the Hermite matrix of det(sI − A − BKC), positive definite exactly if the loop is stable.
    The start is K0, or all ones. The model is from Fiala, Kočvara and Stingl's PENLAB paper.
    """
    plant, K = _read_plant(A, B, C, K0)
    x0 = {"K": jnp.ones_like(K) if K0 is None else K, "margin": 0.0}
    return Problem(_gain_less_margin, x0, _hermite_inequality, None, plant)


def _gain_less_margin(x: Arrays, args: Arrays) -> Array:
    return jnp.sum(x["K"] ** 2) - x["margin"]


def _hermite_inequality(x: Arrays, args: Arrays) -> Array:
    q = _characteristic_polynomial(_closed_loop(x["K"], args))
    order = q.size - 1
    i, j, k, l = np.ogrid[:order, :order, : order + 1, : order + 1]
    low = np.minimum(i, j)
    terms = ((i + j) % 2 == 0) & (k <= low) & (k + l == i + j + 1)
    return (2.0 * terms * (-1.0) ** (low - k)) @ q @ q - x["margin"] * jnp.eye(order)


def _characteristic_polynomial(F: Array) -> Array:
    """Ascending coefficients, by Berkowitz's recurrence: it never divides, so it is smooth."""
    order = len(F)
    before = jnp.tri(order, k=-1)  # row s marks the leading s × s submatrix

    def power(columns: Array, _: None) -> tuple[Array, Array]:
        return before * (columns @ F.T), jnp.sum(F * columns, axis=1)

    _, products = lax.scan(power, before * F.T, length=order - 1)
    factors = jnp.vstack([jnp.ones(order), -jnp.diag(F), -products]).T * np.tri(order, order + 1, 1)
    lag = np.arange(order + 1)[:, None] - np.arange(order + 1)
    toeplitz = factors[:, lag] * (lag >= 0) * np.tri(order, order + 1, 1)[..., None]
    q, _ = lax.scan(lambda q, T: (T @ q, None), jnp.eye(order + 1)[0], toeplitz)
    return q[::-1]


def _read_plant(A: Any, B: Any, C: Any, K0: Any) -> tuple[Arrays, Array]:
    plant = read_arrays(A=(A, "nn"), B=(B, "nu"), C=(C, "yn"))
    K0 = np.zeros((plant["B"].shape[1], len(plant["C"]))) if K0 is None else K0
    return plant, read_arrays(B=(B, "nu"), C=(C, "yn"), K0=(K0, "uy"))["K0"]


def _closed_loop(K: Array, args: Arrays) -> Array:
    return args["A"] + args["B"] @ K @ args["C"]


def _lyapunov_start(K: Array, args: Arrays, weight: Array) -> np.ndarray:
    """Twice the solution of FᵀP + PF + weight = 0 if K stabilises, else the identity."""
    F = np.asarray(_closed_loop(K, args))
    if np.linalg.eigvals(F).real.max() >= 0:
        return np.eye(len(F))
    P = solve_continuous_lyapunov(F.T, -np.asarray(weight))
    return P + P.T
