"""The Newton matrix with its equalities, as one sparse quasi-definite matrix.

    [ K   Jᵀ      Uᵀ ]      K = H + the narrow terms of B + Jhᵀ Γ Jh
    [ J   −dual      ]      J = √(1 − Γ·dual) Jh
    [ U           −I ]      U holds the dense rows of B, which would fill K

Γ is zero for dense equalities, for the same reason. So K may be indefinite at a minimum:
each dense row can make up for one negative pivot. The test is of the whole matrix's inertia.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.model.leaves import join, split
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.solvers import multifrontal
from mtnsdp_jax.newton.solvers.base import REDUNDANT, Attempt, Factored, Request, regularise
from mtnsdp_jax.newton.solvers.multifrontal import Stage
from mtnsdp_jax.newton.system import Factorisation, NewtonSystem
from mtnsdp_jax.newton.terms import Rows, spread


class SparseSolver(NamedTuple):
    """The unknowns are x, then the equalities group by group, then the rows of U."""

    stages: tuple[Stage, ...]
    places: Any  # in the store, of the values of H, B, the narrow rows' penalties and J, in turn

    @property
    def name(self) -> str:
        return f"sparse, with {multifrontal.store_size(self.stages):,} stored entries"

    def factorise(self, system: NewtonSystem, request: Request) -> Factored:
        Jh, dual = system.Jh, request.dual
        narrow = [jnp.full(len(rows.values), rows.variables is not None) for rows in Jh.groups]
        gamma = request.gamma * Jh.joined(narrow)
        root = jnp.sqrt(jnp.maximum(1 - gamma * dual, 0))
        penalties = [term for term in Jh.penalty(gamma) if not isinstance(term, Rows)]
        parts: list[Any] = [system.H, *system.B, *penalties, *Jh.scaled(root)]
        values = join([part.values.ravel() for part in parts])
        store = spread(values, self.places, multifrontal.store_size(self.stages))
        U = join([jnp.zeros((0, Jh.n)), *(t.values for t in system.B if isinstance(t, Rows))])
        negative = -join([*Jh.by_group(dual + 1e-30 / request.gamma), jnp.ones(len(U))])
        floor = jnp.pad(jnp.full(len(Jh), REDUNDANT), (Jh.n, len(U)))
        dense_rows = len(U) + sum(len(rows.values) for rows in Jh.groups if rows.variables is None)
        exchanges = dense_rows if parts[0].values.size else 0  # with no H, K is definite

        def attempt(weight: Array) -> Attempt:
            diagonal = join([request.base + weight * request.metric, negative])
            factors, right = multifrontal.factorise(self.stages, store, diagonal, floor, exchanges)
            return Attempt(right, factors)

        factors, weight = regularise(attempt, request)

        def once(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
            right = join([a + (gamma * b) @ Jh, *Jh.by_group(root * b), c])
            sizes = [Jh.n, *(len(rows.values) for rows in Jh.groups), len(U)]
            dx, *u, w = split(multifrontal.solve(self.stages, factors, right), sizes)
            return dx, root * Jh.joined(u) + gamma * (Jh @ dx - b), w

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            def correct(number: Array, step: tuple[Array, Array, Array]) -> tuple[Array, ...]:
                dx, dz, w = step
                change = once(jnp.where(number, 0, a), b - Jh @ dx + dual * dz, w - U @ dx)
                return cones.each(jnp.add, step, change)

            # A second pass removes the error of the floor, and the rounding that U would magnify.
            first = jnp.zeros_like(a), jnp.zeros_like(b), jnp.zeros(len(U))
            return lax.fori_loop(0, 2 if negative.size else 1, correct, first)[:2]

        return Factored(Factorisation(solve, request.base, dual), request.metric, weight)
