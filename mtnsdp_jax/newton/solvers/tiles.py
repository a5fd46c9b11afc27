"""Solving with the multifrontal factors, cut into square tiles of one size.

The inverse of the matrix is Fᵀ D F. F works on a vector that holds the right side, then one number
for each pivot of each stage. It is a sequence of rounds, and in each a batch of tiles adds its
products with some entries to others. The transpose takes the same rounds backwards.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.newton.solvers.multifrontal import Factors
from mtnsdp_jax.newton.terms import take


class Tiles(NamedTuple):
    """Each array begins with the axes (rounds, batch). Padding points beyond the vector's end."""

    sources: Any  # the entries of the vector that a tile reads,
    targets: Any  # and those that it adds to
    corners: Any  # where it begins in the store
    strides: Any  # (2,): there, from one source to the next, and from one target to the next

    def solver(self, factors: Factors) -> Callable[[Array], Array]:
        steps = jnp.arange(self.sources.shape[-1], dtype=self.corners.dtype)
        down, across = (self.strides[..., i, None, None] for i in range(2))
        places = self.corners[..., None, None] + down * steps[:, None] + across * steps
        rounds = factors.store.at[places].get(mode="clip"), self.sources, self.targets

        def solve(right: Array) -> Array:
            vector = jnp.pad(right, (0, factors.signs.size))
            vector, _ = lax.scan(_forward, vector, rounds)
            vector *= jnp.pad(factors.signs, (right.size, 0))
            return lax.scan(_backward, vector, rounds, reverse=True)[0][: right.size]

        return solve


def _forward(vector: Array, batch: tuple[Array, Array, Array]) -> tuple[Array, None]:
    values, sources, targets = batch
    read = lax.optimization_barrier(take(vector, sources))  # or XLA gathers anew for each product
    return _add(vector, targets, jnp.sum(values * read[:, :, None], axis=1)), None


def _backward(vector: Array, batch: tuple[Array, Array, Array]) -> tuple[Array, None]:
    values, sources, targets = batch
    read = lax.optimization_barrier(take(vector, targets))
    return _add(vector, sources, jnp.sum(values * read[:, None], axis=2)), None


def _add(vector: Array, places: Array, values: Array) -> Array:
    return vector.at[places].add(values, mode="drop", wrap_negative_indices=False)
