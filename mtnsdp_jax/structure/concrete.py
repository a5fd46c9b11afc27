"""Running single operations of a jaxpr on arrays of integers, during the analysis."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn


def is_discrete(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_


def is_visible(array: Any) -> bool:
    """Whether the host can read the array's values now."""
    if isinstance(array, jax.core.Tracer):
        return False
    if isinstance(array, jax.Array):
        return array.is_fully_addressable and jnp.issubdtype(array.dtype, jnp.number) | (
            array.dtype == bool
        )
    return not isinstance(array, jax.ShapeDtypeStruct)


def _broadcast(array: np.ndarray, *, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    array = np.transpose(array, np.argsort(broadcast_dimensions))  # they need not ascend
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


def _iota(*, dtype: Any, shape: Any, dimension: int) -> np.ndarray:
    numbers = np.arange(shape[dimension], dtype=dtype)
    return _broadcast(numbers, shape=shape, broadcast_dimensions=[dimension])


def _reshape(array: np.ndarray, *, new_sizes: Any, dimensions: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(
    array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any
) -> np.ndarray:
    return array[*map(slice, start_indices, limit_indices, strides or [1] * array.ndim)]


# JAX would compile each of these for each shape, which takes longer than the whole analysis.
_WITH_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "select_n": lambda which, *cases: np.choose(which, cases, mode="clip"),
    "convert_element_type": lambda array, new_dtype: array.astype(new_dtype),
    "add": np.add,
    "eq": np.equal,
    "lt": np.less,
    "ge": np.greater_equal,
}


_WITHOUT_EFFECT = frozenset({"sharding", "out_sharding", "weak_type"})  # on the values


@functools.cache
def _parameter_names(name: str) -> frozenset[str]:
    """Those that the NumPy form knows. With any other, JAX runs the operation itself."""
    function = _WITH_NUMPY[name]
    return frozenset(
        () if isinstance(function, np.ufunc) else inspect.signature(function).parameters
    )


def evaluate(equation: JaxprEqn, inputs: Sequence[Any], **changed: Any) -> list[np.ndarray] | None:
    """The results, or None if an input is unknown or the operation should not be run here."""
    name, parameters = equation.primitive.name, equation.params | changed
    if any(value is None for value in inputs):
        return None
    needed = {key: value for key, value in parameters.items() if key not in _WITHOUT_EFFECT}
    if name in _WITH_NUMPY and needed.keys() <= _parameter_names(name):
        results = _WITH_NUMPY[name](*inputs, **needed)
    elif equation.effects or name.startswith(("custom_", "pure_callback")):
        return None
    else:
        with jax.core.eval_context():
            results = equation.primitive.bind(*inputs, **parameters)
    return [np.asarray(r) for r in (results if equation.primitive.multiple_results else [results])]


def scatter_targets(
    equation: JaxprEqn, shape: tuple[int, ...], indices: np.ndarray, updates: tuple[int, ...]
) -> np.ndarray:
    """The flat position that each update of a scatter goes to, or −1 if it is dropped."""
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]

    def targets(indices: jax.Array) -> jax.Array:
        def scatter(updates: jax.Array) -> jax.Array:
            return jax.lax.scatter_add(jnp.zeros(shape), indices, updates, numbers, mode=mode)

        positions = jnp.arange(1.0, np.prod(shape) + 1).reshape(shape)
        return jax.vjp(scatter, jnp.zeros(updates))[1](positions)[0].astype(int) - 1

    with jax.core.eval_context():
        return np.asarray(jax.jit(targets)(indices))
