"""Factorising the Newton system so that its step descends."""

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import Memory, variable_sizes
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.newton import terms
from mtnsdp_jax.newton.cones import magnitude
from mtnsdp_jax.newton.solvers.base import GAMMA, Factored, Request
from mtnsdp_jax.newton.system import NewtonSystem

_Z_GROWTH = 100.0  # the equalities are softened so that z grows by about this at most
_FORCING = 1e-3  # the share of the KKT error that an iterative solve may leave in the next one
_PROXIMAL = 1e-6  # times mu / x²: it makes the matrix definite along rays that cost nothing


def factorise(
    problem: FlatProblem,
    iterate: Iterate,
    system: NewtonSystem,
    metric: terms.Linear,
    weights: tuple[Array, Array],
    brake: Array | float = 0.0,
) -> Factored:
    """Add the least multiple of the metric that serves. `weights` are the first two to try.

    `metric` is a function of the matrix's diagonal, and `brake` a diagonal that is always added.
    """
    gamma, dual = _equality_weights(iterate, system)
    barrier = terms.diagonal(system.B, problem.n)
    scale = iterate.mu / jnp.minimum(variable_sizes(iterate.point.x), 1e10) ** 2
    # Capped by the barrier's own curvature, so that a variable in large units still moves.
    proximal = _PROXIMAL * jnp.where(barrier > 0, jnp.minimum(scale, 100 * barrier), scale) + brake
    others = terms.diagonal([system.H], problem.n) + gamma @ system.Jh.entrywise(jnp.square)
    error = jnp.clip(iterate.report.kkt, 100 * iterate.tol, 1)
    allowed = _FORCING * error * iterate.memory.measures.r_d_scale
    request = Request(proximal, metric(barrier + others + proximal), *weights, gamma, dual, allowed)
    return problem.plan.solver.factorise(system, request)


def _equality_weights(iterate: Iterate, system: NewtonSystem) -> tuple[Array, Array]:
    """The diagonal of Γ, and the dual diagonal that softens the equalities."""
    memory: Memory = iterate.memory
    (x, _, z, _), measures, units = iterate.point, memory.measures, memory.phase.units
    widest = jnp.max(variable_sizes(x))
    z_size = magnitude(z * units.h, measures.gradient, 1e-2 * units.f / widest)
    softness = jnp.linalg.norm(measures.values.h / units.h) / (_Z_GROWTH * z_size)
    stiffness = GAMMA * jnp.maximum(terms.largest_entry(system.H), z_size / widest)
    return 1 / (jnp.maximum(softness, 1 / stiffness) * units.h**2), softness * units.h**2
