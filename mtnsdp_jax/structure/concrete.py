"""Running single operations of a jaxpr on arrays of integers, during the analysis."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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


def _pad(array: np.ndarray, value: np.ndarray, *, padding_config: Any) -> np.ndarray:
    """A negative width cuts instead."""
    for axis, (low, high, between) in enumerate(padding_config):
        length = array.shape[axis]
        places = low + (between + 1) * np.arange(length)
        size = low + high + length + between * max(length - 1, 0)
        kept, moved = (places >= 0) & (places < size), np.moveaxis(array, axis, 0)
        padded = np.full((size, *moved.shape[1:]), value, array.dtype)
        padded[places[kept]] = moved[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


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
    "rev": lambda array, dimensions: np.flip(array, tuple(dimensions)),
    "pad": _pad,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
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
    if needed.get("out_dtype", True) is None:  # of a product, which then has its operands' type
        del needed["out_dtype"]
    if name == "gather":
        results = _gather(equation, inputs[0], inputs[1], parameters["fill_value"])
    elif name in _WITH_NUMPY and needed.keys() <= _parameter_names(name):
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
    numbers = equation.params["dimension_numbers"]
    as_gather = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    return _sources(as_gather, equation.params["mode"], shape, indices, updates)


def _sources(
    numbers: Any, mode: Any, shape: tuple[int, ...], indices: np.ndarray, result: tuple[int, ...]
) -> np.ndarray:
    """The flat position that each result of a gather comes from, or −1 if it is filled."""
    grid = np.indices(result, sparse=True)
    batch_axes = [axis for axis in range(len(result)) if axis not in numbers.offset_dims]
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    windows = dict(zip(kept, numbers.offset_dims, strict=True))
    batches = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    offsets = windows | {axis: batch_axes[other] for axis, other in batches}
    position, inside = np.zeros(result, np.int64), np.True_
    for axis, length in enumerate(shape):
        position *= length
        position += grid[offsets[axis]] if axis in offsets else 0
        if axis in numbers.start_index_map:
            given = indices[..., numbers.start_index_map.index(axis)].astype(np.int64)
            given = np.expand_dims(given, numbers.offset_dims)
            start = np.clip(given, 0, length - (result[windows[axis]] if axis in windows else 1))
            position += start
            inside = inside & (start == given)
    return (
        np.where(inside, position, -1) if mode == lax.GatherScatterMode.FILL_OR_DROP else position
    )


def _gather(
    equation: JaxprEqn, array: np.ndarray, indices: np.ndarray, fill_value: Any
) -> np.ndarray:
    result: Any = equation.outvars[0].aval
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    sources = _sources(numbers, mode, array.shape, indices, result.shape)
    return np.append(array, np.array(fill_value or 0, array.dtype))[sources]
