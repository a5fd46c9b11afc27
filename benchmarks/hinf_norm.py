"""The H-infinity norm of a closed loop, from Hamiltonian eigenvalues and with no Lyapunov matrix.

A plant is a dict of the matrices that `problems.hinf_feedback` takes, by their names.
"""

import numpy as np

TOLERANCE = 1e-10  # relative
MAX_LEVELS = 50  # the levels converge quadratically, so a handful is usual


def closed_loop(plant, K):
    """The system (F, B, C, D) from w to z under u = K y."""
    BK, DK = plant["B"] @ K, plant["D12"] @ K
    return (
        plant["A"] + BK @ plant["C"],
        plant["B1"] + BK @ plant["D21"],
        plant["C1"] + DK @ plant["C"],
        plant["D11"] + DK @ plant["D21"],
    )


def true_norm(plant, K):
    """Infinite unless K stabilises the plant."""
    return peak(*closed_loop(plant, np.asarray(K)))[0]


def peak(F, B, C, D):
    """The norm and a frequency that attains it, by Boyd and Balakrishnan's level sets."""
    if not np.isfinite(F).all() or (poles := np.linalg.eigvals(F)).real.max() >= 0:
        return np.inf, np.nan

    def highest(frequencies):
        responses = C @ np.linalg.solve(1j * frequencies[:, None, None] * np.eye(len(F)) - F, B) + D
        return max(zip(np.linalg.norm(responses, 2, axis=(1, 2)), frequencies, strict=True))

    # The grid gives a first level clear of ‖D‖, at which the Hamiltonian is undefined.
    speeds = np.abs(poles)
    grid = np.geomspace(speeds.min() / 10, speeds.max() * 10, 20)
    best = max(highest(np.r_[0, speeds, grid]), (np.linalg.norm(D, 2), np.inf))
    for _ in range(MAX_LEVELS if best[0] > 0 else 0):
        level = (1 + TOLERANCE) * best[0]
        # The level is crossed at the imaginary eigenvalues. Rounding moves those off the axis, so
        # all are kept: a needless frequency does no harm.
        crossings = np.unique(np.r_[0, np.abs(_hamiltonian_eigenvalues(F, B, C, D, level).imag)])
        best = max(best, highest(np.r_[crossings, (crossings[1:] + crossings[:-1]) / 2]))
        if best[0] <= level:
            break
    return best


def _hamiltonian_eigenvalues(F, B, C, D, level):
    B, C, D = B / np.sqrt(level), C / np.sqrt(level), D / level
    BR = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, B.T).T
    M = F + BR @ D.T @ C
    weight = C.T @ np.linalg.solve(np.eye(len(D)) - D @ D.T, C)
    return np.linalg.eigvals(np.block([[M, BR @ B.T], [-weight, -M.T]]))
