"""Divided differences of a scalar function over all pairs of eigenvalues, however close.

A quotient of differences cancels for close points. There the same number is the mean of a
derivative between them, which quadrature gives; it is used wherever two rules agree.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Scalar = Callable[[Array], Array]  # applied entry by entry

_NODE = (1 - 5**-0.5) / 2  # the first inner one of Lobatto's four-point rule on [0, 1]
_AGREE = 1e-11  # with Simpson's rule; Lobatto's is then exact to rounding
_HUGE = 1e100  # stands for an infinite derivative, so that zero times it stays zero


def derivative(fn: Scalar) -> Scalar:
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def bounded(values: Array) -> Array:
    return jnp.clip(jnp.where(jnp.isnan(values), 0, values), -_HUGE, _HUGE)


def pairs(w: Array) -> tuple[Array, Array]:
    a, b = jnp.broadcast_arrays(w[..., :, None], w[..., None, :])
    return a, b


def _along(fn: Scalar, a: Array, b: Array, shares: list[float]) -> Array:
    """fn at several points between a and b, on a new first axis."""
    return fn(a[None] + np.reshape(shares, (-1, *[1] * a.ndim)) * (b - a)[None])


def first(fn: Scalar, a: Array, b: Array) -> Array:
    """f[a, b]."""
    slope = derivative(fn)
    start, early, middle, late, end = _along(slope, a, b, [0.0, _NODE, 0.5, 1 - _NODE, 1.0])
    lobatto = (start + end + 5 * (early + late)) / 12
    simpson = (start + end + 4 * middle) / 6
    smooth = (jnp.abs(lobatto - simpson) <= _AGREE * jnp.abs(lobatto)) & jnp.isfinite(lobatto)
    smooth |= a == b
    return jnp.where(smooth, lobatto, (fn(a) - fn(b)) / jnp.where(smooth, 1, a - b))


def are_close(fn: Scalar, a: Array, b: Array, slopes: Array) -> Array:
    """Where f[a, c, b] is had better as the mean of f[a, c, a] and f[b, c, b] than as a quotient.

    The mean errs as f″ departs from a line, and the quotient by the rounding of the `slopes`.
    """
    start, early, middle, end = _along(derivative(derivative(fn)), a, b, [0.0, _NODE, 0.5, 1.0])
    bend = jnp.abs(start + end - 2 * middle) + jnp.abs(start + _NODE * (end - start) - early)
    largest = jnp.max(jnp.abs(slopes), axis=-1)
    rounding = 10 * jnp.finfo(a.dtype).eps * (largest[..., :, None] + largest[..., None, :])
    close = (bend * jnp.abs(a - b) <= rounding) | (a == b)
    return close & close.mT
