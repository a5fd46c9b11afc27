"""The pieces that add up to the Newton matrix, each in the form that its sparsity allows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Entries(NamedTuple):
    """Scattered entries. The three arrays broadcast, and the index n marks padding."""

    rows: Array
    columns: Array
    values: Array

    def __matmul__(self, vector: Array) -> Array:
        products = self.values * vector.at[self.columns].get(mode="fill", fill_value=0)
        rows, products = jnp.broadcast_arrays(self.rows, products)
        return jnp.zeros_like(vector).at[rows].add(products, mode="drop")

    def __mul__(self, factor: Any) -> "Entries":  # type: ignore[override]
        return self._replace(values=self.values * factor)


class Patches(NamedTuple):
    """Dense submatrices (k, v, v), each on its own variables (k, v)."""

    values: Array
    variables: Array

    @property
    def entries(self) -> Entries:
        return Entries(self.variables[:, :, None], self.variables[:, None, :], self.values)


class Gram(NamedTuple):
    """UᵀU, for a U of few rows."""

    rows: Array


Term = Array | Entries | Patches | Gram


class Operator(NamedTuple):
    """A stack's Jacobian in the frame of its scaling."""

    apply: Callable[[Array], Array]  # dx to R (JG dx) Rᵀ
    adjoint: Callable[[Array], Array]  # C to JG* (Rᵀ C R)
    schur: Term  # G_i • E(G_j)


def assemble(terms: Sequence[Term], n: int) -> Array:
    """The sum of the terms, as one dense matrix."""
    total, scattered = jnp.zeros((n, n)), []
    for term in terms:
        if isinstance(term, Gram):
            total += term.rows.T @ term.rows
        elif isinstance(term, Patches) and len(term.values) == 1 and 4 * term.variables.size > n:
            total += _spread(term.values[0], term.variables[0], n)
        elif isinstance(term, Patches | Entries):
            scattered.append(term.entries if isinstance(term, Patches) else term)
        else:
            total += term
    flat = total.ravel()  # one index an entry is cheaper to form than a pair
    for rows, columns, values in scattered:
        index = jnp.int32 if 2 * n * n < 2**31 else jnp.int64
        rows, columns = rows.astype(index), columns.astype(index)
        places = rows * n + jnp.where(columns < n, columns, n * n)
        places, values = lax.optimization_barrier((places, values))  # flattened, they cost more
        flat = flat.at[places].add(values, mode="drop", wrap_negative_indices=False)
    return flat.reshape(n, n)


def _spread(patch: Array, variables: Array, n: int) -> Array:
    """A large patch in its place. Gathering it is several times faster than scattering it."""
    position = jnp.full(n, -1).at[variables].set(jnp.arange(variables.size), mode="drop")
    present = position >= 0
    taken = jnp.take(jnp.take(patch, position, 0, mode="clip"), position, 1, mode="clip")
    return jnp.where(present[:, None] & present, taken, 0)


def diagonal(terms: Sequence[Term], n: int) -> Array:
    """Of the sum of the terms."""
    total = jnp.zeros(n)
    for term in terms:
        if isinstance(term, Gram):
            total += jnp.sum(term.rows**2, axis=0)
        elif isinstance(term, Patches):
            total = total.at[term.variables].add(jnp.diagonal(term.values, 0, 1, 2), mode="drop")
        elif isinstance(term, Entries):
            total = total.at[term.rows].add(jnp.where(term.rows == term.columns, term.values, 0))
        else:
            total += jnp.diagonal(term)
    return total


def largest_entry(H: Array | Entries) -> Array:
    """In absolute value."""
    return jnp.max(jnp.abs(H.values if isinstance(H, Entries) else H), initial=0)


def absolute(H: Array | Entries) -> Array | Entries:
    return H._replace(values=jnp.abs(H.values)) if isinstance(H, Entries) else jnp.abs(H)
