"""Factorising the Newton system so that its step descends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import Memory, variable_sizes
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.newton import cholesky, cones, terms
from mtnsdp_jax.newton.cones import magnitude
from mtnsdp_jax.newton.system import Factorisation, NewtonSystem

_Z_GROWTH = 100.0  # the equalities are softened so that z grows by about this at most
_GAMMA = 1e5  # Jhᵀ Jh against the curvature: enough for the inertia, harmless to Cholesky
_PROXIMAL = 1e-6  # times mu / x²: it makes the matrix definite along rays that cost nothing


class Factored(NamedTuple):
    factor: Factorisation
    solve: cholesky.Solve  # with the regularised matrix alone, without its border
    metric: Array
    weight: Array  # of the metric in that matrix


def factorise(
    problem: FlatProblem,
    iterate: Iterate,
    system: NewtonSystem,
    metric: cholesky.Metric,
    weights: tuple[Array, Array],
    brake: Array | float = 0.0,
) -> Factored:
    """Add the least multiple of the metric that serves. `weights` are the first two to try.

    `brake` is a diagonal that is added in any case.
    """
    gamma, dual = _equality_weights(iterate, system)
    others = [system.H, *problem.penalty(system.Jh, gamma)]
    barrier = terms.diagonal(system.B, problem.n)
    scale = iterate.mu / jnp.minimum(variable_sizes(iterate.point.x), 1e10) ** 2
    # Capped by the barrier's own curvature, so that a variable in large units still moves.
    proximal = _PROXIMAL * jnp.where(barrier > 0, jnp.minimum(scale, 100 * barrier), scale) + brake
    chosen = metric(barrier + terms.diagonal(others, problem.n) + proximal)
    matrix = problem.matrix([*system.B, *others])
    solve, weight = cholesky.regularise(matrix, proximal, chosen, *weights)
    factor = cholesky.border(solve, system.Jh, gamma, proximal, dual, problem.direction is not None)
    return Factored(factor, solve, chosen, weight)


def _equality_weights(iterate: Iterate, system: NewtonSystem) -> tuple[Array, Array]:
    """The diagonal of Γ, and the dual diagonal that softens the equalities."""
    memory: Memory = iterate.memory
    (x, _, z, _), measures, units = iterate.point, memory.measures, memory.phase.units
    widest = jnp.max(variable_sizes(x))
    z_size = magnitude(z * units.h, measures.gradient, 1e-2 * units.f / widest)
    softness = jnp.linalg.norm(measures.values.h / units.h) / (_Z_GROWTH * z_size)
    stiffness = _GAMMA * jnp.maximum(terms.largest_entry(system.H), z_size / widest)
    return 1 / (jnp.maximum(softness, 1 / stiffness) * units.h**2), softness * units.h**2


def exact_factors(problem: FlatProblem, system: NewtonSystem) -> Factorisation:
    """For a system at a minimum, where nothing but rounding calls for regularising."""
    n, Jh = problem.n, system.Jh
    barrier = terms.diagonal(system.B, n)
    size = jnp.maximum(_GAMMA * terms.largest_entry(system.H), jnp.median(barrier) / _GAMMA)
    gamma = cones.divisor(size) / cones.divisor(jnp.sum(Jh**2, axis=1))
    parts = [system.H, *system.B, *problem.penalty(Jh, gamma)]
    metric = jnp.abs(terms.diagonal(parts, n))
    weights = jnp.zeros(()), jnp.array(1e-15)
    solve, _ = cholesky.regularise(problem.matrix(parts), 1.0 * (metric == 0), metric, *weights)
    return cholesky.border(solve, Jh, gamma, jnp.zeros(n), 0 * gamma, True)
