"""Planning the sparse formulas for a stack of large blocks."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtnsdp_jax.newton.jacobians.sparse import Bucket, SparsePlan
from mtnsdp_jax.newton.passes import Chunking
from mtnsdp_jax.structure import memory
from mtnsdp_jax.structure.colouring import colour
from mtnsdp_jax.structure.dependence import Dependence
from mtnsdp_jax.structure.grouping import padded_rows, padded_stack, size_classes

_MOST_UNROLLED = 8  # rows of support for which the entrywise formula is written out
_SUM = 1.0  # nanoseconds to add one nonzero's term
_WORTH_SPLITTING = 1e7  # nanoseconds a step, since each group of blocks is compiled apart
_CACHED = 8  # chunks this much below the memory limit stay in the processor's cache


class _Block(NamedTuple):
    """Its variables are numbered among themselves, so that its size does not grow with n."""

    variables: np.ndarray  # ascending: their numbers in x
    p: np.ndarray
    q: np.ndarray
    pattern: sparse.csr_array  # (entries, variables)
    support: sparse.csr_array  # (variables, rows of the block)

    @classmethod
    def read(cls, dependence: Dependence) -> "_Block":
        p, q = np.nonzero(np.triu(dependence.rows))
        whole = dependence.table[dependence.rows[p, q]]
        variables, own = np.unique(whole.indices, return_inverse=True)
        pattern = sparse.csr_array((whole.data, own, whole.indptr), (p.size, variables.size))
        ends = np.repeat([p, q], np.diff(whole.indptr), axis=1).ravel()
        places, shape = (np.tile(own, 2), ends), (variables.size, len(dependence.rows))
        return cls(
            variables, p, q, pattern, sparse.csr_array((np.ones(ends.size, bool), places), shape)
        )

    def own(self, variables: np.ndarray) -> np.ndarray:
        """Its numbers for some of its variables, given as in x, without their padding."""
        places = np.searchsorted(self.variables, variables)
        return places[places < self.variables.size]

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.support.indptr)

    @property
    def counts(self) -> np.ndarray:
        """The nonzeros of each variable."""
        return np.bincount(self.pattern.indices, minlength=self.pattern.shape[1])


class _Class(NamedTuple):
    """Variables with a similar size of support."""

    size: int  # the largest
    members: np.ndarray  # (blocks, variables), padded with n
    width: int  # the most nonzeros of one
    entries: int  # that this class and the sparser ones touch


class Entrywise:
    """The sparse formulas for one stack: what they would cost, and their plan."""

    def __init__(self, dependence: Dependence) -> None:
        self.order, self.n = dependence.rows.shape[-1], dependence.table.shape[1]
        self.pattern = dependence.table[np.unique(dependence.rows)]  # each kind of entry once
        self.blocks = [_Block.read(Dependence(rows, dependence.table)) for rows in dependence.rows]
        self.padding = max(block.pattern.nnz for block in self.blocks)  # a nonzero's number
        sizes = np.concatenate([block.sizes for block in self.blocks])
        counts = np.concatenate([block.counts for block in self.blocks])

        def cost(size: int) -> float:
            """Of a column, and of a row, if the class had only this size."""
            touched = counts[sizes <= size].sum() / len(self.blocks)
            padded = counts[sizes <= size].max() * np.count_nonzero(sizes) / len(self.blocks)
            return self._column_cost(size, touched) + _SUM * padded

        limits = size_classes(sizes[sizes > 0], cost)
        self.classes: list[_Class] = []
        for low, high in zip([0, *limits], limits, strict=False):
            members = [b.variables[(low < b.sizes) & (b.sizes <= high)] for b in self.blocks]
            entries = max(np.count_nonzero(b.pattern @ (b.sizes <= high)) for b in self.blocks)
            width = int(counts[(low < sizes) & (sizes <= high)].max())
            self.classes.append(_Class(high, padded_stack(members, self.n), width, int(entries)))

    def _formula_costs(self, size: int, entries: float) -> tuple[float, float]:
        """Nanoseconds for E(G_j) at the needed entries alone, and in full."""
        direct = 0.7 * size * entries if size <= _MOST_UNROLLED else np.inf
        return direct, self.order**2 * (1 + size / 20) + entries

    def _column_cost(self, size: int, entries: float) -> float:
        gathering = size * self.order * (2 + size / 20) + size**2
        return min(self._formula_costs(size, entries)) + gathering

    def _summed(self, number: int) -> int:
        """The terms that a column of a class adds up, padding included."""
        return sum(group.members.shape[1] * group.width for group in self.classes[: number + 1])

    @property
    def cost(self) -> float:
        """Nanoseconds a step."""
        return sum(
            group.members.size
            * (self._column_cost(group.size, group.entries) + _SUM * self._summed(i))
            for i, group in enumerate(self.classes)
        )

    def unlike_blocks(self) -> list[np.ndarray]:
        """Groups of blocks that are better planned apart, or none.

        Blocks that share formulas are padded to each other. That wastes most of the work where one
        is as sparse as X, and another as dense as AᵀX + XA.
        """
        counts = [np.count_nonzero(group.members < self.n, axis=1) for group in self.classes]
        kinds = np.argmax(counts, axis=0)  # the class that holds most of each block's variables
        if np.ptp(kinds) == 0 or self.cost < _WORTH_SPLITTING:
            return []
        return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]

    def plan(self, chunking: Chunking, devices: int, capacity: int) -> SparsePlan:
        variables = np.concatenate([group.members for group in self.classes], axis=1)
        ps, qs, entries, owners = zip(*map(self._nonzeros, self.blocks, variables), strict=True)
        buckets, first = [], 0
        for number, group in enumerate(self.classes):
            blocks = zip(self.blocks, group.members, ps, qs, entries, owners, strict=True)
            parts = [
                self._tables(group, b, v, p[e], q[e], owner - first)
                for b, v, p, q, e, owner in blocks
            ]
            direct, full = self._formula_costs(group.size, group.entries)
            work = self.order * (self.order if full < direct else group.size)
            each = len(parts) * max(self._summed(number), work)
            share = -(-group.members.shape[1] // devices)
            chunks = Chunking(memory.chunk_size(capacity, _CACHED * each, share), devices)
            tables = (np.stack(arrays) for arrays in zip(*parts, strict=True))
            support, slots, nonzeros = tables
            buckets.append(Bucket(support, slots, nonzeros, chunks, full < direct, group.entries))
            first += group.members.shape[1]
        return SparsePlan(
            p=padded_stack(ps, 0),
            q=padded_stack(qs, 0),
            entry=padded_stack([np.append(entry, 0) for entry in entries], 0),
            owner=padded_stack([np.append(owner, first) for owner in owners], first),
            variables=variables,
            buckets=tuple(buckets),
            colouring=colour(self.pattern),
            chunking=chunking,
            order=self.order,
            in_order=np.array_equal(variables, [np.arange(self.n)]),
        )

    def _nonzeros(self, block: _Block, variables: np.ndarray) -> tuple[np.ndarray, ...]:
        """(p, q, entry, owner), sorted by owner, with the entries numbered as they first appear."""
        place = np.zeros(block.variables.size, int)
        place[block.own(variables)] = np.flatnonzero(variables < self.n)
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

    def _tables(
        self,
        group: _Class,
        block: _Block,
        variables: np.ndarray,
        p: np.ndarray,
        q: np.ndarray,
        owner: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The support, the slots and the nonzeros of a bucket's variables in one block."""
        real, size = block.own(variables), group.size
        support = np.full((variables.size, size), self.order, np.int32)
        support[: real.size] = padded_rows(block.support[real], size, self.order)
        mine = np.flatnonzero((owner >= 0) & (owner < variables.size))
        owner = owner[mine]
        keys = (np.arange(variables.size)[:, None] * (self.order + 1) + support).ravel()
        i, j = (np.searchsorted(keys, owner * (self.order + 1) + r[mine]) % size for r in (p, q))
        slots = np.full((variables.size, size, size), self.padding, np.int32)
        slots[owner, i, j] = slots[owner, j, i] = mine
        nonzeros = np.full((variables.size, group.width), self.padding, np.int32)
        nonzeros[owner, np.arange(mine.size) - np.searchsorted(owner, owner)] = mine
        return support % self.order, slots, nonzeros
