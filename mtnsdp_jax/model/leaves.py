"""How one array of a user's PyTree maps to real coordinates, and back."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_numbers(value: Any, name: str) -> Any:
    """Promote to 64-bit floats, on the host unless the value is JAX's already."""
    if not isinstance(value, jax.Array):
        original, value = value, np.asarray(value)
        if value.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} is a {type(original).__name__}, not an array of numbers. "
                "Convert it with jnp.asarray."
            )
    dtype = np.dtype(complex if jnp.iscomplexobj(value) else float)
    weak = getattr(value, "weak_type", False)
    return value if value.dtype == dtype and not weak else value.astype(dtype)


def join(parts: list[Array]) -> Array:
    """Concatenate vectors, of which there may be none."""
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def split(vector: Array, sizes: list[int]) -> list[Array]:
    """Cut along the first axis into pieces of the given sizes."""
    return list(jax.lax.split(vector, sizes)) if len(sizes) > 1 else [vector] * len(sizes)


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose of a matrix, or of each in a stack."""
    return jnp.swapaxes(matrix, -1, -2).conj()


@dataclass(frozen=True)
class Leaf:
    """An array whose coordinates are its entries: real parts, then any imaginary parts."""

    shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def pack(self, array: Array) -> Array:
        flat = jnp.ravel(array)
        return jnp.concatenate([flat.real, flat.imag]) if self.is_complex else flat

    def unpack(self, vector: Array) -> Array:
        if self.is_complex:
            vector = jax.lax.complex(*jnp.split(vector, 2))
        return vector.reshape(self.shape)

    @property
    def multiplicity(self) -> Any:
        """How many entries share each entry's coordinate."""
        return 1.0


@dataclass(frozen=True)
class TriangleLeaf(Leaf):
    """Symmetric or Hermitian matrices, whose coordinates are their upper triangles."""

    @property
    def size(self) -> int:
        *stack, order, _ = self.shape
        return math.prod(stack) * (order**2 if self.is_complex else order * (order + 1) // 2)

    def pack(self, array: Array) -> Array:
        array = (array + adjoint(array)) / 2
        order = self.shape[-1]
        parts = [array.real[..., *np.triu_indices(order)]]
        if self.is_complex:
            parts.append(array.imag[..., *np.triu_indices(order, 1)])
        return jnp.concatenate(parts, axis=-1).ravel()

    def unpack(self, vector: Array) -> Array:
        *stack, order, _ = self.shape
        vector = vector.reshape(*stack, self.size // max(1, math.prod(stack)))
        real = vector[..., triangle_positions(order, 0)]
        if not self.is_complex:
            return real
        index = np.arange(order)
        sign = np.sign(index - index[:, None]).astype(float)
        offset = order * (order + 1) // 2 if order > 1 else 0
        return jax.lax.complex(real, sign * vector[..., offset + triangle_positions(order, 1)])

    @property
    def multiplicity(self) -> Any:
        return 2.0 - np.eye(self.shape[-1])


def triangle_positions(order: int, diagonal: int) -> np.ndarray:
    """For each entry, where it or its mirror image stands in the packed triangle."""
    rows, columns = np.triu_indices(order, diagonal)
    positions = np.zeros((order, order), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(rows.size)
    return positions
