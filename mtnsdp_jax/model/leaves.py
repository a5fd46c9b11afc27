"""How one array of a user's PyTree maps to real coordinates, and back."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtnsdp_jax.stacks.arrays import adjoint, is_upper, mirror_upper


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
            vector = lax.complex(*jnp.split(vector, 2))
        return vector.reshape(self.shape)

    @property
    def multiplicity(self) -> Any:
        """How many entries share each entry's coordinate."""
        return 1.0


@dataclass(frozen=True)
class TriangleLeaf(Leaf):
    """Symmetric or Hermitian matrices, whose coordinates are the entries of a triangle.

    A real triangle is folded into a rectangle, with row i beside row m − 1 − i. A Hermitian matrix
    has its real parts on and above the diagonal, and its imaginary parts below. Neither needs a
    table of indices, and so their transposes need no scatter.
    """

    @property
    def size(self) -> int:
        *stack, order, _ = self.shape
        return math.prod(stack) * (order**2 if self.is_complex else order * (order + 1) // 2)

    def pack(self, array: Array) -> Array:
        *stack, order, _ = self.shape
        array = (array + adjoint(array)) / 2
        if self.is_complex:
            return jnp.where(is_upper(array), array.real, array.imag).ravel()
        rows, widths = (order + 1) // 2, [(0, 0)] * (array.ndim - 1)
        top = jnp.pad(array[..., :rows, :], [*widths, (1, 0)])
        bottom = jnp.pad(jnp.flip(array, (-2, -1))[..., :rows, :], [*widths, (0, 1)])
        folded = jnp.where(is_upper(top, strictly=True), top, bottom).reshape(
            *stack, rows * (order + 1)
        )
        return folded[..., : order * (order + 1) // 2].ravel()

    def unpack(self, vector: Array) -> Array:
        *stack, order, _ = self.shape
        if self.is_complex:
            square = vector.reshape(self.shape)
            below = jnp.where(is_upper(square), 0, square)
            return lax.complex(mirror_upper(square), below - below.mT)
        rows, size = (order + 1) // 2, order * (order + 1) // 2
        padding = [(0, 0, 0)] * len(stack) + [(0, rows * (order + 1) - size, 0)]
        folded = lax.pad(vector.reshape(*stack, size), 0.0, padding)
        folded, axis = folded.reshape(*stack, rows, order + 1), len(stack)
        halves = folded[..., : order // 2, 1:], lax.rev(folded[..., :order], (axis, axis + 1))
        return mirror_upper(lax.concatenate(halves, axis))

    @property
    def multiplicity(self) -> Any:
        return 2.0 - jnp.eye(self.shape[-1])
