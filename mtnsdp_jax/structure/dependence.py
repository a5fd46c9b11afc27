"""Which variables each entry of an array may depend on.

Entries hold the number of a row in a table of sets. Moving data then moves only those numbers, and
a million entries that depend on the same thousand variables cost one row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

# A union that would touch more (entry, variable) pairs than this is replaced by a coarser one.
BUDGET = 30_000_000


class Dependence(NamedTuple):
    rows: np.ndarray  # shaped like the array; row 0 is the empty set
    table: sparse.csr_array  # (sets, variables), boolean

    @classmethod
    def identity(cls, n: int) -> "Dependence":
        return cls(np.arange(1, n + 1, dtype=np.int32), _table(sparse.eye_array(n, dtype=bool)))

    @classmethod
    def none(cls, shape: tuple[int, ...], n: int) -> "Dependence":
        return cls(np.broadcast_to(np.int32(0), shape), sparse.csr_array((1, n), dtype=bool))

    @property
    def counts(self) -> np.ndarray:
        """The number of variables of each entry."""
        return np.diff(self.table.indptr)[self.rows]

    def where(self, mask: np.ndarray) -> "Dependence":
        return Dependence(np.where(mask, self.rows, np.int32(0)), self.table)

    def matrix(self) -> sparse.csr_array:
        """One row for each entry."""
        return self.table[self.rows.ravel()]

    def collect(self, targets: np.ndarray, shape: tuple[int, ...]) -> "Dependence":
        """Unite the entries that have the same flat target. A negative target drops its entry."""
        rows, targets = np.broadcast_arrays(self.rows, targets)
        live = (rows > 0) & (targets >= 0)
        used, compact = np.unique(targets[live], return_inverse=True)
        ones = np.ones(compact.size, bool)
        incidence = sparse.csr_array(
            (ones, (compact, rows[live])), (used.size, self.table.shape[0])
        )
        result = np.zeros(shape, np.int32)
        if np.diff(self.table.indptr)[incidence.indices].sum() > BUDGET:
            result.reshape(-1)[used] = 1
            return Dependence(result, everything([self], ()).table)
        result.reshape(-1)[used] = np.arange(1, used.size + 1)
        return Dependence(result, _table(incidence @ self.table))

    def reduce(self, axes: Sequence[int]) -> "Dependence":
        """Unite along axes, which are kept with length one."""
        shape = tuple(1 if axis in axes else size for axis, size in enumerate(self.rows.shape))
        return self.collect(np.arange(np.prod(shape, dtype=int)).reshape(shape), shape)


def share_table(parts: Sequence[Dependence]) -> tuple[list[np.ndarray], sparse.csr_array]:
    """The parts' rows, renumbered for one table."""
    tables = {id(part.table): part.table for part in parts if part.table.nnz}
    if len(tables) <= 1:
        table = next(iter(tables.values()), parts[0].table)
        return [
            p.rows if p.table.nnz else np.broadcast_to(np.int32(0), p.rows.shape) for p in parts
        ], table
    offsets = dict(
        zip(tables, np.cumsum([0, *(t.shape[0] for t in tables.values())]), strict=False)
    )
    rows = [
        np.where(p.rows > 0, p.rows + np.int32(offsets[id(p.table)]), 0)
        if p.table.nnz
        else 0 * p.rows
        for p in parts
    ]
    return rows, sparse.vstack(list(tables.values()), format="csr")


def unite(first: Dependence, second: Dependence) -> Dependence:
    """Entry by entry, with broadcasting."""
    rows, table = share_table([first, second])
    a, b = np.broadcast_arrays(*rows)
    result = np.array(np.maximum(a, b))
    mixed = (a != b) & (a > 0) & (b > 0)
    if not mixed.any():
        return Dependence(result, table)
    count = table.shape[0]
    pairs, numbers = np.unique(a[mixed].astype(np.int64) * count + b[mixed], return_inverse=True)
    members = Dependence(np.stack(np.divmod(pairs, count)), table).reduce([0])
    result[mixed] = count + members.rows[0, numbers]
    return _without_unused_rows(result, sparse.vstack([table, members.table], format="csr"))


def everything(parts: Sequence[Dependence], shape: tuple[int, ...]) -> Dependence:
    """Every entry depends on all that any part does."""
    variables = np.zeros(parts[0].table.shape[1], bool)
    for part in parts:
        variables[_without_unused_rows(*part).table.indices] = True
    return Dependence(
        np.broadcast_to(np.int32(1), shape), _table(sparse.csr_array(variables[None]))
    )


def _without_unused_rows(rows: np.ndarray, table: sparse.csr_array) -> Dependence:
    used = np.zeros(table.shape[0], bool)
    used[0] = used[rows] = True
    return Dependence(np.asarray(np.cumsum(used, dtype=np.int32)[rows] - 1), table[used])


def _table(sets: sparse.sparray) -> sparse.csr_array:
    return sparse.vstack([sparse.csr_array((1, sets.shape[1]), dtype=bool), sets], format="csr")
