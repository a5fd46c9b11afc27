"""Finding the diagonal pieces into which a block falls apart."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

_SMALLEST_SPLIT = 32  # the order from which a block's pieces repay compiling them apart
_MOST_SIZES = 2  # pieces of any further size stay together as one


def diagonal_pieces(nonzero: np.ndarray) -> list[np.ndarray]:
    """The rows (k, size) of the pieces that a stack's blocks share, by size, if splitting pays."""
    order = nonzero.shape[-1]
    if order < _SMALLEST_SPLIT or nonzero[:, 0].all(axis=1).any():
        return []
    _, labels = connected_components(sparse.csr_array(nonzero.sum(axis=0)), directed=False)
    rows = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[rows]]  # of the piece of each of those rows
    commonest = np.argsort(-np.bincount(sizes), kind="stable")[:_MOST_SIZES]
    groups = [rows[sizes == size].reshape(-1, size) for size in commonest if size in sizes]
    if (rest := rows[~np.isin(sizes, commonest)]).size:
        groups.append(rest[None])
    return groups if 2 * sum(g.size * g.shape[1] ** 2 for g in groups) <= order**3 else []
