"""Factorising the Newton system so that its step descends."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.newton_steps import allowed_error
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Memory
from mtnsdp_jax.methods.adaptive.nonlinear.restoration import Restoration
from mtnsdp_jax.methods.adaptive.residuals import variable_sizes
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.newton import terms
from mtnsdp_jax.newton.cones import magnitude
from mtnsdp_jax.newton.solvers.base import GAMMA, Factored, Request
from mtnsdp_jax.newton.system import NewtonSystem

_Z_GROWTH = 100.0  # the equalities are softened so that z grows by about this at most
_LEAST_Z = 1e-2  # in units of f: the size that z is taken to have while it and the gradient vanish
_PROXIMAL = 1e-6  # times mu / x²: it makes the matrix definite along rays that cost nothing


def factorise(
    problem: FlatProblem,
    iterate: Iterate,
    system: NewtonSystem,
    metric: terms.Linear,
    weights: tuple[Array, Array],
    brake: Array,
    restoration: Restoration,
) -> Factored:
    """Add the least multiple of the metric that serves. `weights` are the first two to try.

    `metric` is a function of the matrix's diagonal, and `brake` a diagonal that is always added.
    """
    gamma, dual = _equality_weights(iterate, system, restoration)
    barrier = terms.diagonal(system.B, problem.n)
    scale = iterate.mu / jnp.minimum(variable_sizes(iterate.point.x), 1e10) ** 2
    # Capped by the barrier's own curvature, so that a variable in large units still moves.
    proximal = _PROXIMAL * jnp.where(barrier > 0, jnp.minimum(scale, 100 * barrier), scale) + brake
    others = terms.diagonal([system.H], problem.n) + gamma @ system.Jh.entrywise(jnp.square)
    allowed = allowed_error(iterate.report.kkt, iterate.memory.measures, iterate.tol)
    request = Request(proximal, metric(barrier + others + proximal), *weights, gamma, dual, allowed)
    return problem.plan.solver.factorise(system, request)


def _equality_weights(
    iterate: Iterate, system: NewtonSystem, restoration: Restoration
) -> tuple[Array, Array]:
    """The diagonal of Γ, and the dual diagonal that softens the equalities.

    Both are chosen for variables of their own sizes. A weight that suits small variables would
    leave nothing but rounding of the curvature in large ones.
    """
    memory: Memory = iterate.memory
    measures, units, sizes = memory.measures, memory.phase.units, variable_sizes(iterate.point.x)
    rows = jnp.maximum(jnp.sqrt(system.Jh.entrywise(jnp.square) @ sizes**2), units.h)
    z_size = magnitude(iterate.point.z * rows, measures.gradient * sizes, _LEAST_Z * units.f)
    softness = jnp.linalg.norm(measures.values.h / rows) / (_Z_GROWTH * z_size)
    dual = jnp.where(restoration.active, units.h**2 / restoration.weight, softness * rows**2)
    magnitudes: Any = abs(system.H)
    stiffness = GAMMA * magnitude(sizes * (magnitudes @ sizes), z_size)
    return 1 / jnp.maximum(dual, rows**2 / stiffness), dual
