"""Joining, cutting and mirroring arrays."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def join(parts: list[Array]) -> Array:
    """Concatenate vectors, of which there may be none."""
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def split(vector: Array, sizes: list[int]) -> list[Array]:
    """Cut along the first axis into pieces of the given sizes."""
    return list(lax.split(vector, sizes)) if len(sizes) > 1 else [vector] * len(sizes)


def pick(array: Array, *indices: Any) -> Array:
    """Indexing that compiles to the least code: an index beyond the end gives the last entry."""
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose of a matrix, or of each in a stack."""
    return jnp.swapaxes(matrix, -1, -2).conj()


def is_upper(A: Array, strictly: bool = False) -> Array:
    """Which entries lie on or above the diagonal."""
    row, column = (lax.broadcasted_iota(jnp.int32, A.shape, A.ndim - i) for i in (2, 1))
    return row < column if strictly else row <= column


def mirror_upper(A: Array) -> Array:
    """The symmetric matrix with A's upper triangle."""
    return lax.select(is_upper(A), A, A.mT)
