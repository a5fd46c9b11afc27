"""The one Newton system of a step: assembled, stabilised and factorised."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.methods.adaptive.memory import Memory, variable_sizes
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.model.flat import FlatProblem
from mtnsdp_jax.newton import cholesky, cones, terms
from mtnsdp_jax.newton.cones import Blocks, each, magnitude
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.system import Delta, Factorisation, NewtonSystem, Point

SHORT = 0.5  # a step shorter than this shows that the Newton model is poor

# The eigenvalues of G Y stay above mu / _CLIP. After a short step they also stay below
# mu · _CLIP_UP, or Y would run away from an x that is blocked.
_CLIP, _CLIP_UP = 1e6, 1e3
_Z_GROWTH = 100.0  # the equalities are softened so that z grows by about this at most
_GAMMA = 1e5  # Jhᵀ Jh against the curvature: enough for the inertia, harmless to Cholesky

# A proximal term of mu / x² stops the drift along rays that cost nothing.
_PROXIMAL, _LINEAR_PROXIMAL = 0.1, 1e-6
_PROXIMAL_CAP = 1e-4  # of diag(B), so that a variable in large units still moves
_PROXIMAL_FLOOR = 1e-12  # of diag(B) once the end idles, so that rounding drives no free ray

_REGULARISATION_DOWN, _REGULARISATION_UP = 8.0, 4.0
# A linear problem's systems are the worst conditioned. Its steps are refined when the gap is below
# _LATE, and yet the dual residual is above _ROUGH times the tolerance.
_ROUGH, _LATE = 1e-2, 1e-2
_INVERSE_ITERATIONS = 6
_SADDLE = 1e-6  # negative curvature beyond this, against the gap's scale, is not rounding


class Local(NamedTuple):
    """The barrier problem's Newton model at a point."""

    point: Point
    system: NewtonSystem
    factor: Factorisation
    passes: Array | None  # of each accurate solve, for a linear problem
    gradient: Array  # of f
    r_d: Array
    h: Array
    damping: Blocks
    damping_gradient: Array
    regularisation: Array
    escape: Array  # a direction of the lowest curvature
    bend: Array  # the curvature along it if that is negative, else zero

    def solve(self, C: Blocks, r_d: Array, r_p: Array, D: Blocks) -> Delta:
        return self.system.solve(self.factor, C, r_d, r_p, D)

    def solve_accurately(self, C: Blocks, r_d: Array, r_p: Array, D: Blocks) -> Delta:
        if self.passes is None:
            return self.solve(C, r_d, r_p, D)
        return self.system.solve_accurately(self.factor, C, r_d, r_p, D, self.passes)


def linearise(problem: FlatProblem, iterate: Iterate) -> Local:
    memory: Memory = iterate.memory
    point, mu, (values, gradient, r_d, *_) = iterate.point, iterate.mu, memory.measures
    raw = problem.scalings(point, values.G)
    damping = each(lambda damping: (memory.t > 0) * damping, memory.attempt.damping)
    damping_gradient = jnp.zeros(problem.n)
    clip = not problem.is_linear
    high = jnp.where(clip & (memory.outcome.length <= SHORT), _CLIP_UP * mu, jnp.inf)
    scalings = tuple(s.safeguarded(clip * mu / _CLIP, high) for s in raw)
    if clip and problem.m:
        change = each(lambda new, old: new.Y - old.Y, scalings, raw)

        def adjust() -> tuple[Blocks, Array, Array]:
            # Y is corrected, never rebuilt: a trip into the frame and back would cost it digits.
            dY = each(Scaling.out_of_frame, raw, change)
            both = each(lambda dY, d: jnp.stack([dY, cones.add_identity(0 * dY, d)]), dY, damping)
            moved, pushed = lax.map(lambda Y: problem.adjoint(point.x, Y), both)
            return each(jnp.add, point.Y, dY), r_d - moved, pushed

        needed = magnitude(*change, *damping) > 0
        Y, r_d, damping_gradient = lax.cond(needed, adjust, lambda: (point.Y, r_d, 0 * r_d))
        point = point._replace(Y=Y)
    damped = each(lambda Y, damping: cones.add_identity(Y, -mu * damping), point.Y, damping)
    system = problem.newton_system(point._replace(Y=damped), scalings)
    factor, regularisation, escape, bend = _factorise(problem, iterate, system)
    report = iterate.report
    rough = (report.stationarity > _ROUGH * iterate.tol) & (report.complementarity < _LATE)
    passes = 1 + rough + rough * (regularisation > 0) * 1 if problem.is_linear else None
    return Local(
        point, system, factor, passes, gradient, r_d, values.h,
        damping, damping_gradient, regularisation, escape, bend,
    )  # fmt: skip


def _factorise(
    problem: FlatProblem, iterate: Iterate, system: NewtonSystem
) -> tuple[Factorisation, Array, Array, Array]:
    """The factors, the regularisation that they needed, and the escape from a saddle."""
    memory: Memory = iterate.memory
    gradient, h = memory.measures.gradient, memory.measures.values.h
    units, outcome, n = memory.attempt.h_units, memory.outcome, problem.n
    sizes = variable_sizes(iterate.point.x)
    widest = jnp.max(sizes)

    z_size = magnitude(iterate.point.z * units, gradient, 1e-2 * memory.attempt.f_unit / widest)
    softness = jnp.linalg.norm(h / units) / (_Z_GROWTH * z_size)
    stiffness = _GAMMA * jnp.maximum(terms.largest_entry(system.H, jnp.ones(n)), z_size / widest)
    gamma = 1 / (jnp.maximum(softness, 1 / stiffness) * units**2)
    parts = [system.H, *system.B, *problem.penalty(system.Jh, gamma)]

    barrier = terms.diagonal(system.B, n)
    proximal = (_LINEAR_PROXIMAL if problem.is_linear else _PROXIMAL) * iterate.mu
    proximal /= jnp.minimum(sizes, 1e10) ** 2
    proximal = jnp.where(barrier > 0, jnp.minimum(proximal, _PROXIMAL_CAP * barrier), proximal)
    idling = (memory.progress.idle > 0) & (iterate.report.complementarity <= iterate.tol)
    proximal += (idling & (not problem.is_linear)) * _PROXIMAL_FLOOR * barrier

    diagonal = terms.diagonal(parts, n) + proximal
    curvature = terms.largest_entry(system.H, sizes)
    if problem.is_linear:  # only rounding can spoil the factorisation
        metric, first, second = diagonal, jnp.zeros(()), 1e-16 + 0 * jnp.max(diagonal)
    else:
        metric, last = sizes**-2, outcome.last_regularisation
        least = jnp.maximum(1e-8 * curvature, 1e-16 * magnitude(diagonal / metric))
        second = jnp.where(last > 0, last / _REGULARISATION_DOWN + 0 * least, least)
        more = jnp.where(
            outcome.regularisation > 0, _REGULARISATION_UP * outcome.regularisation, last
        )
        first = jnp.where(outcome.length < SHORT / 2, more, 0.0)
    solve, weight = cholesky.regularise(problem.matrix(parts), proximal, metric, first, second)
    primal, dual = proximal + weight * metric, softness * units**2
    factor = cholesky.border(solve, system.Jh, gamma, primal, dual, problem.direction is not None)

    escape, bend = jnp.zeros(n), jnp.zeros(())
    if not problem.is_linear:
        escape, bend = _lowest_curvature(solve, metric, weight)
        threshold = _SADDLE * jnp.maximum(memory.measures.gap_scale, 1e-2 * curvature)
        bend = jnp.where(bend < -threshold, bend, 0)
    return factor, weight, escape, bend


def _lowest_curvature(solve: cholesky.Solve, metric: Array, weight: Array) -> tuple[Array, Array]:
    """Inverse iteration with the regularised matrix, if it needed regularising."""

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = solve(metric * carry[0])
        length = jnp.sqrt(image @ (metric * image))
        return image / length, image @ (metric * carry[0]) / length**2 - weight

    count = jnp.where(weight > 0, _INVERSE_ITERATIONS, 0)
    return lax.fori_loop(0, count, iterate, (cones.noise(metric.size), jnp.zeros(())))
