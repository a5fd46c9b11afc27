"""Finding the independent groups of variables in a Newton matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtnsdp_jax.newton.arrow import ArrowPlan
from mtnsdp_jax.structure.grouping import padded_rows

_GAIN = 30  # the arrow form does less in each operation, so it must save this many times the flops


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
