"""The derivatives of a stack held whole, and their part of the Schur matrix."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.passes import Chunking, Colouring, Samples, jacobian_rows
from mtnsdp_jax.newton.terms import Operator, Rows
from mtnsdp_jax.stacks import cones

# Only a triangle of R G_i Rᵀ is needed, so a large block computes it in panels of so many rows.
_PANEL, _MOST_PANELS = 75, 8


def is_few(rows: int, n: int) -> bool:
    """Whether a stack has so few entries that its derivatives are best taken and kept by rows."""
    return 8 * rows < n


class DenseJacobian(NamedTuple):
    array: Array  # (blocks, variables, m, m)

    def push(self, dx: Array) -> Array:
        count, n, order, _ = self.array.shape
        if count == 1:
            return (dx @ self.array.reshape(n, -1)).reshape(1, order, order)
        return jnp.sum(self.array * dx[:, None, None], axis=1)

    def pull(self, Y: Array) -> Array:
        rows = self.array.reshape(*self.array.shape[:2], -1)
        if len(Y) == 1:
            return rows[0] @ Y.ravel()
        return jnp.sum(rows * Y.reshape(len(Y), 1, -1), axis=(0, 2))

    def operator(self, scaling: Scaling, n: int) -> Operator:
        left, right, pack, unpack = frame(self.array, scaling)
        rows = right.reshape(-1, n)
        few = left is right and (self.array.shape[-1] == 1 or is_few(len(rows), n))
        return Operator(
            lambda dx: unpack((rows @ dx).reshape(right.shape[:2])),
            lambda C: pack(C).ravel() @ rows,
            Rows(rows) if few else left.reshape(-1, n).T @ rows,
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class DensePlan:
    count: int
    order: int
    chunking: Chunking
    by_rows: bool  # whether it is taken by reverse passes, which no other stack can share

    def shape(self, order: int, n: int) -> tuple[int, ...]:
        return self.count, n, order, order

    def sample(self, stack: Array) -> Array:
        return stack

    def passes(self, samples: Samples, x: Array) -> list[Array]:
        if not self.by_rows:
            return Colouring(None, x.size).passes(samples, x, self.chunking)
        entries = self.count * self.order**2
        rows = jacobian_rows(lambda x: samples(x)[0].ravel(), x, entries, self.chunking)
        return [rows.T.reshape(x.size, self.count, self.order, self.order)]

    def read(self, passes: Array) -> Array:
        return passes.swapaxes(0, 1)

    def holding(self, values: Array) -> DenseJacobian:
        return DenseJacobian(values)


class Framed(NamedTuple):
    """The triangles of each R G_i Rᵀ, as (blocks, entries, variables), with B = leftᵀ right."""

    left: Array
    right: Array
    pack: Callable[[Array], Array]  # a stack C to the c with rightᵀ c = JG* (Rᵀ C R)
    unpack: Callable[[Array], Array]  # right dx to the stack R (JG dx) Rᵀ


def frame(derivatives: Array, scaling: Scaling) -> Framed:
    """Move the derivatives into the frame, by flat matrix products with no transposed copy."""
    count, _, order, _ = derivatives.shape
    half = _times_rows(scaling.R, derivatives)  # (k, p, i, a)
    p, q = np.triu_indices(order)
    twice = jnp.asarray(np.where(p == q, 1.0, 2.0))
    position = np.zeros((order, order), np.int32)
    position[p, q] = position[q, p] = np.arange(p.size)

    def entries(T: Array, p: np.ndarray, q: np.ndarray) -> Array:
        return T.reshape(count, -1, *T.shape[3:])[:, p * order + q]

    if scaling.spectrum is not None:
        weights = jnp.sqrt(twice * entries(scaling.omega, p, q))
        left = right = _triangles(scaling.R, half) * weights[..., None]
    else:
        # B_ij = 2 ⟨F_i Y, F_j ∘ share⟩ for F = R G Rᵀ, and one tall product gives both F and Y F.
        tall = jnp.concatenate([scaling.R, cones.matmul(scaling.Y, scaling.R)], axis=1)
        both = _times_rows(tall, half)  # (k, q, p, i)

        def shared(p: np.ndarray, q: np.ndarray) -> Array:
            return (twice * entries(scaling.share, p, q))[..., None] * entries(both, order + q, p)

        weights, right, left = jnp.ones(p.size), entries(both, p, q), shared(p, q) + shared(q, p)
    return Framed(
        left,
        right,
        lambda C: entries(C, p, q) * twice / weights,
        lambda v: (v / weights)[:, position],
    )


def _triangles(R: Array, half: Array) -> Array:
    count, order, variables, _ = half.shape
    edges = np.linspace(0, order, 1 + int(np.clip(order // _PANEL, 1, _MOST_PANELS))).astype(int)
    panels = []
    for low, high in itertools.pairwise(edges):
        p, q = np.triu_indices(high - low, m=order - low)
        framed = _times_rows(R[:, low:], half[:, low:high])  # (k, q, p, i)
        panels.append(framed.reshape(count, -1, variables)[:, q * (high - low) + p])
    return jnp.concatenate(panels, axis=1)


def _times_rows(R: Array, T: Array) -> Array:
    """Contract R (k, p, b) with the last axis of T (k, ..., b), which gives (k, p, ...)."""
    count, height, order = R.shape
    rows = T.reshape(count, -1, order)
    if count == 1 and order > cones.TINY:
        product = lax.dot_general(R[0], rows[0], (([1], [1]), ([], [])))
    else:
        product = cones.matmul(R, rows.mT)
    return product.reshape(count, height, *T.shape[1:-1])
