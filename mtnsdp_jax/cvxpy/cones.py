"""CVXPY's cones, as constraints on its slack s and on a few further variables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_LARGEST_ARROW = 32  # a larger second-order cone becomes one scalar inequality

# For each entry of a leaf of G: its place in the slack, and a weight.
Embedding = tuple[np.ndarray, np.ndarray]


class Cones(NamedTuple):
    """Index arrays. The copies are the further variables."""

    zero: Any  # the rows that are equalities
    blocks: list[Embedding]
    tops: Any  # the row of t of each large second-order cone
    members: Any  # their other rows, and the cone of each
    owners: Any
    exponential: Any  # (cones, 3) rows, as is the next
    power: Any
    alpha: Any
    interior: Any  # a slack well inside all the cones

    @property
    def copied(self) -> Any:
        """Rows that must be positive to be evaluated. Their copies have bounds that always hold."""
        return jnp.concatenate([self.exponential[:, 1:], self.power[:, :2], self.tops], axis=None)

    def G(self, s: Array, copies: Array) -> list[Array]:
        count = len(self.exponential) + len(self.power)
        pairs, t = jnp.split(copies, [2 * count])
        first, second = jnp.split(pairs.reshape(count, 2), [len(self.exponential)])
        leaves: list[Any] = [weights * s[rows] for rows, weights in self.blocks]
        if self.tops.size:  # ‖u‖ ≤ t. With the bound on t, the barrier is the cone's own.
            leaves.append(t - jnp.zeros_like(t).at[self.owners].add(s[self.members] ** 2) / t)
        if self.exponential.size:  # y·exp(x / y) ≤ z
            y, z = first.T
            leaves.append(y * jnp.log(z / y) - s[self.exponential[:, 0]])
        if self.power.size:  # |z| ≤ x^α y^(1 − α)
            mean = second[:, 0] ** self.alpha * second[:, 1] ** (1 - self.alpha)
            leaves += [mean - s[self.power[:, 2]], mean + s[self.power[:, 2]]]
        return leaves

    def ties(self, s: Array, copies: Array) -> Array:
        """Zero if the copies are right."""
        return copies - s[self.copied]


def read_cones(dims: Any, rows: int) -> Cones:
    first, interior = dims.zero + dims.nonneg, np.zeros(rows)
    interior[dims.zero : first] = 1
    stacks: dict[int, list[Embedding]] = {}
    tops: list[int] = []
    members: list[int] = []
    owners: list[int] = []
    for size in dims.soc:
        interior[first] = 1
        if size <= _LARGEST_ARROW:
            places, weights = _arrow(size)
            stacks.setdefault(size, []).append((first + places[None], weights[None]))
        else:
            members += range(first + 1, first + size)
            owners += [len(tops)] * (size - 1)
            tops.append(first)
        first += size
    for order in dims.psd:
        places, weights = first + _triangle(order), np.where(np.eye(order), 1, 0.5**0.5)
        stacks.setdefault(order, []).append((places[None], weights[None]))
        interior[places.diagonal()] = 1
        first += order * (order + 1) // 2
    triples = first + np.arange(3 * (dims.exp + len(dims.p3d))).reshape(-1, 3)
    exponential, power = np.split(triples, [dims.exp])
    interior[exponential], interior[power] = (-1, 1, 1), (1, 1, 0)
    blocks = [(np.arange(dims.zero, dims.zero + dims.nonneg), np.ones(dims.nonneg))]
    for stack in stacks.values():
        blocks.append(
            (np.concatenate([p for p, _ in stack]), np.concatenate([w for _, w in stack]))
        )
    large = np.array(tops, int), np.array(members, int), np.array(owners, int)
    alpha = np.array(dims.p3d, float)
    return Cones(np.arange(dims.zero), blocks, *large, exponential, power, alpha, interior)


def _triangle(order: int) -> np.ndarray:
    """For each entry, where it or its mirror image stands in the packed triangle."""
    rows, columns = np.triu_indices(order)
    positions = np.zeros((order, order), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(rows.size)
    return positions


def _arrow(order: int) -> Embedding:
    """‖u‖ ≤ t exactly if [[t, uᵀ], [u, t·I]] ⪰ 0."""
    rows, weights = np.zeros((order, order), int), np.eye(order)
    rows[0] = rows[:, 0] = np.arange(order)
    weights[0] = weights[:, 0] = 1
    return rows, weights
