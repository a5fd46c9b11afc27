"""The residuals of the user's own problem, and the decision to stop or to restart."""

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import RUNAWAY, Measures, Memory, Progress, variable_sizes
from mtnsdp_jax.methods.base import Grade, Iterate, Report
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import each, magnitude
from mtnsdp_jax.newton.system import Point
from mtnsdp_jax.status import Status

# Terms that cancel inside a residual count towards its scale with this weight, and may loosen its
# test by at most _LOOSEST.
_CANCELLING = 1e-4
_LOOSEST = 100.0

_CENTRED = 10.0  # times tol: the off-centre measure that makes x and Y as good as f
_POLISH = 3  # further steps that may be spent on reaching it
_UNBOUNDED, _RAY = 1e13, 1e8  # the falls of f, over its unit, that end a run and explain a stall
_SUNK, _MOST_SUNK = 1e3, 3  # the fall that ends a shifted attempt, so many times at most
_CERTAIN, _LIKELY = 1e-8, 1e-3  # Farkas ratios that end an attempt, and that explain a stall
_PATIENCE, _PATIENCE_NEAR = 15, 5  # steps without progress
_PROGRESS = 0.9
_GAIN = 1e-6  # the least relative fall in merit that is progress


def measure(
    problem: FlatProblem, point: Point, values: Values, memory: Memory, tol: Array
) -> tuple[Report, Measures]:
    """Each residual is relative to its own terms, with a floor of its unit or 1, whichever is less.

    So small units tighten a test, and large ones never loosen it beyond the usual 1 + |terms|.
    """
    (x, Y, z, _), attempt, outcome = point, memory.attempt, memory.outcome
    fun, G, h = values
    from_f, from_G, from_h = problem.gradient_terms(x, Y, z)
    r_d = from_f + from_G + from_h
    floor = _objective_floor(
        attempt.f_unit, jnp.abs(from_f) @ variable_sizes(x) + outcome.curvature
    )
    usual = jnp.maximum(magnitude(from_f, from_G, from_h), floor)
    uncancelled = lax.cond(
        magnitude(r_d) <= _LOOSEST**2 * tol * usual,  # further off, it would decide nothing
        lambda: magnitude(problem.adjoint(x, each(lambda Y: Y * _signs(Y), Y))),
        lambda: jnp.zeros(()),
    )
    cancelling = jnp.maximum(1e-2 * uncancelled, _CANCELLING * outcome.gradient_rounding)
    stationarity = magnitude(r_d) / _loosened(usual, cancelling)

    units = each(lambda unit: jnp.minimum(1, unit), attempt.G_units)
    shift = memory.t * cones.largest(each(jnp.divide, attempt.relaxation, units))
    h_scale = _loosened(jnp.minimum(1, attempt.h_units), _CANCELLING * outcome.h_rounding)
    feasibility = jnp.maximum(shift, magnitude(h / h_scale))

    S, gap = point.slack(G), cones.inner(G, Y)
    terms = jnp.abs(from_f) @ jnp.abs(x) + cones.inner(each(jnp.abs, G), each(jnp.abs, Y))
    # |f| counts only as far as the terms bear it out, or a constant in f would loosen the test.
    gap_scale = jnp.maximum(floor, jnp.minimum(jnp.abs(fun), terms))
    gap_scale = jnp.maximum(
        gap_scale, jnp.minimum(_CANCELLING * terms, _LOOSEST * (floor + jnp.abs(fun)))
    )
    complementarity = jnp.maximum(cones.inner(S, Y), jnp.abs(gap)) / gap_scale

    excess = z @ h - gap
    farkas = jnp.where(excess > 0, jnp.abs(from_G + from_h) @ variable_sizes(x) / excess, jnp.inf)
    kkt = magnitude(stationarity, feasibility, complementarity)
    off_centre = lax.cond(
        kkt <= tol,  # until then it decides nothing
        lambda: jnp.sqrt(cones.largest(jnp.sum(SY**2) for SY in each(cones.matmul, S, Y))),
        lambda: jnp.array(jnp.inf, float),
    )
    off_centre /= gap_scale
    return (
        Report(fun, stationarity, feasibility, complementarity, kkt),
        Measures(values, from_f, r_d, gap_scale, terms, shift, off_centre, farkas),
    )


def _objective_floor(at_start: Array, here: Array) -> Array:
    """One, unless f is in small units. A far start overstates them, so the present point counts."""
    unit = jnp.minimum(1, jnp.where(here > 0, jnp.clip(here, 1e-6 * at_start, at_start), at_start))
    return unit * jnp.maximum(unit, 1e-2)  # and a variable in small units overstates them too


def _signs(Y: Array) -> Array:
    """A fixed symmetric pattern of signs, which undoes a cancellation inside JG* Y."""
    index = 1.0 + jnp.arange(Y.shape[-1])
    return jnp.where(jnp.floor(0.618 * index * index[:, None]) % 2 == 0, 1.0, -1.0)


def _loosened(usual: Array, cancelling: Array) -> Array:
    return jnp.clip(cancelling, usual, _LOOSEST * usual)


def judge(problem: FlatProblem, iterate: Iterate, restarts: int) -> Iterate:
    """Record the point, then end the run, call for a restart, or let it go on."""
    memory: Memory = iterate.memory
    report, tol, measures, attempt = iterate.report, iterate.tol, memory.measures, memory.attempt
    fallen = report.fun < attempt.fun - _UNBOUNDED * attempt.f_unit
    unbounded = fallen & (report.feasibility <= _LOOSEST * tol)
    eligible = ~memory.outcome.saddle & ~unbounded
    iterate = iterate.recorded(eligible, measures.off_centre, force=unbounded)
    progress, grade = _progress(problem, iterate), iterate.best.grade

    centred = eligible & (report.kkt <= tol) & (measures.off_centre <= _CENTRED * tol)
    iterate = iterate.ended(centred | (progress.polished > _POLISH), Status.SOLVED)
    iterate = iterate.ended(unbounded, Status.UNBOUNDED)

    near = grade <= Grade.NEAR
    patience = jnp.where(near, _PATIENCE_NEAR, _PATIENCE * (1 + problem.is_linear))
    certain = (report.feasibility > tol) & (measures.farkas < _CERTAIN)
    stuck = certain | (progress.idle > patience) | ~jnp.isfinite(report.kkt + memory.outcome.length)
    # Another start can help only if the verdict is local, or if the start was a warm or small one.
    sinking = is_sinking(problem, iterate)
    final = (certain & (problem.constraint_degree <= 1)) | (problem.is_linear & ~sinking)
    give_up = stuck & (near | (attempt.number >= restarts) | (final & ~attempt.warm))
    iterate = iterate.ended(give_up, _explain_stall(problem, iterate, progress))
    adrift = (sinking & problem.G_is_curved) | ((memory.t > 0) & (memory.outcome.climb > RUNAWAY))
    restart = stuck | (adrift & (attempt.number < restarts))
    return iterate._replace(memory=memory._replace(progress=progress._replace(restart=restart)))


def is_sinking(problem: FlatProblem, iterate: Iterate) -> Array:
    """Whether f has fallen far while G is still shifted, so that a larger mu would help.

    A curved G may be unbounded only through its shift. A linear problem jams on its way out.
    """
    attempt = iterate.memory.attempt
    # A polynomial seldom levels off, and under a large shift f may fall far and yet come back.
    depth = _UNBOUNDED if problem.G_is_curved and problem.G_is_polynomial else _SUNK
    fallen = iterate.report.fun < attempt.fun - depth * attempt.f_unit
    shifted = (iterate.memory.t > 0) & (attempt.sunk < _MOST_SUNK)
    return fallen & shifted & (problem.G_is_curved or problem.is_linear)


def _explain_stall(problem: FlatProblem, iterate: Iterate, progress: Progress) -> Array:
    """The status of a run that can go no further, from evidence too weak to have ended it."""
    best, attempt = iterate.best, iterate.memory.attempt
    infeasible = (best.grade == Grade.INFEASIBLE) & (progress.farkas < _LIKELY)
    # Far along a ray, rounding hides G's small eigenvalues before f has fallen by _UNBOUNDED.
    fallen = best.report.fun < attempt.fun - _RAY * attempt.f_unit
    on_ray = fallen & (best.grade == Grade.FEASIBLE) & (best.report.stationarity > _LIKELY)
    status = jnp.where(on_ray & problem.is_linear, Status.UNBOUNDED, Status.STALLED)
    return jnp.where(infeasible, Status.INFEASIBLE, status)


def _progress(problem: FlatProblem, iterate: Iterate) -> Progress:
    memory: Memory = iterate.memory
    report, old, outcome = iterate.report, memory.progress, memory.outcome
    feasible = report.feasibility <= iterate.tol
    advanced = report.kkt < _PROGRESS * old.kkt
    advanced |= ~feasible & (report.feasibility < _PROGRESS * old.feasibility)
    if not problem.is_linear:  # a nonconvex descent need not lower any residual for a long while
        # Near a KKT point a stall ends the run, so there any gain above the tolerance counts.
        least = jnp.where(iterate.best.grade <= Grade.NEAR, jnp.minimum(iterate.tol, _GAIN), _GAIN)
        gained = outcome.gain > jnp.maximum(least * memory.measures.gap_scale, 1e-2 * iterate.mu)
        advanced |= gained & (feasible | ((memory.t > 0) & (outcome.dt == 0)))
    return old._replace(
        idle=jnp.where(advanced, 0, old.idle + 1),
        kkt=jnp.where(advanced, jnp.minimum(old.kkt, report.kkt), old.kkt),
        feasibility=jnp.where(
            advanced, jnp.minimum(old.feasibility, report.feasibility), old.feasibility
        ),
        polished=old.polished + (iterate.best.grade == Grade.CONVERGED),
        farkas=jnp.where(feasible, old.farkas, jnp.fmin(old.farkas, memory.measures.farkas)),
    )
