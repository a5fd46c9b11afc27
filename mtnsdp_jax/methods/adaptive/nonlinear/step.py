"""One step on the damped barrier problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive import newton_steps as newton
from mtnsdp_jax.methods.adaptive.newton_steps import Direction, Local, Target
from mtnsdp_jax.methods.adaptive.nonlinear import multipliers, phases, saddle, schedule
from mtnsdp_jax.methods.adaptive.nonlinear.barrier import Barrier, Merit
from mtnsdp_jax.methods.adaptive.nonlinear.factorise import factorise
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Memory, Outcome
from mtnsdp_jax.methods.adaptive.nonlinear.restoration import Restoration
from mtnsdp_jax.methods.adaptive.nonlinear.search import Line, search
from mtnsdp_jax.methods.adaptive.residuals import LOOSEST, variable_sizes
from mtnsdp_jax.methods.adaptive.stopping import misses_only_stationarity
from mtnsdp_jax.methods.base import NEAR, Grade, Iterate, choose
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones, terms
from mtnsdp_jax.newton.cones import Blocks, each
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.system import Delta, Point
from mtnsdp_jax.status import Status

# Weights of the regularisation, which at 1 makes H diagonally dominant.
_LEAST_WEIGHT, _FIRST_WEIGHT = 1e-8, 100.0
_HESSIAN_SCALE = 1e-2  # the share of its largest row by which curvature is judged, at least
_DAMPED = 0.1  # the share of the dual residual below which the rest is the damping's
_UNCENTRED_PATIENCE = 3  # steps without progress, after which x is as good as it will get
_WORTH = 0.1  # the share of a step's descent that a correction must keep


class Model(NamedTuple):
    """The barrier problem's Newton model at a point."""

    local: Local
    metric: Array
    regularisation: Array  # the weight of that metric in the Newton matrix
    outdone: Array | bool
    barrier: Barrier
    weight: Array  # of f
    damping: Array  # the gradient of the barrier's second term in x,
    damping_t: Array  # and along what is left of the relaxation
    curvature: Array  # |H| for variables of their own sizes
    restoration: Restoration


def newton_step(problem: FlatProblem, iterate: Iterate, correctors: int) -> tuple[Iterate, Values]:
    """One factorisation, the paper's two solves, and a search along the arc."""
    memory: Memory = iterate.memory
    model = _linearise(problem, iterate)
    local, regularisation = model.local, model.regularisation
    tangent, unshifting = newton.tangents(local, memory.t > 0)
    poor = schedule.is_poor(memory.outcome, regularisation)
    target = schedule.next_mu(problem, iterate, local, model.damping, poor, tangent)
    r_d = local.r_d + target.mu * model.damping
    removed = schedule.shift_removed(iterate, local, r_d, target, unshifting)
    line = _centering(
        iterate, model, r_d, target, removed, tangent, correctors, problem.G_is_curved
    )
    # A regularised step may be at a saddle, and a last one may need only its multipliers corrected.
    no, uncorrected = jnp.array(False), multipliers.Correction(iterate.point, jnp.array(False))
    direction, at_saddle, last = lax.switch(
        jnp.select([_has_found_x(iterate, local, r_d), regularisation > 0], [2, 1], 0),
        [
            lambda: (line.direction, no, uncorrected),
            lambda: (*_round_saddle(iterate, model, line), uncorrected),
            lambda: (line.direction, no, multipliers.corrected(iterate, local, memory.measures)),
        ],
    )
    line = line._replace(direction=direction)
    found, dY, dz = search(problem, iterate, local, line, poor)

    (x, Y, _, _), old = iterate.point, memory.outcome
    usable, t = cones.all_finite((dY, dz)), memory.t + found.length * line.dt
    Y = each(jnp.add, Y, local.system.out_of_frame(dY))
    moved = Point(found.x, Y, local.z + dz, memory.phase.shift(t)), t, target.mu, found.values
    stayed = iterate.point, memory.t, iterate.mu, memory.measures.values
    point, t, mu, values = choose(usable, moved, stayed)
    point, t, mu, values = choose(last.succeeds, (last.point, *stayed[1:]), (point, t, mu, values))
    gain = jnp.where((memory.t > 0) & ~memory.phase.seeking, 0, found.gain)
    outcome = Outcome(
        length=jnp.where(usable, found.length, jnp.nan),
        reach=line.direction.length,
        removed=found.length * removed,
        regularisation=regularisation,
        last_regularisation=jnp.where(regularisation > 0, regularisation, old.last_regularisation),
        decrement=-line.slope,
        gain=gain,
        saddle=at_saddle,
        corrected=last.succeeds,
        curvature=model.curvature,
        h_rounding=abs(local.system.Jh) @ jnp.abs(x),
    )
    move = newton.move(x, tangent, found.length, regularisation)
    memory = memory._replace(t=t, outcome=outcome)
    if not problem.G_is_curved:
        memory = memory._replace(phase=phases.outgrown(memory.phase, values.G, mu > iterate.mu))
    iterate = iterate._replace(point=point, mu=mu, move=move, memory=memory)
    iterate = iterate._replace(newton_solves=iterate.newton_solves + 1)
    return iterate.ended(model.outdone, Status.STALLED), values


def _has_found_x(iterate: Iterate, local: Local, damped: Array) -> Array:
    """x is found once steps stop lowering the dual residual, or the damping is most of that.

    `damped` is the residual of the barrier problem.
    """
    memory: Memory = iterate.memory
    scale = memory.measures.r_d_scale
    solved = cones.magnitude(damped / scale) < _DAMPED * cones.magnitude(local.r_d / scale)
    patience = jnp.where(schedule.is_centred(memory.outcome, iterate.mu), 0, _UNCENTRED_PATIENCE)
    found = solved | memory.outcome.corrected | (memory.progress.idle > patience)
    found &= ~memory.phase.seeking & ~memory.outcome.saddle
    return found & misses_only_stationarity(iterate.report, iterate.tol)


def _linearise(problem: FlatProblem, iterate: Iterate) -> Model:
    memory: Memory = iterate.memory
    point, mu, phase, outcome = iterate.point, iterate.mu, memory.phase, memory.outcome
    values = memory.measures.values
    weight, sizes = jnp.where(phase.seeking, 0.0, 1.0), variable_sizes(point.x)
    left = each(lambda w: memory.t * w, phase.relaxation)
    # A restart has scaled a Lyapunov matrix up on purpose, and the damping must not undo that.
    again = jnp.where((phase.restarts > 0) & (cones.largest(phase.margin) > 0), 100, 0)
    room = each(lambda w, margin: w + again * (w + margin), left, phase.margin)
    barrier = Barrier(each(jnp.add, _reference(problem, iterate), room))
    D = barrier.damping(point.slack(values.G))

    scalings = each(Scaling.definite, problem.scalings(point, values.G))
    Y = each(lambda Y, D: Y - mu * D, point.Y, D)  # the damping has its own share in H
    price = schedule.price_of_shift(phase, point.Y) + phase.mu  # G may have no rows
    restoration = Restoration.at(values.h, phase.units.h, price, phase.restoring)
    z = restoration.multipliers(values.h, point.z)
    system = problem.newton_system(point._replace(Y=Y, z=z), scalings, weight)

    magnitudes: Any = abs(system.H)
    curvature, own = magnitudes @ sizes, terms.diagonal([system.H], problem.n)

    def metric(diagonal: Array) -> Array:
        """Gershgorin's radii, which leave alone a variable that enters linearly."""
        return curvature / sizes + 1e-14 * jnp.abs(diagonal) + _LEAST_WEIGHT * mu / sizes**2

    # At the end, centering along a ray that costs nothing would only spoil the dual residual.
    ending = iterate.report.complementarity < LOOSEST * iterate.tol
    ending &= iterate.best.grade <= Grade.NEAR
    brake = jnp.where(ending, jnp.sqrt(iterate.tol) * memory.measures.gap_scale, 0) / sizes**2
    brake = jnp.where(own > 0, jnp.minimum(brake, 1e-3 * own), brake)  # a curved one is on no ray
    weights = _weights(outcome, phase.seeking)
    factored = factorise(problem, iterate, system, metric, weights, brake, restoration)
    local = Local.at(system, factored.factor, memory.measures, point.z, left, weight)
    local = restoration.applied_to(local)
    damping_t = cones.total(each(lambda D, w: w * cones.diagonal(D), D, left))
    damping = problem.adjoint(point.x, D)
    return Model(local, *factored[1:], barrier, weight, damping, damping_t, curvature, restoration)


def _weights(outcome: Outcome, seeking: Array) -> tuple[Array, Array]:
    """The first two regularisations to try, as in the method of Levenberg and Marquardt.

    The feasibility phase begins with a heavy one, and keeps it while the shift falls well. So if
    the linear variables alone can make G feasible, the others stay where the user put them.
    """
    last = outcome.last_regularisation
    easing = jnp.where(outcome.removed > 0.2, last, last / 4)
    after_short = jnp.where(outcome.regularisation > 0, 4 * last, last)
    first = jnp.where(outcome.length < 0.1, after_short, 0)
    first = jnp.where(seeking, jnp.where(last > 0, easing, _FIRST_WEIGHT), first)
    return first, jnp.where(last > 0, last / 8, _LEAST_WEIGHT)


def _reference(problem: FlatProblem, iterate: Iterate) -> Blocks:
    """The slack above which the barrier stops pushing.

    As f shrinks, a row's terms can shrink far below their size at the start, as with a tiny
    Lyapunov matrix, and a gain would then inflate to fill the row. So the reference follows them.
    Near the end it returns, since the damping leaves mu over the reference in the residual.
    """
    memory: Memory = iterate.memory
    phase, follows = memory.phase, ~memory.phase.seeking & (iterate.report.complementarity > NEAR)
    shrunk = jnp.abs(memory.measures.gradient) @ variable_sizes(iterate.point.x) / phase.units.f
    least = jnp.clip(shrunk**2, iterate.mu / phase.mu, 1)

    def reference(first: Array, terms: Array) -> Array:
        followed = jnp.clip(terms / 10, least * first, first)
        return jnp.where(follows & problem.G_is_curved & (first.shape[1] > 1), followed, first)

    return each(reference, phase.units.rows, memory.measures.row_terms)


def _centering(
    iterate: Iterate,
    model: Model,
    r_d: Array,
    target: Target,
    removed: Array,
    tangent: Direction,
    correctors: int,
    curved: bool,
) -> Line:
    """The corrected centering step, with a merit function along which it descends."""
    memory: Memory = iterate.memory
    local, phase, mu, h_units = model.local, memory.phase, target.mu, memory.phase.units.h
    Jh, Y, dt = local.system.Jh, local.system.Y, -removed * memory.t
    h, restoration = memory.measures.values.h, model.restoration
    normal = h / h_units**2 / cones.divisor(jnp.linalg.norm(h / h_units))

    def slope(delta: Delta, merit: Merit) -> Array:
        prices = merit.z + merit.h_price * normal + restoration.gradient(h)
        gradient = local.gradient + mu * model.damping + prices @ Jh
        barrier = cones.trace(delta.G) + removed * model.damping_t
        return gradient @ delta.x - mu * barrier + merit.t_price * dt

    def merit_for(delta: Delta) -> Merit:
        """Prices as large as the multipliers, or larger if the step would not otherwise descend."""
        owed = 2 * jnp.maximum(0, cones.inner(local.relaxation, each(jnp.add, Y, delta.Y)))
        owed = jnp.where(phase.seeking, schedule.price_of_shift(phase, Y), owed)
        t_price, z = (
            owed / cones.divisor(memory.t),
            jnp.where(restoration.active, 0, local.z + delta.z),
        )
        merit = Merit(
            model.weight, mu, model.barrier, z, h_units, jnp.zeros(()), t_price, restoration
        )
        rise, dh = slope(delta, merit), normal @ Jh @ delta.x
        h_price = jnp.maximum(jnp.linalg.norm(delta.z * h_units), -2 * rise / dh)
        h_price = jnp.where((dh < 0) & ~restoration.active, h_price, 0)
        t_price += jnp.where(dt < 0, -2 * jnp.maximum(rise + h_price * dh, 0) / dt, 0)
        return merit._replace(h_price=h_price, t_price=t_price)

    def assess(number: Array, delta: Delta, notes: tuple) -> tuple[Array, tuple]:
        """The notes are the merit, and its slopes along the plain step and along the best."""
        merit = choose(number == 0, merit_for(delta), notes[0])
        descent = slope(delta, merit)
        plain = jnp.where(number == 0, descent, notes[1])
        return descent < _WORTH * plain, (merit, plain, descent)

    def weight(source: Direction) -> Array:
        """A second-order term is only as good as the step that it comes from is long."""
        return jnp.minimum(1, source.primal) * jnp.minimum(1, source.dual)

    # While mu is held on a curved G, the arc takes the place of the corrections.
    held = ~target.final & (target.share > 0.9)
    last = newton.last_correction(correctors, target, phase.warm)
    last = jnp.where(held & (phase.seeking | curved), 0, last)
    mehrotra = ~target.final & ~held

    def wanted(number: Array, best: Direction) -> Array:
        dear = local.factor.iterates and not curved  # most of such a step is its solves
        return (number <= last) & ~(
            dear & newton.is_enough(number, best.length, target, phase.warm)
        )

    corrections = newton.Corrections(wanted, mehrotra, weight)
    trusted = tangent._replace(primal=jnp.ones(()), dual=jnp.ones(()))
    tangent = choose(tangent.length >= 0.3, trusted, tangent)
    D = each(lambda D: -removed * D, local.relaxation)
    right = local.system.centering_target(mu), r_d, local.h, D
    zero = jnp.zeros(())
    blank = (
        Merit(model.weight, mu, model.barrier, local.z, h_units, zero, zero, restoration),
        zero,
        zero,
    )
    direction, (merit, _, descent) = newton.centering(
        local, right, tangent, corrections, assess, blank
    )
    share = newton.share_of_reach(direction, target, phase.warm)
    share = jnp.minimum(share, 1 - 0.2 * target.share)  # while mu is held, steps keep well inside
    return Line(direction, dt, share, merit, descent)


def _round_saddle(iterate: Iterate, model: Model, line: Line) -> tuple[Direction, Array]:
    """The step, turned towards any negative curvature; and whether there is any."""
    memory: Memory = iterate.memory
    local, merit, sizes = model.local, line.merit, variable_sizes(iterate.point.x)
    lowest, curvature = saddle.lowest_curvature(local, model.metric, model.regularisation, sizes)
    scale = jnp.where(memory.phase.seeking, iterate.mu, memory.measures.gap_scale)
    scale = jnp.maximum(scale, _HESSIAN_SCALE * jnp.max(model.curvature * sizes))
    negative = saddle.is_negative(curvature, scale)
    z = merit.z + model.restoration.gradient(memory.measures.values.h)
    gradient = local.gradient + merit.mu * model.damping + z @ local.system.Jh
    curvature = jnp.where(negative, curvature, 0)
    return saddle.with_escape(
        local, line.direction, line.slope, lowest, curvature, gradient, merit.mu
    ), negative
