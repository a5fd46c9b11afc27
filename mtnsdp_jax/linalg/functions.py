"""The matrix functions. Each takes a symmetric or Hermitian matrix, or a stack of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.linalg.expansion import eigenbasis, matrix_function, trace_function
from mtnsdp_jax.stacks.arrays import adjoint

_CONFIRMED = 1e-2  # the share of an eigenvalue within which its Rayleigh quotient must lie


def funm(A: Any, fn: Callable[[Array], Array]) -> Array:
    """The real scalar JAX function `fn`, applied to the eigenvalues.

    Example:
        >>> print(funm(jnp.diag(jnp.array([0.0, 1.0])), jnp.exp).round(3).diagonal())
        [1.    2.718]
    """
    A = _read(A, "A")
    w, Q = eigenbasis(A)
    return matrix_function(A, w, Q, jnp.vectorize(fn))


@jax.jit
def logm(A: Any) -> Array:
    """The logarithm of a positive definite matrix."""
    return funm(A, jnp.log)


@jax.jit
def sqrtm(A: Any) -> Array:
    """The square root of a positive semidefinite matrix. Derivatives need a definite one."""
    A = _read(A, "A")
    return matrix_function(A, *_semidefinite(A), jnp.sqrt)


@jax.jit
def powm(A: Any, p: Any) -> Array:
    """A positive definite matrix to the real power p."""
    return funm(A, lambda w: w**p)


@jax.jit
def entropy(A: Any) -> Array:
    """Von Neumann's: −tr(A log A), with 0 log 0 = 0."""
    A = _read(A, "A")
    tiny = float(jnp.finfo(A.dtype).tiny) ** 0.5  # its logarithm is finite, and so is 1 / tiny
    return trace_function(A, *_semidefinite(A), lambda w: -w * jnp.log(jnp.where(w == 0, tiny, w)))


@jax.jit
def relative_entropy(A: Any, B: Any) -> Array:
    """tr(A log A − A log B), for a positive definite B. A constant A may be singular."""
    A, logarithm = jnp.broadcast_arrays(_read(A, "A"), logm(_read(B, "B")))
    return -entropy(A) - jnp.sum(A * logarithm.conj(), axis=(-2, -1)).real


@jax.jit
def fidelity(A: Any, B: Any) -> Array:
    """tr (A^½ B A^½)^½. A constant one of the two may be singular, as a pure state is."""
    A, B = jnp.broadcast_arrays(_read(A, "A"), _read(B, "B"))
    (a, P), (b, Q) = _semidefinite(A), _semidefinite(B)
    # The one nearer to singular goes outside, where its null space stays fixed and can be filled.
    swap = (a[..., 0] * b[..., -1] > b[..., 0] * a[..., -1])[..., None, None]
    outer, inner = _swapped(swap, A, B)
    (w, v), (Q, P) = _swapped(swap[..., 0], a, b), _swapped(swap, P, Q)
    root = matrix_function(outer, w, Q, jnp.sqrt)
    filling = jnp.sqrt(a[..., -1:] * b[..., -1:]) * (w == 0)
    filled = Q * filling[..., None, :]
    M = root @ inner @ root + filled @ adjoint(filled)
    factor = jnp.concatenate([root @ (P * jnp.sqrt(v)[..., None, :]), filled], axis=-1)
    squares, U = eigenbasis(factor, squared=True)
    return trace_function(M, squares, U, jnp.sqrt) - jnp.sum(filling, axis=-1)


def _swapped(swap: Array, first: Array, second: Array) -> tuple[Array, Array]:
    return jnp.where(swap, second, first), jnp.where(swap, first, second)


def _semidefinite(A: Array) -> tuple[Array, Array]:
    """As `eigenbasis`, with zero for the eigenvalues that only rounding parts from it.

    A tiny one is real if its Rayleigh quotient bears it out, as it does for a graded matrix.
    """
    (w, Q), A = eigenbasis(A), lax.stop_gradient(A)
    rounding = 4 * jnp.finfo(w.dtype).eps
    tiny = jnp.abs(w) <= rounding * jnp.sum(jnp.abs(w), axis=-1, keepdims=True)
    quotients = jnp.sum(Q.conj() * (A @ Q), axis=-2).real
    terms = jnp.sum(jnp.abs(Q) * (jnp.abs(A) @ jnp.abs(Q)), axis=-2)
    real = jnp.abs(quotients - w) + rounding * terms < _CONFIRMED * w
    return jnp.where(tiny & ~real, 0, w), Q


def _read(A: Any, name: str) -> Array:
    A = jnp.asarray(A)
    if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"{name} has shape {A.shape}. Pass a square matrix, or a stack of them.")
    return A if jnp.issubdtype(A.dtype, jnp.inexact) else A.astype(float)
