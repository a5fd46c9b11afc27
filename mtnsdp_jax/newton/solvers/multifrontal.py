"""A sparse L D Lᵀ with D = ±1, by dense fronts in an order that the host has fixed.

Fronts of a similar size make a stage. A stage is one loop, whose rounds each factorise a batch of
fronts that do not depend on each other. So the program's size does not grow with the matrix.

Each front expects one sign of its pivots. If some may have the other, a front whose Cholesky
factorisation fails is decomposed by its eigenvalues instead.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.model.leaves import mirror_upper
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


class Rotation(NamedTuple):
    """For pivots P that are not definite: Qᵀ P Q = L diag(signs) Lᵀ."""

    Q: Array
    signs: Array


class FrontFactors(NamedTuple):
    L: Array  # of the pivots
    W: Array  # L⁻¹ times the rest
    rotation: Rotation | None  # None if no pivot may have the unexpected sign

    def into(self, rows: Array) -> Array:
        return rows if self.rotation is None else cones.matmul(self.rotation.Q.mT, rows)

    def out_of(self, rows: Array) -> Array:
        return rows if self.rotation is None else cones.matmul(self.rotation.Q, rows)

    def signed(self, rows: Array) -> Array:
        return rows if self.rotation is None else self.rotation.signs[..., None] * rows


class _Progress(NamedTuple):
    store: Array
    mass: Array  # all that has been taken from each pivot
    turned: Array  # the pivots of unexpected sign so far, in positive fronts and in negative


Factors = list[FrontFactors]  # for each stage


def store_size(stages: Sequence[Stage]) -> int:
    return sum(math.prod(stage.panels) for stage in stages)


def factorise(
    stages: Sequence[Stage], store: Array, diagonal: Array, floor: Array, exchanges: int
) -> tuple[Factors, Array]:
    """Of the stored matrix plus a diagonal; and whether it has the inertia that the plan expects.

    Up to `exchanges` pivots of positive fronts may be negative, if as many of negative fronts are
    positive. Each pivot also grows by its `floor` times all that was taken from it, for rounding.
    """
    factors, offset = [], 0
    carry = _Progress(store, jnp.zeros_like(diagonal), jnp.zeros(2, int))
    for stage in stages:
        rounds, *shape = stage.panels
        starts = offset + math.prod(shape) * jnp.arange(rounds)
        carry, found = lax.scan(
            lambda c, i: _round(diagonal, floor, exchanges, c, *i), carry, (starts, stage)
        )
        factors.append(found)
        offset += math.prod(stage.panels)
    finite = cones.all_finite([front.L[..., -1, -1] for front in factors])
    return factors, finite & (carry.turned[0] == carry.turned[1])


def _round(
    diagonal: Array, floor: Array, exchanges: int, done: _Progress, start: Array, fronts: Stage
) -> tuple[_Progress, FrontFactors]:
    shape, width, signs = fronts.panels, fronts.pivots.shape[-1], 1.0 * fronts.signs[:, None]
    panels = lax.dynamic_slice(done.store, (start,), (math.prod(shape),)).reshape(shape)
    lift = signs * take(diagonal, fronts.pivots) + (fronts.pivots >= diagonal.size)
    lift += take(floor, fronts.pivots) * take(done.mass, fronts.pivots)
    pivots = cones.add_diagonal(signs[..., None] * panels[..., :width], lift)
    L, rotation, turned = cones.cholesky(pivots), None, done.turned
    if exchanges:
        L, rotation = _indefinite(pivots, L, done.turned[0] <= exchanges)
        negative = jnp.sum(rotation.signs < 0, axis=1)
        turned += jnp.stack([negative @ (fronts.signs > 0), negative @ (fronts.signs < 0)])
    front = FrontFactors(L, panels, rotation)
    W = cones.solve_lower(L, front.into(panels[..., width:]))
    update = -signs[..., None] * cones.matmul(W.mT, front.signed(W))
    mass = _add(done.mass, fronts.boundary, jnp.sum(W**2, axis=1))
    return _Progress(_add(done.store, fronts.targets, update), mass, turned), front._replace(W=W)


def _indefinite(pivots: Array, L: Array, worthwhile: Array) -> tuple[Array, Rotation]:
    """Factors for the fronts whose Cholesky factor L has failed, if that is `worthwhile`."""
    failed = ~jnp.isfinite(L[:, -1, -1])[:, None]
    plain = Rotation(cones.identity(L), jnp.ones(L.shape[:2]))

    def decomposed() -> tuple[Array, Rotation]:
        whole = mirror_upper(pivots)  # the store holds no more
        units = cones.divisor(jnp.max(jnp.abs(whole), axis=2))
        values, vectors = cones.eigh(cones.in_units(whole, units))
        roots = jnp.sqrt(jnp.abs(values))[..., None] * plain.Q
        Q = jnp.where(failed[..., None], lax.rsqrt(units)[..., None] * vectors, plain.Q)
        signs = jnp.where(failed, jnp.sign(values), 1)
        return jnp.where(failed[..., None], roots, L), Rotation(Q, signs)

    return lax.cond(failed.any() & worthwhile, decomposed, lambda: (L, plain))


def solve(stages: Sequence[Stage], factors: Factors, right: Array) -> Array:
    def forward(x: Array, inputs: tuple[Stage, FrontFactors]) -> tuple[Array, Array]:
        fronts, front = inputs
        y = cones.solve_lower(front.L, front.into(take(x, fronts.pivots)[..., None]))
        change = -fronts.signs[:, None] * jnp.sum(front.W * front.signed(y), axis=1)
        return _add(x, fronts.boundary, change), y

    def backward(x: Array, inputs: tuple[Stage, FrontFactors, Array]) -> tuple[Array, None]:
        fronts, front, y = inputs
        y -= jnp.sum(front.W * take(x, fronts.boundary)[:, None], axis=2, keepdims=True)
        found = front.out_of(cones.solve_lower(front.L, front.signed(y), transpose=True))
        return _add(x, fronts.pivots, fronts.signs[:, None] * found[..., 0]), None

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
