"""The large leaves of G that are dense arrays, though most of their entries are always zero."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mtnsdp_jax.model.blocks import BlockLayout, BlockLeaf
from mtnsdp_jax.structure.dependence import Dependence
from mtnsdp_jax.structure.patterns import Patterns
from mtnsdp_jax.structure.pieces import diagonal_pieces

SMALLEST = 250  # order: below this, a dense step is too quick for cliques to repay their compiling
_DENSEST = 0.1  # the share of the entries that may be nonzero


@dataclass(frozen=True, eq=False)
class SparseBlock:
    """A stack's rows are the nodes of one graph."""

    number: int  # of the leaf
    leaf: BlockLeaf
    graph: sparse.csr_array
    load: np.ndarray  # the variables in each row
    variables: int  # in a block, at most
    cost_share: float  # of a whole block's, that its diagonal pieces have


def find_sparse_blocks(found: Patterns, layout: BlockLayout) -> tuple[SparseBlock, ...]:
    blocks = []
    for stack, group in enumerate(layout.groups):
        first = 0
        for number in group:
            leaf = layout.leaves[number]
            own, first = slice(first, first + leaf.count), first + leaf.count
            nonzero = found.nonzero[stack][own]
            if leaf.order < SMALLEST or nonzero.mean() > _DENSEST:
                continue
            graph = sparse.block_diag([sparse.csr_array(block) for block in nonzero], "csr")
            by_rows = Dependence(found.G[stack].rows[own], found.G[stack].table).reduce([2])
            variables = int(by_rows.reduce([1]).counts.max())
            pieces = diagonal_pieces(found.nonzero[stack])
            share = sum(p.size * p.shape[1] ** 2 for p in pieces) / leaf.order**3 if pieces else 1.0
            blocks.append(
                SparseBlock(number, leaf, graph, 1.0 * by_rows.counts.ravel(), variables, share)
            )
    return tuple(blocks)
