"""The Jacobian of h, in groups of rows that touch a similar number of variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.newton.passes import Chunking, Colouring, Function, jacobian_rows, static
from mtnsdp_jax.newton.terms import Rows, Term, Vector, summed
from mtnsdp_jax.stacks.arrays import join, split


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EqualityJacobian:
    """It multiplies vectors from either side, as an array of shape (p, n) would."""

    groups: tuple[Rows, ...]
    n: int = static()

    def __len__(self) -> int:
        return sum(len(rows.values) for rows in self.groups)

    def __matmul__(self, vector: Array) -> Array:
        return join([rows.apply(vector) for rows in self.groups])

    def __rmatmul__(self, weights: Array) -> Array:
        return summed(self.adjoint(weights), self.n)

    def adjoint(self, weights: Array) -> list[Vector]:
        """The terms of Jhᵀ weights."""
        parts = zip(self.groups, self.by_group(weights), strict=True)
        return [rows.adjoint(part) for rows, part in parts]

    def __abs__(self) -> "EqualityJacobian":
        return self.entrywise(jnp.abs)

    def entrywise(self, function: Function) -> "EqualityJacobian":
        groups = (rows._replace(values=function(rows.values)) for rows in self.groups)
        return replace(self, groups=tuple(groups))

    def reduced(self, reduction: Callable[..., Array]) -> Array:
        """One number for each row."""
        return join([reduction(rows.values, axis=1) for rows in self.groups])

    def scaled(self, factors: Array) -> list[Rows]:
        """The groups, with each row times its factor."""
        parts = zip(self.groups, self.by_group(factors), strict=True)
        return [rows._replace(values=part[:, None] * rows.values) for rows, part in parts]

    def penalty(self, weights: Array) -> list[Term]:
        """Jhᵀ diag(weights) Jh."""
        return [rows.term for rows in self.scaled(jnp.sqrt(weights))]

    def dense(self) -> Array:
        if not self.groups:
            return jnp.zeros((0, self.n))
        return join([rows.dense(self.n) for rows in self.groups])

    def by_group(self, vector: Array) -> list[Array]:
        return split(vector, [len(rows.values) for rows in self.groups])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupPlan:
    variables: Any  # (rows, width), padded with n; None for dense rows
    chunking: Chunking
    count: int = static()


class EqualityPlan(NamedTuple):
    groups: tuple[GroupPlan, ...]
    colouring: Colouring | None = None  # one for all the narrow groups, as is their chunking
    numbers: Any = None  # of the user's rows, group after group; None if they are in order
    places: Any = None  # the inverse of that permutation

    def shapes(self, n: int) -> list[tuple[int, int]]:
        """Of the results of `differentiate`."""
        return [(g.count, n) if g.variables is None else g.variables.shape for g in self.groups]

    def differentiate(self, h: Function, x: Array) -> tuple[Array, ...]:
        """The values of each group's rows, for an h that returns one group after another."""
        counts = [group.count for group in self.groups]
        numbers = split(jnp.arange(sum(counts)), counts)
        values, passes = [], None
        for group, rows in zip(self.groups, numbers, strict=True):
            if group.variables is None:
                chosen = h if len(counts) == 1 else lambda x, rows=rows: h(x)[rows]
                values.append(jacobian_rows(chosen, x, group.count, group.chunking))
                continue
            assert self.colouring is not None
            passes = self.colouring.passes(h, x, group.chunking) if passes is None else passes
            values.append(self.colouring.read(passes, rows, group.variables))
        return tuple(values)

    def holding(self, values: tuple[Array, ...], n: int) -> EqualityJacobian:
        groups = (Rows(rows, g.variables) for rows, g in zip(values, self.groups, strict=True))
        return EqualityJacobian(tuple(groups), n)
