"""A sparse L D Lᵀ with D = ±1, by dense fronts in an order that the host has fixed.

Fronts of a similar size make a stage. A stage is one loop, whose rounds each factorise a batch of
fronts that do not depend on each other. So the program's size does not grow with the matrix.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.terms import take


class Stage(NamedTuple):
    """Each array begins with the axes (rounds, batch). Padding points beyond the end."""

    pivots: Any
    boundary: Any  # the later unknowns that the pivots are coupled to
    targets: Any  # (boundary, boundary): where the front's update goes in the store
    signs: Any  # of all the pivots of a front

    @property
    def panels(self) -> tuple[int, ...]:
        """The shape of its share of the store: the pivots' rows, from the diagonal on."""
        return *self.pivots.shape, self.pivots.shape[-1] + self.boundary.shape[-1]


Factors = list[tuple[Array, Array]]  # for each stage: L of the pivots, and L⁻¹ times the rest


def store_size(stages: Sequence[Stage]) -> int:
    return sum(math.prod(stage.panels) for stage in stages)


def factorise(stages: Sequence[Stage], store: Array, diagonal: Array, floor: Array) -> Factors:
    """Of the stored matrix plus a diagonal. They hold NaN if a pivot has the wrong sign.

    Each pivot also grows by its `floor` times all that was taken from it, to cover rounding.
    """
    factors, offset = [], 0
    carry = store, jnp.zeros_like(diagonal)
    for stage in stages:
        rounds, *shape = stage.panels
        starts = offset + math.prod(shape) * jnp.arange(rounds)
        carry, found = lax.scan(
            lambda c, i: _round(diagonal, floor, *c, *i), carry, (starts, stage)
        )
        factors.append(found)
        offset += math.prod(stage.panels)
    return factors


def _round(
    diagonal: Array, floor: Array, store: Array, mass: Array, start: Array, fronts: Stage
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    shape, width, signs = fronts.panels, fronts.pivots.shape[-1], 1.0 * fronts.signs[:, None]
    panels = lax.dynamic_slice(store, (start,), (math.prod(shape),)).reshape(shape)
    lift = signs * take(diagonal, fronts.pivots) + (fronts.pivots >= diagonal.size)
    lift += take(floor, fronts.pivots) * take(mass, fronts.pivots)
    top = signs[..., None] * panels[..., :width]
    L = cones.cholesky(top + lift[..., None] * cones.identity(top))
    W = cones.solve_lower(L, panels[..., width:])
    store = _add(store, fronts.targets, -signs[..., None] * cones.matmul(W.mT, W))
    return (store, _add(mass, fronts.boundary, jnp.sum(W**2, axis=1))), (L, W)


def solve(stages: Sequence[Stage], factors: Factors, right: Array) -> Array:
    def forward(x: Array, inputs: tuple[Stage, tuple[Array, Array]]) -> tuple[Array, Array]:
        fronts, (L, W) = inputs
        y = cones.solve_lower(L, take(x, fronts.pivots)[..., None])
        return _add(x, fronts.boundary, -fronts.signs[:, None] * jnp.sum(W * y, axis=1)), y

    def backward(x: Array, inputs: tuple[Stage, tuple[Array, Array], Array]) -> tuple[Array, None]:
        fronts, (L, W), y = inputs
        y -= jnp.sum(W * take(x, fronts.boundary)[:, None], axis=2, keepdims=True)
        found = fronts.signs[:, None] * cones.solve_lower(L, y, transpose=True)[..., 0]
        return _add(x, fronts.pivots, found), None

    halves = []
    for stage, factor in zip(stages, factors, strict=True):
        right, y = lax.scan(forward, right, (stage, factor))
        halves.append((stage, factor, y))
    x = jnp.zeros_like(right)
    for half in reversed(halves):
        x, _ = lax.scan(backward, x, half, reverse=True)
    return x


def _add(vector: Array, places: Array, values: Array) -> Array:
    return vector.at[places].add(values, mode="drop", wrap_negative_indices=False)
