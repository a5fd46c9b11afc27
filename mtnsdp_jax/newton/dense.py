"""The derivatives of a stack held whole, and their part of the Schur matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.terms import Operator


class DenseJacobian(NamedTuple):
    array: Array  # (blocks, variables, m, m)

    def adjoint(self, Y: Array, n: int) -> Array:
        """JG* Y."""
        rows = self.array.reshape(len(Y), n, -1)
        if len(Y) == 1:
            return rows[0] @ Y.ravel()
        return jnp.sum(rows * Y.reshape(len(Y), 1, -1), axis=(0, 2))

    def operator(self, scaling: Scaling, n: int) -> Operator:
        left, right, pack, unpack = frame(self.array, scaling)
        rows = left.reshape(-1, n)
        return Operator(
            lambda dx: unpack((rows @ dx).reshape(left.shape[:2])),
            lambda C: pack(C).ravel() @ rows,
            rows.T @ right.reshape(-1, n),
        )


class Framed(NamedTuple):
    """The triangles of each R G_i Rᵀ, as (blocks, entries, variables), with B = leftᵀ right."""

    left: Array
    right: Array
    pack: Callable[[Array], Array]  # a stack C to the c with leftᵀ c = JG* (Rᵀ C R)
    unpack: Callable[[Array], Array]  # left dx to the stack R (JG dx) Rᵀ


def frame(derivatives: Array, scaling: Scaling) -> Framed:
    """Move the derivatives into the frame, by flat matrix products with no transposed copy."""
    count, variables, order, _ = derivatives.shape
    half = _times_rows(scaling.R, derivatives)  # (k, p, i, a)
    framed = _times_rows(scaling.R, half)  # (k, q, p, i)
    p, q = np.triu_indices(order)
    twice = np.where(p == q, 1.0, 2.0)
    position = np.zeros((order, order), np.int32)
    position[p, q] = position[q, p] = np.arange(p.size)

    def entries(T: Array, p: np.ndarray, q: np.ndarray) -> Array:
        return T.reshape(count, order * order, *T.shape[3:])[:, p * order + q]

    if scaling.spectrum is not None:
        weights = jnp.sqrt(twice * entries(scaling.omega, p, q))
        left = right = entries(framed, p, q) * weights[..., None]
    else:
        shared = (framed * scaling.share.mT[..., None]).reshape(count, order, -1)
        image = cones.matmul(scaling.Y, shared).reshape(framed.shape)
        weights, left = jnp.ones(p.size), entries(framed, p, q)
        right = twice[:, None] * (entries(image, p, q) + entries(image, q, p))
    return Framed(
        left,
        right,
        lambda C: entries(C, p, q) * twice / weights,
        lambda v: (v / weights)[:, position],
    )


def _times_rows(R: Array, T: Array) -> Array:
    """Contract R (k, p, b) with the last axis of T (k, ..., b), which gives (k, p, ...)."""
    count, order, _ = R.shape
    rows = T.reshape(count, -1, order)
    if count == 1 and order > cones.TINY:
        product = lax.dot_general(R[0], rows[0], (([1], [1]), ([], [])))
    else:
        product = cones.matmul(R, rows.mT)
    return product.reshape(count, order, *T.shape[1:-1])
