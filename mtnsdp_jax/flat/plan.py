"""How a problem's derivatives are taken and stored. `structure.planner` makes the choice."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.newton.arrow import ArrowPlan
from mtnsdp_jax.newton.columns import ColumnPlan
from mtnsdp_jax.newton.cones import Blocks
from mtnsdp_jax.newton.dense import DensePlan
from mtnsdp_jax.newton.local import LocalPlan
from mtnsdp_jax.newton.passes import Chunking, Colouring, Function, static
from mtnsdp_jax.newton.sparse import SparsePlan
from mtnsdp_jax.newton.terms import Entries, Gram, Patches, Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """Blocks of one stack that are differentiated alike. The methods see each part as a stack."""

    blocks: Any  # their numbers, or None for all; each piece counts as a block
    jacobian: DensePlan | LocalPlan | SparsePlan | ColumnPlan
    stack: int = static()
    pieces: Any = None  # (k, order): the rows of k diagonal pieces of each block, if it falls apart

    def shape(self, count: int, order: int) -> tuple[int, int]:
        """Of this part, given its stack's."""
        if self.pieces is not None:
            count, order = count * len(self.pieces), self.pieces.shape[1]
        return count if self.blocks is None else self.blocks.size, order

    def index(self, count: int) -> tuple[Any, ...]:
        """Where this part lies in a stack of so many blocks."""
        if self.pieces is None:
            return (slice(None) if self.blocks is None else self.blocks,)
        each = len(self.pieces)
        numbers = jnp.arange(count * each) if self.blocks is None else self.blocks
        rows = jnp.asarray(self.pieces)[numbers % each]
        return numbers[:, None, None] // each, rows[:, :, None], rows[:, None, :]


class Rows(NamedTuple):
    """Equalities, with the variables of each if they are few."""

    numbers: Any  # None for all
    variables: Any

    def penalty(self, Jh: Array, weights: Array) -> Term:
        """Their part of Jhᵀ diag(weights) Jh."""
        numbers = jnp.arange(len(Jh)) if self.numbers is None else self.numbers
        roots = jnp.sqrt(weights[numbers])[:, None]
        if self.variables is None:
            return Gram(roots * (Jh if self.numbers is None else Jh[numbers]))
        local = roots * Jh.at[numbers[:, None], self.variables].get(mode="fill", fill_value=0)
        return Patches(local[:, :, None] * local[:, None, :], self.variables)


class HessianPlan(NamedTuple):
    colouring: Colouring
    chunking: Chunking
    rows: Any = None  # the nonzeros, or None for a dense Hessian
    columns: Any = None

    def differentiate(self, gradient: Function, x: Array) -> Array | Entries:
        if self.rows is not None and not self.rows.size:
            return Entries(self.rows, self.columns, jnp.zeros(0))
        passes = self.colouring.passes(gradient, x, self.chunking)
        if self.rows is None:
            return passes
        return Entries(
            self.rows, self.columns, passes[self.colouring.colours[self.columns], self.rows]
        )


class Plan(NamedTuple):
    """Its index arrays are data, so a plan of the same shapes reuses the compiled solver."""

    parts: tuple[Part, ...]
    equalities: tuple[Rows, ...]
    h_chunking: Chunking
    hessian: HessianPlan
    arrow: ArrowPlan | None
    analysed: tuple[()] | None = None  # not None if it rests on an analysis of sparsity

    def split(self, stacks: Blocks) -> Blocks:
        return tuple(stacks[part.stack][part.index(len(stacks[part.stack]))] for part in self.parts)

    def merge(self, parts: Blocks, shapes: Sequence[tuple[int, int]]) -> Blocks:
        """The inverse of `split`, for stacks of these shapes."""
        stacks = [jnp.zeros((count, order, order)) for count, order in shapes]
        for part, blocks in zip(self.parts, parts, strict=True):
            stack = stacks[part.stack]
            stacks[part.stack] = stack.at[part.index(len(stack))].set(blocks)
        return tuple(stacks)
