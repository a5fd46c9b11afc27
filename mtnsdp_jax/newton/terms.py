"""The pieces that add up to the Newton matrix."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Term = Array


class Operator(NamedTuple):
    """A stack's Jacobian in the frame of its scaling."""

    apply: Callable[[Array], Array]  # dx to R (JG dx) Rᵀ
    adjoint: Callable[[Array], Array]  # C to JG* (Rᵀ C R)
    schur: Term  # G_i • E(G_j)


def assemble(terms: Sequence[Term], n: int) -> Array:
    """The sum of the terms, as one dense matrix."""
    return sum(terms, jnp.zeros((n, n)))


def diagonal(terms: Sequence[Term], n: int) -> Array:
    return sum(map(jnp.diagonal, terms), jnp.zeros(n))


def largest_entry(H: Term, scale: Array) -> Array:
    """Of diag(scale) H diag(scale), in absolute value."""
    return jnp.max(jnp.abs(H) * scale * scale[:, None])
