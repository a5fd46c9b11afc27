"""Grouping variables so that one derivative pass serves a whole group."""

import numpy as np
from scipy import sparse

from mtnsdp_jax.newton.passes import Colouring


def colour(pattern: sparse.csr_array) -> Colouring:
    """Colour the columns greedily, so that no row holds two of one colour. Unused ones get −1."""
    by_column = sparse.csc_array(pattern)
    starts, rows = by_column.indptr, by_column.indices
    colours = np.full(pattern.shape[1], -1, np.int32)
    taken = np.zeros((pattern.shape[0], 1), bool)  # the colours that each row holds so far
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
