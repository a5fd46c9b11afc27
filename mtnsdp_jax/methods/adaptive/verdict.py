"""The decision to stop, to begin a new phase, or to go on."""

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import Memory, Progress, variable_sizes
from mtnsdp_jax.methods.adaptive.regime import Regime
from mtnsdp_jax.methods.adaptive.residuals import LOOSEST
from mtnsdp_jax.methods.base import NEAR, Grade, Iterate
from mtnsdp_jax.newton import cones
from mtnsdp_jax.status import Status

UNBOUNDED = 1e13  # the fall of f, over its unit, that ends a run
_POLISH = 3  # steps past the tolerance that may go into making x and Y as good as f
_CERTAIN, _LIKELY = 1e-8, 1e-3  # Farkas ratios that end a phase, and that explain a stall
_PATIENCE, _PATIENCE_NEAR = 30, 5  # steps without progress
_GAIN = 1e-6  # the least relative fall in merit that is progress
_ADRIFT = 1e-3  # a run whose x keeps growing ends once it stands to gain less than this share of f


def judge(problem: FlatProblem, iterate: Iterate, regime: Regime, restarts: int) -> Iterate:
    """Record the point, then end the run, call for a new phase, or let it go on."""
    memory: Memory = iterate.memory
    report, tol, measures, phase = iterate.report, iterate.tol, memory.measures, memory.phase
    fallen = report.fun < phase.fun - UNBOUNDED * phase.units.f
    unbounded = fallen & (report.feasibility <= LOOSEST * tol)
    back = _descent_behind(problem, iterate) if regime.inflates else jnp.zeros(())
    eligible = ~memory.outcome.saddle & ~unbounded & ~phase.seeking & (back == 0)
    crawling = _is_crawling(problem, iterate)
    eligible &= ~crawling | (report.kkt <= tol)  # along a valley, residuals are small all the way
    iterate = iterate.recorded(eligible, measures.off_centre, force=unbounded)
    progress, near = _progress(iterate), iterate.best.grade <= Grade.NEAR

    centred = eligible & (report.kkt <= tol) & (measures.off_centre <= 10 * tol)
    iterate = iterate.ended(centred | (progress.polished > _POLISH), Status.SOLVED)
    iterate = iterate.ended(unbounded, Status.UNBOUNDED)
    iterate = iterate.ended(crawling & _is_spent(iterate, progress), Status.STALLED)

    inside = has_found_way_in(iterate)
    certain = (report.feasibility > tol) & (measures.farkas < _CERTAIN)
    idle = progress.idle > jnp.where(near, _PATIENCE_NEAR, _PATIENCE)
    broken = ~jnp.isfinite(report.kkt + memory.outcome.length)
    stalled = (certain | idle | broken | (back > 0)) & ~inside
    # Convex constraints have no other basin for a restart to find.
    proven = (progress.farkas < LOOSEST * _CERTAIN) & (problem.constraint_degree <= 1)
    again = phase.warm | (back > 0) | (regime.wants_restart(iterate) & ~proven)
    again &= ~near & (jnp.maximum(phase.restarts, 0) < restarts)
    iterate = iterate.ended(stalled & ~again, _explain_stall(iterate, progress, regime.ray))

    settled = (report.complementarity < 10 * _ADRIFT) & (iterate.best.grade <= Grade.FEASIBLE)
    anchor = jnp.where(
        settled & ~phase.seeking & jnp.isinf(iterate.anchor), iterate.point.x, iterate.anchor
    )
    progress = progress._replace(over=stalled | inside, back=back)
    return iterate._replace(anchor=anchor, memory=memory._replace(progress=progress))


def has_found_way_in(iterate: Iterate) -> Array:
    """Whether a feasibility phase has done its work."""
    memory: Memory = iterate.memory
    return memory.phase.seeking & ((memory.t == 0) | (memory.measures.violation <= iterate.tol))


def _descent_behind(problem: FlatProblem, iterate: Iterate) -> Array:
    """Where x has grown a hundredfold, its gradients may be small for that reason alone.

    So before such a point counts as near a minimum, look along the way back to x0. The result is
    the share of that way at which a feasible point has a lower f, or zero if there is none.
    """
    memory: Memory = iterate.memory
    x, x0, report = iterate.point.x, memory.x0, iterate.report
    inflation = jnp.max(variable_sizes(x) / variable_sizes(x0))
    suspect = (inflation > LOOSEST) & (report.kkt <= jnp.maximum(NEAR, 10 * iterate.tol))
    lower = report.fun - LOOSEST * jnp.maximum(report.kkt, iterate.tol) * memory.measures.gap_scale

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = carry[1] / 2
        f, G, h = problem.values(x0 + share * (x - x0))
        level = cones.magnitude(h / jnp.minimum(1, memory.phase.units.h)) <= iterate.tol
        return (f < lower) & level & cones.is_interior(G), share

    found, share = lax.while_loop(
        lambda carry: suspect & ~carry[0] & (carry[1] * inflation > 1),
        look,
        (jnp.array(False), jnp.ones(())),
    )
    return jnp.where(found, share, 0)


def _is_crawling(problem: FlatProblem, iterate: Iterate) -> Array:
    """Whether x keeps growing, long after a run that converges would have done so."""
    growing = iterate.growing(problem.model.variables, iterate.point.x).any()
    return growing & (iterate.newton_solves > 5 * _PATIENCE)


def _is_spent(iterate: Iterate, progress: Progress) -> Array:
    """Whether the gap, and as many steps again at the present pace, would gain next to nothing."""
    gap_scale = iterate.memory.measures.gap_scale
    to_gain = iterate.report.complementarity * gap_scale + progress.pace * iterate.newton_solves
    return to_gain < _ADRIFT * jnp.minimum(jnp.abs(iterate.report.fun), gap_scale)


def _explain_stall(iterate: Iterate, progress: Progress, ray: float) -> Array:
    """The status of a run that can go no further, from evidence too weak to have ended it."""
    best, phase = iterate.best, iterate.memory.phase
    infeasible = (best.grade == Grade.INFEASIBLE) & (progress.farkas < _LIKELY)
    fallen = best.report.fun < phase.fun - ray * phase.units.f
    on_ray = fallen & (best.grade == Grade.FEASIBLE) & (best.report.stationarity > _LIKELY)
    status = jnp.where(on_ray, Status.UNBOUNDED, Status.STALLED)
    return jnp.where(infeasible, Status.INFEASIBLE, status)


def _progress(iterate: Iterate) -> Progress:
    memory: Memory = iterate.memory
    report, old, gain, phase = iterate.report, memory.progress, memory.outcome.gain, memory.phase
    feasible = report.feasibility <= iterate.tol
    advanced = (report.kkt < 0.9 * old.kkt) & ~phase.seeking
    advanced |= ~feasible & (report.feasibility < 0.9 * old.feasibility)
    # A nonconvex descent need not lower any residual for a long while. Near a KKT point a stall
    # ends the run, so there any gain above the tolerance counts.
    least = jnp.where(iterate.best.grade <= Grade.NEAR, jnp.minimum(iterate.tol, _GAIN), _GAIN)
    advanced |= feasible & (
        gain > jnp.maximum(least * memory.measures.gap_scale, 1e-2 * iterate.mu)
    )
    return old._replace(
        idle=jnp.where(advanced, 0, old.idle + 1),
        kkt=jnp.where(advanced, jnp.minimum(old.kkt, report.kkt), old.kkt),
        feasibility=jnp.where(
            advanced, jnp.minimum(old.feasibility, report.feasibility), old.feasibility
        ),
        pace=old.pace
        + (jnp.minimum(gain, 10 * _ADRIFT * jnp.abs(report.fun)) - old.pace) / _PATIENCE,
        polished=old.polished + (iterate.best.grade == Grade.CONVERGED),
        farkas=jnp.where(feasible, old.farkas, jnp.fmin(old.farkas, memory.measures.farkas)),
    )
