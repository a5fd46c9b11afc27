"""The leaves of a user's PyTree that are not numbers: functions, strings and the like."""

import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Constant:
    """Such a leaf, moved into the tree's structure, where JAX's transformations leave it alone."""

    value: Any

    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return id(self.value) if isinstance(self.value, jax.Array) else self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and bool(self._key() == other._key())


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number or an array, or claims to convert to one."""
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    convertible = hasattr(leaf, "__array__") and not isinstance(leaf, str | type)
    return convertible or isinstance(leaf, numbers.Number | range)


def hide_constants(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if is_numeric(leaf) else Constant(leaf), tree)


def show_constants(tree: Any) -> Any:
    def is_constant(node: Any) -> bool:
        return isinstance(node, Constant)

    return jax.tree.map(lambda n: n.value if is_constant(n) else n, tree, is_leaf=is_constant)


def constants_in(structure: Any) -> list[Constant]:
    tree = structure.unflatten(range(structure.num_leaves))
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Constant))
    return [node for node in nodes if isinstance(node, Constant)]


def as_data(leaf: Any) -> Any:
    """A leaf of args as JAX can pass it: an array, a sparse matrix or a constant."""
    if scipy.sparse.issparse(leaf):
        from jax.experimental.sparse import BCOO  # slow to import, and seldom needed

        from mtnsdp_jax.model.scipy_matrix import SciPyMatrix

        coo = scipy.sparse.coo_array(leaf)
        with jax.ensure_compile_time_eval():  # the analysis of sparsity must see the indices
            indices = jax.numpy.asarray(np.stack(coo.coords, axis=1))
            array = BCOO((coo.data, indices), shape=coo.shape)
        return SciPyMatrix.of(array) if isinstance(leaf, scipy.sparse.spmatrix) else array
    if isinstance(leaf, np.matrix):
        warnings.warn(
            "A numpy.matrix in args arrives as a plain array, for which * and ** are entrywise. "
            "Write @ for the matrix product, and pass numpy.asarray(A).",
            stacklevel=2,
        )
    if isinstance(leaf, jax.Array):
        return leaf
    plain = np.asarray(leaf) if is_numeric(leaf) and not isinstance(leaf, range) else None
    return plain if plain is not None and plain.dtype.kind in "biufc" else Constant(leaf)


def own_copy(tree: Any) -> Any:
    """With copies of its NumPy arrays, which their owner could otherwise change in place."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def settings_in(tree: Any, name: str) -> list[str]:
    """The names of the plain numbers that are fields of an object, as a module's settings are."""
    return [
        f"{name}{jax.tree_util.keystr(path)}"
        for path, leaf in jax.tree.leaves_with_path(tree)
        if type(leaf) in (bool, int, float) and any(hasattr(key, "name") for key in path)
    ]
