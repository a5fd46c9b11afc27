"""Choosing the cheapest way to differentiate and assemble each part of a problem.

Costs are rough nanoseconds on a CPU core. They only have to rank formulas that differ manyfold.
"""

import functools
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from scipy import sparse

from mtnsdp_jax.flat.plan import HessianPlan, Part, Plan, Rows
from mtnsdp_jax.model.model import Data, Model
from mtnsdp_jax.model.program import Program
from mtnsdp_jax.newton.arrow import ArrowPlan
from mtnsdp_jax.newton.columns import ColumnPlan
from mtnsdp_jax.newton.dense import DensePlan
from mtnsdp_jax.newton.directions import PRODUCT_FORM, Direction
from mtnsdp_jax.newton.local import LocalPlan
from mtnsdp_jax.newton.passes import Chunking, Colouring
from mtnsdp_jax.structure import memory, patterns
from mtnsdp_jax.structure.colouring import colour
from mtnsdp_jax.structure.components import diagonal_pieces, plan_arrow
from mtnsdp_jax.structure.dependence import BUDGET, Dependence
from mtnsdp_jax.structure.entries import Entrywise
from mtnsdp_jax.structure.grouping import padded_rows, size_classes

_WORTH_ANALYSING = 3e5  # a dense step that costs less is not worth the analysis
_FLOPS = 50  # in a nanosecond
_SCATTER = 8  # nanoseconds to add one entry into the Newton matrix
_SMALLEST_SPARSE, _MOST_SPARSE = 10, 256  # the order, and the count, of blocks for sparse formulas
_KEPT = 32  # plans


@dataclass(frozen=True)
class _Planner:
    model: Model
    sides: int  # of the bounds
    direction: Direction
    devices: int
    blockwise: bool  # whether the method can use a Newton matrix in arrow form
    digest: bytes = b""
    data: list[Data] = field(default_factory=list, compare=False)  # lent for the analysis

    @property
    def n(self) -> int:
        return self.model.variables.size

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return self.model.blocks.shapes + [(self.sides * self.n, 1)] * (self.sides > 0)

    @property
    def dense_cost(self) -> float:
        blocks = sum(count * self._cost(order, self.n) for count, order in self.shapes)
        return blocks + self.n**2 * (self.n / 3 + 2 * self.model.equalities.size) / _FLOPS

    def _cost(self, order: int, variables: int) -> float:
        """Of one block's Gram matrix."""
        return variables * order**2 * ((4 * order + variables) / _FLOPS + 4)

    def _chunking(self, count: int, *programs: Program) -> Chunking:
        widest = max([self.n * max(1, self.sides), *map(self.model.widest, programs)])
        return Chunking(memory.chunk_size(widest, count))

    def dense(self) -> Plan:
        p = self.model.equalities.size
        parts = (Part(None, self._whole(*shape), i) for i, shape in enumerate(self.shapes))
        h_chunking = self._chunking(min(p, self.n), self.model.h)
        hessian = self._hessian(Colouring(None, self.n))
        return Plan(tuple(parts), (Rows(None, None),) * (p > 0), h_chunking, hessian, None)

    def analysed(self, found: patterns.Patterns) -> Plan:
        parts = [part for i in range(len(found.G)) for part in self._in_pieces(i, found)]
        equalities = [Rows(*group) for group in self._by_width(found.h, 1)]
        hessian, pattern = self._hessian(Colouring(None, self.n)), None
        if found.hessian.counts.max() <= self.n / 4:
            colouring = colour(found.hessian.matrix())
            if colouring.count <= self.n / 2:
                pattern = found.hessian.matrix()
                rows, columns = pattern.nonzero()
                hessian = self._hessian(colouring)._replace(rows=rows, columns=columns)
        arrow = None if pattern is None else self._arrow(parts, equalities, pattern)
        return Plan(tuple(parts), tuple(equalities), self.dense().h_chunking, hessian, arrow, ())

    def _hessian(self, colouring: Colouring) -> HessianPlan:
        programs = self.model.f, self.model.G, self.model.h
        curved = [p for p in programs if max(self.model.degrees(p), default=0) > 1]
        return HessianPlan(colouring, self._chunking(colouring.count, *curved))

    def _whole(self, count: int, order: int) -> DensePlan | ColumnPlan:
        """For blocks that may depend on every variable."""
        chunking = self._chunking(self.n, self.model.G)
        if self.devices > 1 and order > 1:
            return ColumnPlan(
                Chunking(min(chunking.size, -(-self.n // self.devices)), self.devices)
            )
        if count * order**2 * self.n > memory.storable():
            return ColumnPlan(chunking)
        return DensePlan(count, order, chunking)

    def _in_pieces(self, stack: int, found: patterns.Patterns) -> list[Part]:
        """A stack's parts. A block that is block diagonal in some order of its rows falls apart."""
        rows, table = found.G[stack]
        # MT's direction, or a user's own, is defined on whole blocks.
        groups = [] if self.direction is None else diagonal_pieces(found.nonzero[stack])
        if not groups:
            return self._parts(stack, found.G[stack])
        parts = []
        for pieces in groups:
            inside = rows[:, pieces[:, :, None], pieces[:, None, :]]
            dependence = Dependence(inside.reshape(-1, *inside.shape[2:]), table)
            parts += [replace(part, pieces=pieces) for part in self._parts(stack, dependence)]
        return parts

    def _parts(self, stack: int, dependence: Dependence) -> list[Part]:
        count, order, _ = dependence.rows.shape
        by_block = dependence.reduce([1, 2])
        widest = int(by_block.counts.max())
        possible = self.direction in PRODUCT_FORM and order >= _SMALLEST_SPARSE and widest
        if possible and count <= _MOST_SPARSE and dependence.counts.sum() <= BUDGET / 3:
            entrywise = Entrywise(dependence)
            if entrywise.cost < count * self._cost(order, widest):
                chunking = self._chunking(self.n, self.model.G)
                return [Part(None, entrywise.plan(chunking, self.devices), stack)]
        parts = []
        for blocks, variables in self._by_width(by_block, order):
            size = count if blocks is None else blocks.size
            large = variables is not None and variables.size * order**2 > memory.storable()
            if variables is None or large or (self.devices > 1 and order >= _SMALLEST_SPARSE):
                parts.append(Part(blocks, self._whole(size, order), stack))
                continue
            pattern = by_block.matrix()
            colouring = colour(pattern if blocks is None else pattern[blocks])
            chunking = self._chunking(colouring.count, self.model.G)
            parts.append(Part(blocks, LocalPlan(variables, colouring, chunking), stack))
        return parts

    def _by_width(
        self, dependence: Dependence, order: int
    ) -> list[tuple[np.ndarray | None, np.ndarray | None]]:
        """Group blocks by how many variables they touch: (their numbers, and those variables).

        The numbers are None for all blocks, and the variables are None where dense is cheaper.
        """

        def cost(width: int) -> float:
            return self._cost(order, width) + _SCATTER * width**2

        widths, rows = dependence.counts.ravel(), dependence.rows.ravel()
        narrow = np.array([cost(w) for w in range(widths.max(initial=0) + 1)])[widths]
        narrow = narrow < self._cost(order, self.n)
        groups: list[tuple[np.ndarray, np.ndarray | None]] = []
        limits = size_classes(widths[narrow], cost)
        for low, high in zip([-1, *limits], limits, strict=False):
            blocks = np.flatnonzero(narrow & (low < widths) & (widths <= high))
            groups.append(
                (blocks, padded_rows(dependence.table[rows[blocks]], max(1, high), self.n))
            )
        if not narrow.all():
            groups.append((np.flatnonzero(~narrow), None))
        return [(blocks if len(groups) > 1 else None, variables) for blocks, variables in groups]

    def _arrow(
        self, parts: list[Part], equalities: list[Rows], hessian: sparse.csr_array
    ) -> ArrowPlan | None:
        if not self.blockwise or self.direction is None:
            return None
        cliques = [rows.variables for rows in equalities if rows.variables is not None]
        dense_rows = self.model.equalities.size - sum(map(len, cliques))
        for jacobian in (part.jacobian for part in parts):
            if isinstance(jacobian, DensePlan) and jacobian.order == 1:
                dense_rows += jacobian.count
            elif (
                isinstance(jacobian, DensePlan | ColumnPlan)
                or jacobian.variables.shape[1] > self.n / 4
            ):
                return None
            else:
                cliques.append(jacobian.variables)
        return plan_arrow(cliques, hessian, dense_rows)


def make_plan(
    model: Model, data: Data, direction: Direction, devices: int, blockwise: bool
) -> Plan:
    """The plan for a problem. Raises `TooLargeError` if no plan fits the device."""
    sides = (data.lower is not None) + (data.upper is not None)
    planner = _Planner(model, sides, direction, devices, blockwise)
    if planner.dense_cost < _WORTH_ANALYSING:
        return _plan(planner)
    seen = patterns.visible(data)
    planner = _Planner(model, sides, direction, devices, blockwise, patterns.digest(seen), [seen])
    try:
        return _plan(planner)
    finally:
        planner.data.clear()  # the cache keeps the planner, and must not keep the user's arrays


@functools.lru_cache(maxsize=_KEPT)
def _plan(planner: _Planner) -> Plan:
    sizes = planner.shapes, planner.n, planner.model.equalities.size
    memory.require_fit(*sizes, dense=False)
    if planner.data:
        plan = planner.analysed(patterns.find_patterns(planner.model, *planner.data))
    else:
        plan = planner.dense()
    memory.require_fit(*sizes, dense=plan.arrow is None)
    return jax.tree.map(lambda indices: np.asarray(indices, np.int32), plan)
