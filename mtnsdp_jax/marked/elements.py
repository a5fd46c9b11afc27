"""Giving each clique the whole of its elements, such as the bars of a truss or a graph's edges.

An element's matrix is singular, and a slender structure leaves little slack along its rigid
motions. If its entries lay in different cliques, the new variables would have to follow its
stiffness to within that slack, and on a nonlinear G the steps would crawl. Moving a value from one
clique to another only changes what the new variables mean, so no guess can make an answer wrong.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtnsdp_jax.marked.decomposition import Slots
from mtnsdp_jax.marked.lifting import Lifting, selection
from mtnsdp_jax.marked.pattern import Pattern
from mtnsdp_jax.structure.dependence import Dependence

_MOST_VARIABLES = 100  # of an element; a value that depends on more is taken to be in none


class Elements(NamedTuple):
    """An element is the stored values that depend on the same variables."""

    labels: np.ndarray  # for each value; 0 is no element
    starts: np.ndarray  # the variables of each label, as in a CSR matrix
    variables: np.ndarray

    @classmethod
    def of(cls, values: Dependence) -> "Elements":
        rows = np.r_[0, values.where(values.counts <= _MOST_VARIABLES).rows.ravel()]
        used, row = np.unique(rows, return_inverse=True)
        sets = values.table[used]
        # A random code for each set, which is 0 for the empty one. Its 2⁶⁴ values do not collide.
        weights = np.random.default_rng(0).integers(2**64, size=sets.shape[1], dtype=np.uint64)
        codes = sets.astype(np.uint64) @ weights
        _, first, label = np.unique(codes, return_index=True, return_inverse=True)
        sets = sets[first]
        return cls(label[row[1:]], sets.indptr, sets.indices)

    @property
    def sets(self) -> sparse.csr_array:
        shape = self.starts.size - 1, self.variables.max(initial=0) + 1
        return sparse.csr_array((np.ones(self.variables.size), self.variables, self.starts), shape)


class _Values(NamedTuple):
    """The stored values of a real matrix that belong to an element."""

    numbers: np.ndarray  # in r
    weights: np.ndarray  # in their upper entries, which take half of each mirror image
    keys: np.ndarray  # of those entries
    labels: np.ndarray


class _Moves(NamedTuple):
    values: _Values
    keys: np.ndarray  # of the entry in which each moves
    targets: np.ndarray  # its new slot, or −1 to stay

    def change(self, slots: Slots, shape: tuple[int, int]) -> tuple[sparse.csr_array, np.ndarray]:
        """Of the map from r to the slots; and the entries that it touches."""
        sources = slots.owning(self.keys)
        moves = (self.targets >= 0) & (self.targets != sources)
        numbers, weights = self.values.numbers[moves], self.values.weights[moves]
        new, old = (selection(at[moves], numbers, shape, weights) for at in (self.targets, sources))
        return new - old, self.keys[moves]


def kept_whole(
    lifting: Lifting, pattern: Pattern, slots: Slots, order: int, elements: Elements
) -> Lifting:
    """The same sum over the cliques, for a real matrix. What moves is not shared at the start."""
    stored = pattern.real.tocoo()
    columns = stored.col, stored.data, pattern.entries[stored.row], elements.labels[stored.col]
    values = _Values(*(column[columns[-1] > 0] for column in columns))
    if not values.numbers.size:
        return lifting
    shape = lifting.of_result.shape
    assembled, moved = _to_one_clique(values, slots).change(slots, shape)
    (at_row, of_rows), (at_column, of_columns) = (
        _diagonal_shares(values, nodes, slots, order, elements.sets).change(slots, shape)
        for nodes in np.divmod(values.keys, order)
    )
    shared = ~np.isin(lifting.unit_from @ [order, 1], np.r_[moved, of_rows, of_columns])
    return replace(
        lifting,
        of_result=lifting.of_result + assembled,
        of_moduli=at_row + at_column,
        start=sparse.csr_array(sparse.diags_array(1.0 * shared) @ lifting.start),
    )


def _to_one_clique(values: _Values, slots: Slots) -> _Moves:
    """For repeated indices. The first clique that owns any of an element's entries may hold all."""
    homes = np.full(values.labels.max() + 1, slots.cliques.max())
    np.minimum.at(homes, values.labels, slots.cliques[slots.owning(values.keys)])
    targets = slots.find(homes[values.labels], values.keys)
    scattered = np.isin(values.labels, values.labels[targets < 0])
    return _Moves(values, values.keys, np.where(scattered, -1, targets))


def _diagonal_shares(
    values: _Values, nodes: np.ndarray, slots: Slots, order: int, sets: sparse.csr_array
) -> _Moves:
    """For a diagonal that the user has summed. As in a Laplacian, an edge's share is its modulus.

    `nodes` has one end of each value. Its diagonal must depend on all that the edge does.
    """
    rows, columns = np.divmod(values.keys, order)
    pairs, on_diagonal = values.labels * order + nodes, rows == columns
    of_nodes = selection(rows[on_diagonal], values.labels[on_diagonal], (order, sets.shape[0]))
    edges = np.flatnonzero(~np.isin(pairs, pairs[on_diagonal]))
    edge, variable = sets[values.labels[edges]].nonzero()
    if edges.size:
        edges = np.delete(edges, edge[(of_nodes @ sets)[nodes[edges[edge]], variable] == 0])
    keys, targets = nodes * (order + 1), np.full(nodes.size, -1)
    targets[edges] = slots.find(slots.cliques[slots.owning(values.keys[edges])], keys[edges])
    return _Moves(values, keys, targets)
