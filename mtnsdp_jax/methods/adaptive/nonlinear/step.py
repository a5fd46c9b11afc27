"""One step on the damped barrier problem."""

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive import newton_steps as newton
from mtnsdp_jax.methods.adaptive.newton_steps import SearchDirection, Target
from mtnsdp_jax.methods.adaptive.nonlinear import (
    directions,
    factorise,
    multipliers,
    saddle,
    schedule,
)
from mtnsdp_jax.methods.adaptive.nonlinear.directions import Corrections, Descent
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Advance, Memory, Outcome
from mtnsdp_jax.methods.adaptive.nonlinear.search import ArcSearch
from mtnsdp_jax.methods.adaptive.nonlinear.subproblem import Subproblem
from mtnsdp_jax.methods.adaptive.stopping import misses_only_stationarity
from mtnsdp_jax.methods.base import Iterate, choose
from mtnsdp_jax.newton.system import Point
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.cones import each

_HESSIAN_SCALE = 1e-2  # the share of its largest row by which curvature is judged, at least
_DAMPED = 0.1  # the share of the dual residual below which the rest is the damping's
_UNCENTRED_PATIENCE = 3  # steps without progress, after which x is as good as it will get
_HELD_ROOM = 0.2  # the share of the way to the boundary that a step leaves while mu is held
_ROUNDING = 1e-14  # of the merit function, over its terms
_LATE = 10.0  # times the tolerance: from this gap, the barrier's rounding can be as large as mu


def newton_step(problem: FlatProblem, iterate: Iterate, correctors: int) -> Advance:
    """One factorisation, the paper's two solves, and a search along the arc."""
    memory: Memory = iterate.memory
    point, phase, measures, t = iterate.point, memory.phase, memory.measures, memory.t
    subproblem = Subproblem.at(problem, iterate)
    model, regularisation = subproblem.model, subproblem.factored.weight

    tangents = directions.tangents(model, t > 0)
    trusted = schedule.is_model_trusted(memory.outcome, regularisation)
    target = _target(problem, iterate, subproblem, tangents.path, trusted)
    r_d = subproblem.r_d(target.mu)
    removed = jnp.where(t > 0, schedule.shift_removed(phase, model, r_d, target, tangents.shift), 0)
    corrections = Corrections.towards(target, phase, correctors, problem, model.factor.iterates)
    descent = directions.centering(
        subproblem, measures.values.h, phase, t, target, removed, tangents.path, corrections
    )
    fraction = newton.share_of_reach(descent.direction, target, phase.warm)
    fraction = jnp.minimum(fraction, 1 - _HELD_ROOM * target.share)

    # A regularised step may be at a saddle, and a last one may need only its multipliers corrected.
    no, uncorrected = jnp.array(False), multipliers.Correction(point.Y, point.z, jnp.array(False))
    direction, at_saddle, correction = lax.switch(
        jnp.select([_has_found_x(iterate, model.r_d, r_d), regularisation > 0], [2, 1], 0),
        [
            lambda: (descent.direction, no, uncorrected),
            lambda: (*_round_saddle(iterate, subproblem, descent, target.mu), uncorrected),
            lambda: (
                descent.direction,
                no,
                multipliers.corrected(model, point, measures, iterate.tol),
            ),
        ],
    )

    h_terms = abs(model.system.Jh) @ jnp.abs(point.x)
    merit = subproblem.merit._replace(mu=target.mu)
    noise = merit.weight * (jnp.abs(measures.values.f) + measures.terms)
    noise = _ROUNDING * (noise + jnp.abs(descent.penalties.z) @ h_terms)
    late = (iterate.report.complementarity < _LATE * iterate.tol) & (problem.m > 0)
    noise += jnp.where(late, merit.weight * target.mu, 0)
    descent = descent._replace(direction=direction)
    search = ArcSearch(problem, model, point, measures.values, phase, t, merit, descent, fraction)
    found, dY, dz = search.run(noise, trusted)

    usable = cones.all_finite((dY, dz))
    outcome = Outcome(
        length=jnp.where(usable, found.length, jnp.nan),
        reach=direction.length,
        removed=found.length * removed,
        regularisation=regularisation,
        last_regularisation=jnp.where(
            regularisation > 0, regularisation, memory.outcome.last_regularisation
        ),
        noisy=factorise.is_noisy(
            memory.outcome, regularisation, iterate.report.complementarity, memory.progress.idle
        ),
        decrement=-descent.slope,
        gain=jnp.where((t > 0) & ~phase.seeking, 0, found.gain),
        saddle=at_saddle,
        corrected=correction.succeeds,
        too_slow=jnp.asarray(subproblem.factored.too_slow),
        curvature=subproblem.curvature.rows,
        h_rounding=h_terms,
    )
    move = newton.move(point.x, tangents.path, found.length, regularisation)
    Y, new_t = each(jnp.add, point.Y, model.system.out_of_frame(dY)), t + found.length * descent.dt
    new = Point(found.x, Y, model.z + dz, phase.shift(new_t))
    moved = Advance(new, target.mu, new_t, found.values, outcome, move)
    held = point._replace(Y=correction.Y, z=correction.z)
    stayed = Advance(held, iterate.mu, t, measures.values, outcome, move)
    return choose(usable & ~correction.succeeds, moved, stayed)


def _target(
    problem: FlatProblem,
    iterate: Iterate,
    subproblem: Subproblem,
    tangent: SearchDirection,
    trusted: Array,
) -> Target:
    """Combine the rules of `schedule`."""
    memory: Memory = iterate.memory
    old, outcome, phase, measures = iterate.mu, memory.outcome, memory.phase, memory.measures
    Y, rows = subproblem.model.system.Y, max(1, problem.m)
    present = cones.trace(Y) / rows if problem.m else old
    monotone = schedule.monotone_mu(outcome, old)
    mu = cones.magnitude(
        schedule.predicted_mu(outcome, old, present, newton.predicted_cut(Y, tangent)),
        subproblem.r_d(old) @ tangent.delta.x / rows,  # what the dual residual has left to gain
        schedule.least_mu(phase, memory.t, old, problem.G_is_curved),
        jnp.where(trusted, 0, monotone),
    )
    # On a curved G, short steps are usual for any mu.
    may_rise = ~trusted & (outcome.saddle | (not problem.G_is_curved))
    worth = jnp.abs(measures.gradient) @ subproblem.curvature.sizes
    raised = jnp.where(may_rise, schedule.raised_mu(outcome, old, worth, rows), 0)
    floor = schedule.final_mu(measures, subproblem.damping, memory.progress.idle, iterate.tol, rows)
    may_follow = trusted & problem.has_curved_blocks
    most = jnp.where(may_follow, schedule.most_mu(old, present, worth, rows), old)
    mu = jnp.maximum(jnp.minimum(mu, most), raised)
    target = Target.above(floor, mu, present)
    no = jnp.array(False)
    return choose(phase.seeking, Target(monotone, jnp.ones(()), no, no), target)


def _has_found_x(iterate: Iterate, r_d: Array, damped: Array) -> Array:
    """x is found once steps stop lowering the dual residual, or the damping is most of that.

    `damped` is the residual of the barrier problem.
    """
    memory: Memory = iterate.memory
    scale = memory.measures.r_d_scale
    solved = cones.magnitude(damped / scale) < _DAMPED * cones.magnitude(r_d / scale)
    patience = jnp.where(schedule.is_centred(memory.outcome, iterate.mu), 0, _UNCENTRED_PATIENCE)
    found = solved | memory.outcome.corrected | (memory.progress.idle > patience)
    found &= ~memory.phase.seeking & ~memory.outcome.saddle
    return found & misses_only_stationarity(iterate.report, iterate.tol)


def _round_saddle(
    iterate: Iterate, subproblem: Subproblem, descent: Descent, mu: Array
) -> tuple[SearchDirection, Array]:
    """The step, turned towards any negative curvature; and whether there is any."""
    memory: Memory = iterate.memory
    model, factored, sizes = subproblem.model, subproblem.factored, subproblem.curvature.sizes
    lowest, curvature = saddle.lowest_curvature(model, factored.metric, factored.weight, sizes)
    scale = jnp.where(memory.phase.seeking, iterate.mu, memory.measures.gap_scale)
    scale = jnp.maximum(scale, _HESSIAN_SCALE * jnp.max(subproblem.curvature.rows * sizes))
    negative = saddle.is_negative(curvature, scale)
    z = descent.penalties.z + subproblem.merit.restoration.gradient(memory.measures.values.h)
    rise = (model.gradient + mu * subproblem.damping) @ lowest + z @ (model.system.Jh @ lowest)
    curvature = jnp.where(negative, curvature, 0)
    step = saddle.with_escape(model, descent.direction, descent.slope, lowest, curvature, rise, mu)
    return step, negative
