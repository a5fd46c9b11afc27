"""The best L2 gain under state feedback, from the game Riccati equation and with no SDP."""

import numpy as np
import scipy.linalg


def is_achievable(A, B, E, t):
    """Whether AᵀP + PA + I − P(BBᵀ − EEᵀ/t)P = 0 has a stabilising solution P ⪰ 0."""
    order = len(A)
    hamiltonian = np.block([[A, E @ E.T / t - B @ B.T], [-np.eye(order), -A.T]])
    _, V, stable = scipy.linalg.schur(hamiltonian, sort=lambda real, imag: real < -1e-7)
    # P = V₂V₁⁻¹ is congruent to V₁ᵀV₂, which stays finite where P does not.
    return stable == order and np.linalg.eigvalsh(V[:order, :order].T @ V[order:, :order])[0] > 0


def least_squared_gain(A, B, E):
    """The infimum over u = Lx of the squared L2 gain from w to (x, u), for ẋ = Ax + Bu + Ew."""
    low, high = 1e-6, 1e6
    assert is_achievable(A, B, E, high) and not is_achievable(A, B, E, low)
    while high > (1 + 1e-10) * low:
        t = np.sqrt(low * high)
        low, high = (low, t) if is_achievable(A, B, E, t) else (t, high)
    return high
