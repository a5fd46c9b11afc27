"""The Jacobian of h, in groups of rows that touch a similar number of variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.model.leaves import join, split
from mtnsdp_jax.newton.passes import Chunking, Colouring, Function, jacobian_rows, static
from mtnsdp_jax.newton.terms import Rows, Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EqualityJacobian:
    """It multiplies vectors from either side, as an array of shape (p, n) would."""

    groups: tuple[Rows, ...]
    numbers: Any  # of the rows, group after group; None if they are in order
    places: Any  # the inverse of that permutation
    n: int = static()

    def __len__(self) -> int:
        return sum(len(rows.values) for rows in self.groups)

    def __matmul__(self, vector: Array) -> Array:
        return self.joined([rows.apply(vector) for rows in self.groups])

    def __rmatmul__(self, weights: Array) -> Array:
        parts = zip(self.groups, self.by_group(weights), strict=True)
        return sum((rows.adjoint(part, self.n) for rows, part in parts), jnp.zeros(self.n))

    def __abs__(self) -> "EqualityJacobian":
        return self.entrywise(jnp.abs)

    def entrywise(self, function: Function) -> "EqualityJacobian":
        groups = (rows._replace(values=function(rows.values)) for rows in self.groups)
        return replace(self, groups=tuple(groups))

    def reduced(self, reduction: Callable[..., Array]) -> Array:
        """One number for each row."""
        return self.joined([reduction(rows.values, axis=1) for rows in self.groups])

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
        return self.joined([rows.dense(self.n) for rows in self.groups])

    def by_group(self, vector: Array) -> list[Array]:
        ordered = vector if self.numbers is None else vector[self.numbers]
        return split(ordered, [len(rows.values) for rows in self.groups])

    def joined(self, parts: list[Array]) -> Array:
        """The inverse of `by_group`."""
        return join(parts) if self.places is None else join(parts)[self.places]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupPlan:
    variables: Any  # (rows, width), padded with n; None for dense rows, as is the colouring
    colouring: Colouring | None
    chunking: Chunking
    count: int = static()

    def differentiate(self, h: Function, x: Array) -> Rows:
        if self.colouring is None:
            return Rows(jacobian_rows(h, x, self.count, self.chunking))
        passes = self.colouring.passes(h, x, self.chunking)
        colours = self.colouring.colours.at[self.variables].get(mode="clip")
        values = passes[colours, jnp.arange(self.count)[:, None]]
        return Rows(jnp.where(self.variables < x.size, values, 0), self.variables)


class EqualityPlan(NamedTuple):
    groups: tuple[GroupPlan, ...]
    numbers: Any = None
    places: Any = None

    def differentiate(self, h: Function, x: Array) -> EqualityJacobian:
        def rows(group: int) -> Function:
            counts = [plan.count for plan in self.groups]
            return h if self.numbers is None else lambda x: h(x)[split(self.numbers, counts)[group]]

        groups = tuple(plan.differentiate(rows(i), x) for i, plan in enumerate(self.groups))
        return EqualityJacobian(groups, self.numbers, self.places, x.size)
