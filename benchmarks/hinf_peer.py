"""The usual way to design for H-infinity without an SDP: BFGS on the nonsmooth norm, as in HIFOO.

The method is Lewis and Overton's: plain BFGS, with a line search for the weak Wolfe conditions.
"""

import numpy as np

from benchmarks.hinf_norm import closed_loop, peak

MAX_ITERATIONS = 1000
MAX_TRIALS = 60  # of one line search; more halvings than a float64 has bits
DECREASE, CURVATURE = 1e-4, 0.5  # the constants of the two Wolfe conditions


def norm_and_gradient(plant, K):
    """The gradient is that of the largest singular value at the peak's frequency."""
    F, B, C, D = closed_loop(plant, K)
    norm, frequency = peak(F, B, C, D)
    if np.isinf(norm):
        return norm, np.full_like(K, np.nan)
    if np.isinf(frequency):
        resolvent = np.zeros_like(F)
    else:
        resolvent = np.linalg.inv(1j * frequency * np.eye(len(F)) - F)
    U, _, Vh = np.linalg.svd(C @ resolvent @ B + D)
    left = U[:, 0].conj() @ (C @ resolvent @ plant["B"] + plant["D12"])
    right = (plant["C"] @ resolvent @ B + plant["D21"]) @ Vh[0].conj()
    return norm, np.outer(left, right).real


def bfgs(plant, K0):
    """One run from a stabilising gain. Returns the last gain and the number of iterations."""

    def evaluate(k):
        norm, gradient = norm_and_gradient(plant, k.reshape(K0.shape))
        return norm, gradient.ravel()

    k, identity = K0.ravel(), np.eye(K0.size)
    norm, gradient = evaluate(k)
    H = identity / (np.linalg.norm(gradient) or 1)  # the first trial step has unit length
    steps = 0
    while steps < MAX_ITERATIONS and (slope := -gradient @ H @ gradient) < 0:
        s, norm, new_gradient, wolfe = _search(evaluate, k, -H @ gradient, norm, slope)
        k, steps = k + s, steps + 1
        if not wolfe or not s @ (y := new_gradient - gradient) > 0:
            break
        V = identity - np.outer(s, y) / (s @ y)
        H, gradient = V @ H @ V.T + np.outer(s, s) / (s @ y), new_gradient
    return k.reshape(K0.shape), steps


def _search(evaluate, k, direction, norm, slope):
    """Double, then bisect. Returns a step, the norm and gradient there, and whether both Wolfe
    conditions hold. If not, it is the longest step that gave enough decrease, or zero."""
    low, high, length = 0.0, np.inf, 1.0
    found = np.zeros_like(k), norm, None
    for _ in range(MAX_TRIALS):
        value, gradient = evaluate(k + length * direction)
        if value < norm + DECREASE * length * slope:
            low, found = length, (length * direction, value, gradient)
            if gradient @ direction > CURVATURE * slope:
                return *found, True
        else:
            high = length
        length = 2 * low if np.isinf(high) else (low + high) / 2
    return *found, False
