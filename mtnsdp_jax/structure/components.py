"""Finding independent groups: of the rows of a block, and of the variables of a Newton matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtnsdp_jax.newton.arrow import ArrowPlan
from mtnsdp_jax.structure.grouping import padded_rows

_GAIN = 30  # the arrow form does less in each operation, so it must save this many times the flops
_SMALLEST_SPLIT = 32  # the order from which a block's pieces repay compiling them apart
_MOST_SIZES = 2  # pieces of any further size stay together as one


def diagonal_pieces(nonzero: np.ndarray) -> list[np.ndarray]:
    """The rows (k, size) of the pieces that a stack's blocks share, by size, if splitting pays."""
    order = nonzero.shape[-1]
    if order < _SMALLEST_SPLIT:
        return []
    _, labels = connected_components(sparse.csr_array(nonzero.sum(axis=0)), directed=False)
    rows = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[rows]]  # of the piece of each of those rows
    commonest = np.argsort(-np.bincount(sizes), kind="stable")[:_MOST_SIZES]
    groups = [rows[sizes == size].reshape(-1, size) for size in commonest if size in sizes]
    if (rest := rows[~np.isin(sizes, commonest)]).size:
        groups.append(rest[None])
    return groups if 2 * sum(g.size * g.shape[1] ** 2 for g in groups) <= order**3 else []


def plan_arrow(
    cliques: Sequence[np.ndarray], hessian: sparse.csr_array, dense_rows: int
) -> ArrowPlan | None:
    """The arrow form, if it pays. Each row of a clique table lists coupled variables, or n."""
    n = hessian.shape[0]
    graph = sparse.csr_array(hessian + hessian.T)
    for table in cliques:
        rows, slots = np.nonzero(table < n)
        members = sparse.csr_array(
            (np.ones(rows.size, bool), (rows, table[rows, slots])), (len(table), n)
        )
        graph += members.T @ members
    neighbours = np.diff(graph.indptr)
    shared = neighbours > 4 * np.median(neighbours) + 16
    inside = np.flatnonzero(~shared)
    count, labels = connected_components(graph[inside][:, inside], directed=False)
    size, width = int(np.bincount(labels).max()), int(shared.sum()) + dense_rows
    if _GAIN * (count * size * (size + width) ** 2 + width**3) > n**3:
        return None
    groups = sparse.csr_array((np.ones(inside.size, bool), (labels, inside)), (count, n))
    return ArrowPlan(padded_rows(groups, size, n), np.flatnonzero(shared).astype(np.int32))
