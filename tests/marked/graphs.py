"""Sparse matrices and a power network for the tests."""

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO


def hermitian(diagonal, edges, values):
    nodes = np.arange(len(diagonal))
    indices = np.r_[np.c_[nodes, nodes], edges, edges[:, ::-1]]
    return BCOO(
        (jnp.concatenate([diagonal, values, values.conj()]), indices), shape=(nodes.size,) * 2
    )


def ring(order):
    return np.c_[np.arange(order), np.roll(np.arange(order), -1)]


def grid(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.r_[
        np.c_[nodes[1:].ravel(), nodes[:-1].ravel()],
        np.c_[nodes[:, 1:].ravel(), nodes[:, :-1].ravel()],
    ]


def network():
    """A ring of four buses in MATPOWER's tables, with most of their special cases."""
    bus = [
        [10, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.05, 1.05],
        [20, 1, 90, 30, 0, 10, 1, 1, 0, 230, 1, 1.1, 0.9],
        [30, 2, 20, 5, 2, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        [40, 1, 110, 35, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        [50, 4, 999, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
    ]
    gen = [
        [10, 0, 0, np.inf, -np.inf, 1, 100, 1, 250, 10],
        [30, 0, 0, 80, -80, 1, 100, 1, 200, 0],
        [40, 0, 0, 20, -20, 1, 100, 1, 0, 0],
        [20, 0, 0, 99, -99, 1, 100, 0, 999, 0],
    ]
    gencost = [
        [2, 0, 0, 3, 0.02, 12, 100],
        [2, 0, 0, 2, 30, 0, 0],
        [2, 0, 0, 1, 0, 0, 0],
        [2, 0, 0, 1, 0, 0, 0],
    ]
    branch = [
        [10, 20, 0.02, 0.1, 0.04, 0, 0, 0, 0, 0, 1, -360, 360],
        [30, 20, 0.01, 0.08, 0, 150, 0, 0, 1.02, 2, 1, -30, 30],
        [30, 40, 0.03, 0.12, 0.03, 150, 0, 0, 0, 0, 1, 0, 0],
        [40, 10, 0.02, 0.09, 0.02, 80, 0, 0, 0, 0, 1, -30, 30],
        [10, 30, 0.01, 0.01, 0, 0, 0, 0, 0, 0, 0, -30, 30],
    ]
    return {"baseMVA": 100, "bus": bus, "gen": gen, "gencost": gencost, "branch": branch}
