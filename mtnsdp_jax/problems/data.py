"""Checking the data that a model is given."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.checks import require_64_bits
from mtnsdp_jax.model.leaves import as_numbers


def read_arrays(**arrays: tuple[Any, str]) -> dict[str, Array]:
    """Read each `name=(value, axes)`. Axes that share a letter must have one length."""
    require_64_bits()
    lengths: dict[str, int] = {}
    read = {}
    for name, (value, axes) in arrays.items():
        array = read[name] = jnp.asarray(as_numbers(value, name))
        found = zip(axes, array.shape, strict=False)
        if array.ndim != len(axes) or any(lengths.setdefault(a, n) != n for a, n in found):
            wanted = ", ".join(str(lengths.get(axis, axis)) for axis in axes)
            raise ValueError(f"{name} has shape {array.shape}. Pass one of shape ({wanted}).")
    return read
