"""A matrix function as its own Taylor polynomial of second order, around the present matrix.

The eigendecomposition is held fixed, and the change D of the matrix in that basis is zero in value.
So autodiff sees only products, in any mode, and gives the formulas of Daleckii and Krein. A second
derivative costs a few matrix products, and no array of m³ numbers is formed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.linalg import differences
from mtnsdp_jax.linalg.differences import Scalar, bounded, derivative
from mtnsdp_jax.stacks.arrays import adjoint


@functools.partial(jax.jit, static_argnames="squared")
def eigenbasis(A: Array, squared: bool = False) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, as constants: of A, or if `squared` of A Aᴴ.

    Forming A Aᴴ would lose its small eigenvalues, so they come from the singular values of A.
    """
    if squared:
        Q, roots, _ = jnp.linalg.svd(lax.stop_gradient(A), full_matrices=False)
        return roots**2, Q
    w, Q = jnp.linalg.eigh(lax.stop_gradient(A))
    return w, Q


def matrix_function(A: Array, w: Array, Q: Array, fn: Scalar) -> Array:
    D, sizes = _change(A, Q), differences.term_sizes(fn, w)
    first = differences.first(fn, w, sizes)
    slopes, bends = bounded(first.values), bounded(differences.second(fn, w, first, sizes))
    close = differences.are_close(w, first, bends)
    close &= close.mT
    # Σₖ f[wᵢ, wₖ, wⱼ] Dᵢₖ Dₖⱼ. Each half is the adjoint of the other.
    apart = (slopes * D) @ D / jnp.where(close, 1, differences.gaps(w))
    half = jnp.where(close, (bends * D) @ D / 2, apart)
    diagonal = fn(w)[..., None] * jnp.broadcast_to(jnp.eye(w.shape[-1], dtype=w.dtype), D.shape)
    return Q @ (diagonal + slopes * D + half + adjoint(half)) @ adjoint(Q)


def trace_function(A: Array, w: Array, Q: Array, fn: Scalar) -> Array:
    """The trace of `matrix_function`, which needs less."""
    D, slope = _change(A, Q), derivative(fn)
    bends = bounded(differences.first(slope, w, differences.term_sizes(fn, w)).values)
    linear = fn(w) + bounded(slope(w)) * jnp.diagonal(D, axis1=-2, axis2=-1).real
    return jnp.sum(linear, axis=-1) + jnp.sum(bends * (D * D.conj()).real, axis=(-2, -1)) / 2


def _change(A: Array, Q: Array) -> Array:
    change = A - lax.stop_gradient(A)
    change = (change + adjoint(change)) / 2 + _value(jnp.sum(change).real)
    return adjoint(Q) @ change @ Q


def _zero_whose_derivative_is(inner: Any) -> Any:
    zero: Any = jax.custom_jvp(lambda x: jnp.zeros_like(x))
    zero.defjvp(lambda primals, tangents: (zero(*primals), inner(*primals) * tangents[0]))
    return zero


def _refuse(_: Array) -> Array:
    raise NotImplementedError("The functions of mtnsdp_jax.linalg have only two derivatives.")


# The polynomial would give a third derivative of zero. This term raises an error instead.
_value = _zero_whose_derivative_is(_zero_whose_derivative_is(_zero_whose_derivative_is(_refuse)))
