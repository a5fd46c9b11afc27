"""Factorising the Newton system so that its step descends and stays of a sensible size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import SHORT, Memory, Outcome, variable_sizes
from mtnsdp_jax.methods.base import NEAR, Grade, Iterate
from mtnsdp_jax.newton import cholesky, cones, terms
from mtnsdp_jax.newton.cones import magnitude
from mtnsdp_jax.newton.system import Factorisation, NewtonSystem

_Z_GROWTH = 100.0  # the equalities are softened so that z grows by about this at most
_GAMMA = 1e5  # Jhᵀ Jh against the curvature: enough for the inertia, harmless to Cholesky

# A proximal term of mu / x² stops the drift along rays that cost nothing.
_PROXIMAL, _LINEAR_PROXIMAL = 0.1, 1e-6
_PROXIMAL_CAP = 1e-4  # of diag(B), so that a variable in large units still moves
_PROXIMAL_FLOOR = 1e-12  # of diag(B) once the end idles, so that rounding drives no free ray

_REGULARISATION_DOWN, _REGULARISATION_UP = 8.0, 4.0
_FIRST_DAMPING = 0.1  # of the curvature
_INVERSE_ITERATIONS = 6
_SADDLE = 1e-6  # negative curvature beyond this, against the gap's scale, is not rounding
# A run that still crawls after so many steps shrinks H before it regularises, which keeps the
# step's own geometry. From the first step on, that would lead to worse minima.
_CRAWLING = 50


class Stabilised(NamedTuple):
    factor: Factorisation
    regularisation: Array
    remembered: Array  # the regularisation from which a later step's search begins
    share: Array  # of H that the factors hold
    settle: Array  # whether this step moves only Y and z
    escape: Array  # a direction of the lowest curvature
    bend: Array  # the curvature along it if that is negative, else zero
    curvature: Array  # the largest entry of H, for variables of their own sizes
    rounding: Array  # the largest entry of |H| |x|


def stabilise(problem: FlatProblem, iterate: Iterate, system: NewtonSystem) -> Stabilised:
    memory: Memory = iterate.memory
    x, n, last = iterate.point.x, problem.n, memory.outcome.last_regularisation
    sizes = variable_sizes(x)
    gamma, dual = _equality_weights(iterate, system)
    others = [system.H, *problem.penalty(system.Jh, gamma)]
    barrier = terms.diagonal(system.B, n)
    proximal = _proximal(problem, iterate, barrier)
    diagonal = barrier + terms.diagonal(others, n) + proximal
    curvature = terms.largest_entry(system.H, sizes)

    soften, settle = _remedies(problem, iterate)
    if problem.is_linear:  # only rounding can spoil the factorisation
        metric, least = diagonal, jnp.array(1e-16)
        schedule = cholesky.Schedule(memory.outcome.regularisation, least)
    else:
        metric = sizes**-2
        least = jnp.maximum(1e-8 * curvature, 1e-16 * magnitude(diagonal / metric))
        schedule = cholesky.Schedule(
            *_weights(problem, memory.outcome, least, curvature), 1.0 - settle, soften
        )
    K = problem.matrix([others[0], *system.B, *others[1:]])

    def with_share(share: Array) -> cholesky.Matrix:
        return K.plus(problem.matrix([system.H]), share - 1) if problem.G_is_curved else K

    solve, weight, share = cholesky.regularise(with_share, proximal, metric, schedule, diagonal)
    primal = proximal + weight * metric
    factor = cholesky.border(solve, system.Jh, gamma, primal, dual, problem.direction is not None)
    faded = jnp.where(soften, jnp.maximum(last / _REGULARISATION_UP, least), last)

    escape, bend = jnp.zeros(n), jnp.zeros(())
    if not problem.is_linear:
        escape, bend = _lowest_curvature(solve, metric, weight)
        threshold = _SADDLE * jnp.maximum(memory.measures.gap_scale, 1e-2 * curvature)
        bend = jnp.where(bend < -threshold, bend, 0)
    remembered = jnp.where(weight > 0, weight, faded)
    rounding = jnp.max(terms.absolute(system.H) @ jnp.abs(x))
    return Stabilised(factor, weight, remembered, share, settle, escape, bend, curvature, rounding)


def _equality_weights(iterate: Iterate, system: NewtonSystem) -> tuple[Array, Array]:
    """The diagonal of Γ, and the dual diagonal that softens the equalities."""
    memory: Memory = iterate.memory
    (x, _, z, _), measures, units = iterate.point, memory.measures, memory.attempt.h_units
    widest = jnp.max(variable_sizes(x))
    z_size = magnitude(z * units, measures.gradient, 1e-2 * memory.attempt.f_unit / widest)
    softness = jnp.linalg.norm(measures.values.h / units) / (_Z_GROWTH * z_size)
    curvature = terms.largest_entry(system.H, jnp.ones_like(x))
    stiffness = _GAMMA * jnp.maximum(curvature, z_size / widest)
    return 1 / (jnp.maximum(softness, 1 / stiffness) * units**2), softness * units**2


def _proximal(problem: FlatProblem, iterate: Iterate, barrier: Array) -> Array:
    """The diagonal that every step adds to the Newton matrix, given diag(B)."""
    proximal = (_LINEAR_PROXIMAL if problem.is_linear else _PROXIMAL) * iterate.mu
    proximal /= jnp.minimum(variable_sizes(iterate.point.x), 1e10) ** 2
    proximal = jnp.where(barrier > 0, jnp.minimum(proximal, _PROXIMAL_CAP * barrier), proximal)
    idling = (iterate.memory.progress.idle > 0) & (iterate.report.complementarity <= iterate.tol)
    return proximal + (idling & (not problem.is_linear)) * _PROXIMAL_FLOOR * barrier


def _remedies(problem: FlatProblem, iterate: Iterate) -> tuple[Array, Array]:
    """For a curved G: whether to shrink H before regularising, and whether to leave x alone."""
    if not problem.G_is_curved:
        return jnp.array(False), jnp.array(False)
    memory, report, tol = iterate.memory, iterate.report, iterate.tol
    soften = (iterate.newton_solves > _CRAWLING) & (memory.t == 0) & (report.kkt > NEAR)
    # Rounding in JG can defeat every step in x, so an idle end moves only Y and z by turns.
    settle = magnitude(report.complementarity, report.feasibility) <= tol
    settle &= (report.stationarity > tol) & (iterate.best.grade <= Grade.NEAR)
    return soften, settle & (memory.progress.idle % 2 == 1)


def _weights(
    problem: FlatProblem, outcome: Outcome, least: Array, curvature: Array
) -> tuple[Array, Array]:
    """The first two regularisations to try. After a very short step, zero is not among them."""
    used, last = outcome.regularisation, outcome.last_regularisation
    more = jnp.where(used > 0, _REGULARISATION_UP * used, last)
    if not problem.G_is_polynomial:  # H can cancel B, and leave a matrix that is barely definite
        more = jnp.where(more > 0, more, _FIRST_DAMPING * curvature)
    first = jnp.where(outcome.length < SHORT / 2, more, 0.0)
    return first, jnp.where(last > 0, last / _REGULARISATION_DOWN, least)


def exact_factors(problem: FlatProblem, system: NewtonSystem) -> Factorisation:
    """Factors at a minimum, regularised only as far as rounding needs."""
    n, Jh = problem.n, system.Jh
    barrier, curvature = terms.diagonal(system.B, n), terms.largest_entry(system.H, jnp.ones(n))
    size = jnp.maximum(_GAMMA * curvature, jnp.median(barrier) / _GAMMA)
    squares = jnp.sum(Jh**2, axis=1)
    gamma = cones.divisor(size) / cones.divisor(squares)
    parts = [system.H, *system.B, *problem.penalty(Jh, gamma)]
    metric = jnp.abs(terms.diagonal(parts, n))
    K, schedule = problem.matrix(parts), cholesky.Schedule(jnp.zeros(()), jnp.array(1e-15))
    solve, _, _ = cholesky.regularise(lambda _: K, 1.0 * (metric == 0), metric, schedule, metric)
    return cholesky.border(solve, Jh, gamma, jnp.zeros(n), 0 * gamma, True)


def _lowest_curvature(solve: cholesky.Solve, metric: Array, weight: Array) -> tuple[Array, Array]:
    """Inverse iteration with the regularised matrix, if it needed regularising."""

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = solve(metric * carry[0])
        length = jnp.sqrt(image @ (metric * image))
        return image / length, image @ (metric * carry[0]) / length**2 - weight

    count = jnp.where(weight > 0, _INVERSE_ITERATIONS, 0)
    return lax.fori_loop(0, count, iterate, (cones.noise(metric.size), jnp.zeros(())))
