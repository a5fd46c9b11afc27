"""Planning the sparse formulas for a stack of large blocks."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtnsdp_jax.newton.passes import Chunking
from mtnsdp_jax.newton.sparse import Bucket, SparsePlan
from mtnsdp_jax.structure import memory
from mtnsdp_jax.structure.colouring import colour
from mtnsdp_jax.structure.dependence import Dependence
from mtnsdp_jax.structure.grouping import padded_rows, padded_stack, size_classes

_MOST_UNROLLED = 8  # rows of support for which the entrywise formula is written out
_CACHED = 8  # chunks this much below the memory limit stay in the processor's cache


class _Block(NamedTuple):
    p: np.ndarray
    q: np.ndarray
    pattern: sparse.csr_array  # (entries, variables)
    support: sparse.csr_array  # (variables, rows of the block)

    @classmethod
    def read(cls, dependence: Dependence) -> "_Block":
        p, q = np.nonzero(np.triu(dependence.rows))
        pattern = dependence.table[dependence.rows[p, q]]
        ends = np.ones(2 * p.size, bool), (np.tile(np.arange(p.size), 2), np.r_[p, q])
        support = sparse.csr_array(
            pattern.T @ sparse.csr_array(ends, (p.size, len(dependence.rows)))
        )
        support.sort_indices()
        return cls(p, q, pattern, support)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.support.indptr)


class Entrywise:
    """The sparse formulas for one stack: what they would cost, and their plan."""

    def __init__(self, dependence: Dependence) -> None:
        self.order, self.n = dependence.rows.shape[-1], dependence.table.shape[1]
        self.blocks = [_Block.read(Dependence(rows, dependence.table)) for rows in dependence.rows]
        self.entries = max(block.p.size for block in self.blocks)
        self.nonzeros = max(block.pattern.nnz for block in self.blocks)
        sizes = np.concatenate([block.sizes for block in self.blocks])
        limits = size_classes(sizes[sizes > 0], self._column_cost)
        # For each class of support size, the variables of each block in it.
        self.classes = {
            high: [np.flatnonzero((low < b.sizes) & (b.sizes <= high)) for b in self.blocks]
            for low, high in zip([0, *limits], limits, strict=False)
        }

    def _formula_costs(self, size: int) -> tuple[float, float]:
        """Nanoseconds for E(G_j) at the needed entries alone, and in full."""
        direct = 1.5 * size * self.entries if size <= _MOST_UNROLLED else np.inf
        return direct, self.order**2 * (1 + size / 20) + self.entries

    def _column_cost(self, size: int) -> float:
        gathering = size * self.order * (2 + size / 20) + size**2
        return min(self._formula_costs(size)) + gathering + 1.5 * self.nonzeros

    @property
    def cost(self) -> float:
        """Nanoseconds a step."""
        columns = (max(map(len, v)) * self._column_cost(size) for size, v in self.classes.items())
        return len(self.blocks) * sum(columns)

    def plan(self, chunking: Chunking, devices: int) -> SparsePlan:
        members = {size: padded_stack(v, self.n) for size, v in self.classes.items()}
        variables = np.concatenate(list(members.values()), axis=1)
        ps, qs, entries, owners = zip(*map(self._nonzeros, self.blocks, variables), strict=True)
        buckets, first = [], 0
        for size, chosen in members.items():
            blocks = zip(self.blocks, chosen, ps, qs, entries, owners, strict=True)
            parts = [
                self._slots(size, b, v, p[e], q[e], owner - first)
                for b, v, p, q, e, owner in blocks
            ]
            direct, full = self._formula_costs(size)
            each = len(parts) * max(
                self.nonzeros, self.order * (self.order if full < direct else size)
            )
            share = -(-chosen.shape[1] // devices)
            chunks = Chunking(memory.chunk_size(_CACHED * each, share), devices)
            support, slots = (np.stack(arrays) for arrays in zip(*parts, strict=True))
            buckets.append(Bucket(support, slots, chunks, full < direct))
            first += chosen.shape[1]
        entry, owner = padded_stack(entries, 0), padded_stack(owners, first)
        count = np.arange(entry.shape[1])
        return SparsePlan(
            p=padded_stack(ps, 0),
            q=padded_stack(qs, 0),
            entry=entry,
            owner=owner,
            variables=variables,
            buckets=tuple(buckets),
            colouring=colour(sparse.vstack([block.pattern for block in self.blocks], format="csr")),
            chunking=chunking,
            one_each=count.size == first and bool(((entry == count) & (owner == count)).all()),
        )

    def _nonzeros(self, block: _Block, variables: np.ndarray) -> tuple[np.ndarray, ...]:
        """(p, q, entry, owner), sorted by owner, with the entries numbered as they first appear."""
        place = np.zeros(self.n + 1, int)
        place[variables] = np.arange(variables.size)
        entry, variable = block.pattern.nonzero()
        by_owner = np.argsort(place[variable], kind="stable")
        used, first, entry = np.unique(entry[by_owner], return_index=True, return_inverse=True)
        kept = used[np.argsort(first)]
        return (
            block.p[kept],
            block.q[kept],
            np.argsort(np.argsort(first))[entry],
            place[variable[by_owner]],
        )

    def _slots(
        self,
        size: int,
        block: _Block,
        variables: np.ndarray,
        p: np.ndarray,
        q: np.ndarray,
        owner: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The support and the slots of a bucket's variables in one block."""
        real = variables[variables < self.n]
        support = np.full((variables.size, size), self.order, np.int32)
        support[: real.size] = padded_rows(block.support[real], size, self.order)
        mine = np.flatnonzero((owner >= 0) & (owner < variables.size))
        keys = (np.arange(variables.size)[:, None] * (self.order + 1) + support).ravel()
        i, j = (
            np.searchsorted(keys, owner[mine] * (self.order + 1) + r[mine]) % size for r in (p, q)
        )
        slots = np.full((variables.size, size, size), self.nonzeros, np.int32)
        slots[owner[mine], i, j] = slots[owner[mine], j, i] = mine
        return support % self.order, slots
