"""Operations of `jax.experimental.sparse`, as the gathers and scatters that the analysis knows."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from mtnsdp_jax.model.equations import REINDEXING

# These primitives carry such a form themselves.
_IMPLEMENTED = REINDEXING | {"bcoo_todense", "bcoo_extract", "bcsr_todense"}


def plain_form(equation: JaxprEqn) -> Callable[..., Any] | None:
    """A function that does what the equation does, if it is such an operation."""
    name, parameters = equation.primitive.name, equation.params
    if name in _IMPLEMENTED:
        return functools.partial(equation.primitive.impl, **parameters)
    if name not in ("bcoo_dot_general", "bcsr_dot_general"):
        return None
    contracted, (batch, _) = parameters["dimension_numbers"]
    if batch or equation.invars[0].aval.ndim != 1:  # type: ignore[attr-defined]
        return None
    product = _coo_product if name == "bcoo_dot_general" else _csr_product
    return functools.partial(product, parameters["lhs_spinfo"].shape, *contracted)


def _coo_product(
    shape: tuple[int, ...], left: Any, right: Any, data: Array, indices: Array, dense: Array
) -> Array:
    free = [axis for axis in range(len(shape)) if axis not in left]
    dense = jnp.moveaxis(dense, right, range(len(right)))
    rest = dense.shape[len(right) :]
    taken = dense.at[tuple(indices[:, axis] for axis in left)].get(mode="fill", fill_value=0)
    terms = data.reshape(-1, *[1] * len(rest)) * taken
    if not free:
        return terms.sum(axis=0)
    result = jnp.zeros((*(shape[axis] for axis in free), *rest), terms.dtype)
    return result.at[tuple(indices[:, axis] for axis in free)].add(terms, mode="drop")


def _csr_product(
    shape: tuple[int, ...],
    left: Any,
    right: Any,
    data: Array,
    columns: Array,
    starts: Array,
    dense: Array,
) -> Array:
    rows = jnp.cumsum(jnp.zeros_like(columns).at[starts].add(1, mode="drop")) - 1
    return _coo_product(shape, left, right, data, jnp.stack([rows, columns], axis=1), dense)
