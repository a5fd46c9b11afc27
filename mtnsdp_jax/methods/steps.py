"""The tangential and centering steps of the paper's Algorithm 1."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.base import Iterate, choose
from mtnsdp_jax.newton import terms
from mtnsdp_jax.newton.solvers import lu
from mtnsdp_jax.newton.solvers.base import at_minimum
from mtnsdp_jax.newton.solvers.dense import DenseSolver
from mtnsdp_jax.newton.system import Delta, NewtonSystem, Point
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.cones import each
from mtnsdp_jax.status import Cause, Status

_SHORTEST = 1e-16  # a shorter step than this moves nothing


def tangential_step(problem: FlatProblem, iterate: Iterate, longest: Array, beta: float) -> Iterate:
    """Follow the central path's tangent, and shrink mu by as much as the step allows."""
    system = problem.newton_system(iterate.point)
    C = tuple(-iterate.mu * scaling.centre for scaling in system.scalings)
    step, _ = _solve(problem, system, iterate.point, C, jnp.zeros(problem.n), jnp.zeros(problem.p))
    length = _backtrack_into_cone(problem, iterate.point, step, longest, beta)
    iterate = take(iterate, system, step, length)
    move = iterate.move._replace(tangential_length=length, halfway=iterate.point.x)
    return iterate._replace(mu=(1 - length) * iterate.mu, move=move)


def centering_step(problem: FlatProblem, iterate: Iterate, beta: float) -> Iterate:
    """Take a Newton step towards the central path at the present mu."""
    system = problem.newton_system(iterate.point)
    step, _ = centering_direction(problem, system, iterate)
    length = _backtrack_into_cone(problem, iterate.point, step, jnp.ones(()), beta)
    iterate = take(iterate, system, step, length)
    return iterate._replace(move=iterate.move._replace(centering_length=length))


def centering_direction(
    problem: FlatProblem, system: NewtonSystem, iterate: Iterate
) -> tuple[Point, Delta]:
    x, Y, z, _ = iterate.point
    r_d = problem.lagrangian_gradient(x, Y, z)
    return _solve(
        problem, system, iterate.point, system.centering_target(iterate.mu), r_d, problem.h(x)
    )


def _solve(
    problem: FlatProblem,
    system: NewtonSystem,
    point: Point,
    C: cones.Blocks,
    r_d: Array,
    r_p: Array,
) -> tuple[Point, Delta]:
    """A Newton step, in the problem's terms and in the frame. A whole step removes the shift."""
    shift = each(jnp.negative, point.shift)
    D = system.shift_in_frame(shift)
    solver = problem.plan.solver  # only a dense matrix can be factorised whatever its inertia
    factor = lu.factorise(system) if isinstance(solver, DenseSolver) else at_minimum(solver, system)
    delta = system.solve_accurately(factor, C, r_d, r_p, D)
    return Point(delta.x, system.out_of_frame(delta.Y), delta.z, shift), delta


def take(iterate: Iterate, system: NewtonSystem, step: Point, length: Array) -> Iterate:
    """Move along a step. If it is not finite, stay and end the run."""
    finite = cones.all_finite(step)
    iterate = iterate._replace(
        point=choose(finite, iterate.point.moved(step, length), iterate.point),
        newton_solves=iterate.newton_solves + 1,
    )
    barrier = terms.diagonal(system.B, system.Jh.n)
    differentiable = cones.all_finite((terms.largest_entry(system.H), system.Jh, barrier))
    iterate = iterate.ended(~differentiable, Status.NONFINITE, Cause.DERIVATIVE)
    return iterate.ended(~finite, Status.STALLED, Cause.SINGULAR)


def backtrack(
    accept: Callable[[Array], Array], longest: Array, factor: float, shortest: Array | float
) -> Array:
    """The first of longest, longest·factor, … that is accepted, or zero."""

    def trial(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        length, _ = carry
        accepted = accept(length)
        return jnp.where(accepted, length, factor * length), accepted

    length, accepted = lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] > shortest), trial, (longest, jnp.array(False))
    )
    return jnp.where(accepted, length, 0.0)


def _backtrack_into_cone(
    problem: FlatProblem, point: Point, step: Point, longest: Array, beta: float
) -> Array:
    def inside(length: Array) -> Array:
        trial = point.moved(step, length)
        f, G, h = problem.values(trial.x)
        return cones.is_interior((*trial.slack(G), *trial.Y)) & cones.all_finite((f, h))

    return backtrack(inside, jnp.where(cones.all_finite(step), longest, 0.0), beta, _SHORTEST)
