"""The matrix functions. Each takes a symmetric or Hermitian matrix, or a stack of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.linalg.expansion import eigenbasis, matrix_function, trace_function
from mtnsdp_jax.model.leaves import adjoint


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
    return trace_function(
        A, *_semidefinite(A), lambda w: -w * jnp.log(jnp.where(w == 0, 1e-300, w))
    )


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
    outer, inner, Q = jnp.where(swap, B, A), jnp.where(swap, A, B), jnp.where(swap, Q, P)
    w = jnp.where(swap[..., 0], b, a)
    root = matrix_function(outer, w, Q, jnp.sqrt)
    filling = lax.stop_gradient(a[..., -1:] * b[..., -1:]) * (w == 0)
    M = root @ inner @ root + Q * filling[..., None, :] @ adjoint(Q)
    return trace_function(M, *_semidefinite(M), jnp.sqrt) - jnp.sum(jnp.sqrt(filling), axis=-1)


def _semidefinite(A: Array) -> tuple[Array, Array]:
    """As `eigenbasis`, with zero for the eigenvalues that only rounding parts from it."""
    w, Q = eigenbasis(A)
    noise = 4 * jnp.finfo(w.dtype).eps * jnp.sum(jnp.abs(w), axis=-1, keepdims=True)
    return jnp.where(jnp.abs(w) <= noise, 0, w), Q


def _read(A: Any, name: str) -> Array:
    A = jnp.asarray(A)
    if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"{name} has shape {A.shape}. Pass a square matrix, or a stack of them.")
    return A if jnp.issubdtype(A.dtype, jnp.inexact) else A.astype(float)
