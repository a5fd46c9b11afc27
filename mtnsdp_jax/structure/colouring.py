"""Grouping variables so that one derivative pass serves a whole group."""

import numpy as np
from scipy import sparse

from mtnsdp_jax.newton.passes import Colouring
from mtnsdp_jax.structure.grouping import is_hub


def colour(pattern: sparse.csr_array) -> Colouring:
    """Colour the columns greedily, so that no row holds two of one colour. Unused ones get −1."""
    colours = np.full(pattern.shape[1], -1, np.int32)
    colours[pattern.indices] = 0
    by_column = sparse.csc_array(pattern[np.diff(pattern.indptr) > 1])
    starts, rows = by_column.indptr, by_column.indices
    taken = np.zeros((by_column.shape[0], 1), bool)  # the colours that each row holds so far
    for column in np.argsort(-np.diff(starts), kind="stable"):
        touched = rows[starts[column] : starts[column + 1]]
        if not touched.size:
            break
        used = taken[touched].any(axis=0)
        if used.all():
            taken = np.hstack([taken, np.zeros_like(taken)])
        colours[column] = used.size if used.all() else used.argmin()
        taken[touched, colours[column]] = True
    return Colouring(colours, max(1, int(colours.max()) + 1))


def colour_symmetric(pattern: sparse.csr_array) -> tuple[Colouring, np.ndarray]:
    """A colouring, and for each nonzero the pass that gives it and its entry there.

    A long row would need a colour for each of its entries. It is read from its own column instead.
    """
    hubs = is_hub(np.diff(pattern.indptr), pattern.shape[0])
    others = np.flatnonzero(~hubs)
    plain = colour(pattern[others][:, others])
    colours = np.empty(hubs.size, np.int32)
    colours[others], colours[hubs] = plain.colours, plain.count + np.arange(hubs.sum())
    rows, columns = pattern.nonzero()
    sources = np.where(hubs[rows], [colours[rows], columns], [colours[columns], rows])
    return Colouring(colours, plain.count + int(hubs.sum())), sources
