"""Batches of derivative passes, taken in chunks so that memory stays bounded."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.stacks.arrays import pick

AXIS = "chunks"

Function = Callable[[Array], Array]
Samples = Callable[[Array], list[Array]]  # of several stacks of G, which share their passes


def static(**options: Any) -> Any:
    """A dataclass field that is compiled in, not passed as data."""
    return field(metadata={"static": True}, **options)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Chunking:
    """How many items to take at once, and how many devices share the chunks.

    With several devices, the caller runs under `shard_map` over an axis named `AXIS`.
    """

    size: int
    devices: int = 1

    def map(self, function: Callable[[Array], Any], count: int, axis: int = 0) -> Any:
        """Apply a function to vectors of item numbers, and join its results along an axis.

        The numbers may be padded with repeats of the last one.
        """
        each = -(-count // (self.size * self.devices))  # chunks a device
        if each * self.devices <= 1:
            return function(jnp.arange(count))
        size = -(-count // (each * self.devices))
        numbers = jnp.arange(each * size).reshape(each, size)
        if self.devices > 1:
            numbers += lax.axis_index(AXIS) * numbers.size
        results = lax.map(function, jnp.minimum(numbers, count - 1))
        if self.devices > 1:
            results = lax.all_gather(results, AXIS, tiled=True)

        def join(chunks: Array) -> Array:
            joined = lax.collapse(jnp.moveaxis(chunks, 0, axis), axis, axis + 2)
            return lax.slice_in_dim(joined, 0, count, axis=axis)

        return jax.tree.map(join, results)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Colouring:
    """Variables of one colour share a pass. None gives each variable its own."""

    colours: Any
    count: int = static()

    def passes(self, function: Callable[[Array], Any], x: Array, chunking: Chunking) -> Any:
        """The function's derivative along each colour's variables together, on a new first axis."""
        colours = jnp.arange(x.size) if self.colours is None else self.colours

        def along(colour: Array) -> Any:
            return jax.jvp(function, (x,), (1.0 * (colours == colour),))[1]

        return chunking.map(jax.vmap(along), self.count)

    def read(self, passes: Array, rows: Array, variables: Array) -> Array:
        """From those passes, each row's derivatives in its variables, which are padded with n."""
        values = pick(passes, pick(self.colours, variables), rows[:, None])
        real = jnp.expand_dims(variables < self.colours.size, range(2, values.ndim))
        return jnp.where(real, values, 0)


def jacobian_rows(function: Function, x: Array, count: int, chunking: Chunking) -> Array:
    """The Jacobian of a function with `count` results, from the side that needs fewer passes."""
    if count >= x.size:
        return Colouring(None, x.size).passes(function, x, chunking).T
    if not count:
        return jnp.zeros((0, x.size))
    pull = jax.vjp(function, x)[1]
    return chunking.map(jax.vmap(lambda row: pull(1.0 * (jnp.arange(count) == row))[0]), count)
