"""The contents of an SDPA file, and the problem that they state."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.model.blocks import Stacked
from mtnsdp_jax.solve import Problem
from mtnsdp_jax.stacks.arrays import split

_MANY_LEAVES = 16  # from here, compiling each result of G apart costs more than gathering them


class SdpaFile(NamedTuple):
    """Minimise cᵀx subject to Σ xᵢFᵢ − F₀ ⪰ 0."""

    sizes: tuple[int, ...]  # negative for a diagonal block
    c: np.ndarray
    indices: np.ndarray  # rows of (matrix, block, i, j); all but the matrix count from zero
    values: np.ndarray

    def problem(self) -> Problem:
        sizes = np.array(self.sizes)
        starts = np.cumsum([0, *map(entries_of, self.sizes)])
        matrix, block, i, j = self.indices.T
        width = np.maximum(sizes[block], 0)
        mirrored = i != j
        args = {
            "c": self.c,
            "position": np.r_[
                starts[block] + i * width + j, (starts[block] + j * width + i)[mirrored]
            ],
            "matrix": np.r_[matrix, matrix[mirrored]],
            "value": np.r_[self.values, self.values[mirrored]],
        }
        shapes = [_shape(size, len(list(run))) for size, run in itertools.groupby(self.sizes)]

        def flat(x: Array, args: dict[str, Any]) -> Array:
            terms = args["value"] * jnp.append(-1.0, x)[args["matrix"]]
            return jnp.zeros(int(starts[-1])).at[args["position"]].add(terms)

        @jax.jit  # traced once, not at each solve
        def G(x: Array, args: dict[str, Any]) -> tuple[Array, ...]:
            return tuple(map(jnp.reshape, split(flat(x, args), [*map(math.prod, shapes)]), shapes))

        if len(shapes) < _MANY_LEAVES:
            return Problem(_objective, np.zeros(self.c.size), G, None, args)
        orders = np.repeat(np.maximum(sizes, 1), np.diff(starts))  # of each entry's block
        places = [np.flatnonzero(orders == m).reshape(-1, m, m) for m in np.unique(orders)]

        def stacks(x: Array, args: dict[str, Any]) -> list[Array]:
            entries = flat(x, args)
            return [entries[chosen] for chosen in places]

        results = tuple(jax.ShapeDtypeStruct(shape, float) for shape in shapes)
        return Problem(_objective, np.zeros(self.c.size), Stacked(G, stacks, results), None, args)

    def blocks(self, leaves: Any) -> list[np.ndarray]:
        """One array for each block of the file, from a result of G or a multiplier Y."""
        flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
        parts = np.split(flat, np.cumsum([*map(entries_of, self.sizes)])[:-1])
        return [part.reshape(_shape(size, 1)) for part, size in zip(parts, self.sizes, strict=True)]


def _objective(x: Array, args: dict[str, Any]) -> Array:
    return args["c"] @ x


def entries_of(size: int) -> int:
    return size**2 if size > 0 else -size


def _shape(size: int, count: int) -> tuple[int, ...]:
    return (-size * count,) if size < 0 else (count,) * (count > 1) + (size, size)
