"""The results of G, a PyTree, as stacks of real symmetric blocks: one stack for each order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from mtnsdp_jax.model.leaves import Leaf
from mtnsdp_jax.model.marks import is_mark
from mtnsdp_jax.model.variables import Layout
from mtnsdp_jax.stacks.arrays import split
from mtnsdp_jax.stacks.cones import Blocks


@dataclass(frozen=True)
class BlockLeaf(Leaf):
    """One result of G. Scalar inequalities are blocks of order 1.

    A Hermitian A + iB becomes [[A, −B], [B, A]], which has the same eigenvalues, each twice.
    """

    @property
    def order(self) -> int:
        return self.shape[-1] * (1 + self.is_complex) if len(self.shape) > 1 else 1

    @property
    def count(self) -> int:
        return math.prod(self.shape) * 4**self.is_complex // max(1, self.order**2)

    def stack(self, array: Array) -> Array:
        if self.is_complex:
            array = jnp.block([[array.real, -array.imag], [array.imag, array.real]])
        return array.reshape(self.count, self.order, self.order)

    def multiplier(self, stack: Array) -> Array:
        """The adjoint of `stack`, which preserves <G, Y>."""
        if self.is_complex:
            m = self.shape[-1]
            real, imaginary = (
                stack[:, :m, :m] + stack[:, m:, m:],
                stack[:, m:, :m] - stack[:, :m, m:],
            )
            stack = jax.lax.complex(real, imaginary)
        return stack.reshape(self.shape)


@dataclass(frozen=True)
class Stacked:
    """A G with many real results, which can also give them as one stack for each order.

    Only that form is compiled, so the number of results costs nothing.
    """

    function: Callable[..., Any]
    stacks: Callable[..., list[Array]]  # by ascending order, and within one as in the results
    results: Any  # their shapes

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs)


@dataclass(frozen=True)
class BlockLayout:
    """Which stack each result of G joins."""

    tree: Any
    leaves: tuple[BlockLeaf, ...]

    @cached_property
    def groups(self) -> list[list[int]]:
        """For each stack, the numbers of its leaves."""
        orders = sorted({leaf.order for leaf in self.leaves if leaf.count})
        return [
            [i for i, leaf in enumerate(self.leaves) if leaf.order == order and leaf.count]
            for order in orders
        ]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The count and the order of the blocks in each stack."""
        return [
            (sum(self.leaves[i].count for i in group), self.leaves[group[0]].order)
            for group in self.groups
        ]

    @property
    def names(self) -> list[str]:
        return [f"G(x){path}" for path in Layout(self.tree, self.leaves).names]

    def pack(self, arrays: Sequence[Array]) -> Blocks:
        """The stacks, as they come: they are symmetric if the arrays are."""
        return tuple(
            jnp.concatenate([self.leaves[i].stack(arrays[i]) for i in group])
            for group in self.groups
        )

    def unpack(self, stacks: Blocks) -> Any:
        """Multipliers, in the shapes of the results of G."""
        arrays = [
            jnp.zeros(leaf.shape, complex if leaf.is_complex else float) for leaf in self.leaves
        ]
        for group, stack in zip(self.groups, stacks, strict=False):
            parts = split(stack, [self.leaves[i].count for i in group])
            for i, part in zip(group, parts, strict=True):
                arrays[i] = self.leaves[i].multiplier(part)
        return self.tree.unflatten(arrays)


def read_blocks(shapes: Any) -> BlockLayout:
    """Lay out a result of G, given as a PyTree of shapes. A marked leaf holds no block."""
    if _looks_like_a_matrix(shapes):
        raise TypeError(
            "G returns a square list of lists. Wrap it in jnp.array to make a matrix inequality, "
            "or return one flat list for elementwise inequalities."
        )
    nodes, tree = jax.tree.flatten_with_path(shapes, is_leaf=is_mark)
    nodes = [(path, jax.ShapeDtypeStruct((0,), float) if is_mark(n) else n) for path, n in nodes]
    for path, node in nodes:
        name = f"G(x){keystr(path)}"
        if node.ndim > 3 or (node.ndim > 1 and node.shape[-1] != node.shape[-2]):
            raise ValueError(
                f"{name} has shape {node.shape}. Return a square matrix, a stack of shape "
                "(k, m, m), or ravel it for elementwise inequalities."
            )
        if jnp.iscomplexobj(node) and node.ndim < 2:
            raise TypeError(f"{name} is complex, so >= 0 means nothing. Return its real part.")
    return BlockLayout(
        tree, tuple(BlockLeaf(node.shape, jnp.iscomplexobj(node)) for _, node in nodes)
    )


def _looks_like_a_matrix(shapes: Any) -> bool:
    def is_row(row: Any) -> bool:
        scalars = isinstance(row, list) and all(getattr(e, "shape", None) == () for e in row)
        return scalars and len(row) == len(shapes)

    return isinstance(shapes, list) and len(shapes) > 1 and all(map(is_row, shapes))
