"""SciPy's older matrix classes, for which `*` is the matrix product and `**` its power."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCOO

_AMBIGUOUS = (
    "a SciPy sparse matrix in args arrives as a BCOO array, for which {0} would be entrywise. "
    "Write @ for the matrix product; for the entrywise {0}, pass scipy.sparse.csr_array(A)."
)


def _keeping_class(method: Callable[..., Any]) -> Callable[..., Any]:
    """SciPy's result would be such a matrix again."""

    @functools.wraps(method)
    def kept(*inputs: Any, **options: Any) -> Any:
        result = method(*inputs, **options)
        return SciPyMatrix.of(result) if isinstance(result, BCOO) else result

    return kept


@jax.tree_util.register_pytree_node_class
class SciPyMatrix(BCOO):
    """A BCOO array that refuses the operators whose meaning it does not share."""

    @classmethod
    def of(cls, array: BCOO) -> "SciPyMatrix":
        data, structure = array.tree_flatten()
        return cls.tree_unflatten(structure, data)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, numbers.Number) and np.shape(other):
            raise TypeError(_AMBIGUOUS.format("*"))
        return SciPyMatrix.of(super().__mul__(other))

    __rmul__ = __mul__

    def __pow__(self, other: Any) -> Any:
        raise TypeError(_AMBIGUOUS.format("**"))


for _name in (
    *("transpose", "astype", "reshape", "__getitem__", "__neg__", "__pos__", "__truediv__"),
    *("__add__", "__radd__", "__sub__", "__rsub__", "__matmul__", "__rmatmul__"),
):
    if hasattr(BCOO, _name):
        setattr(SciPyMatrix, _name, _keeping_class(getattr(BCOO, _name)))
