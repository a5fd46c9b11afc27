"""Linear problems: Mehrotra's predictor-corrector method, with no merit function."""

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive import newton_steps as newton
from mtnsdp_jax.methods.adaptive.factorise import factorise
from mtnsdp_jax.methods.adaptive.memory import SHORT, Memory, Phase
from mtnsdp_jax.methods.adaptive.newton_steps import Direction, Local, Target
from mtnsdp_jax.methods.adaptive.regime import Regime
from mtnsdp_jax.methods.base import Grade, Iterate, choose
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.system import Delta, Point

_ROOM = 100.0  # the first slack and the first mu, over their units: a small start jams
# An unbounded problem can fall by _SINKING units of f before G is feasible, and jam. It then
# starts again with a mu so much larger, at most three times.
_SINKING, _LARGER = 1e3, 1e4
_DEEPEST_CUT = 1e-3  # of mu in one step; a tenth of it from a warm start
_SHIFT_GAP = 0.01  # the gap stays above this share of <shift, Y>, as in a self-dual embedding
_CUTS = 40  # of a step that leaves a cone
_LATE = 1e-2  # the KKT error from which rounding in the factors can matter


def step(problem: FlatProblem, iterate: Iterate, correctors: int) -> tuple[Iterate, Values]:
    memory: Memory = iterate.memory
    local, weight = _linearise(problem, iterate)
    tangent, unshifting = newton.tangents(local, memory.t > 0)
    target, removed = _aim(problem, iterate, local, tangent, unshifting)
    direction = _centering(iterate, local, target, removed, tangent, correctors)
    late = (iterate.report.kkt < _LATE) | (weight > 0)
    direction = lax.cond(late, lambda: _sharpened(iterate, local, direction), lambda: direction)

    share = newton.share_of_reach(direction, target, memory.phase.warm)
    primal, dual = (jnp.minimum(1, share * reach) for reach in direction[1:])
    delta, (x, Y, z, _) = direction.delta, iterate.point
    usable = cones.all_finite((delta.x, delta.z, primal, dual))
    longest = jnp.where(usable, primal, 0), jnp.where(usable, dual, 0)
    (primal, dual), values = _into_cones(problem, iterate, local, delta, removed, longest, share)
    t = memory.t * (1 - primal * removed)
    dY = local.system.out_of_frame(each(lambda dY: dual * dY, delta.Y))
    moved = Point(x + primal * delta.x, each(jnp.add, Y, dY), z + dual * delta.z, ())
    moved = moved._replace(shift=memory.phase.shift(t))
    point, t, mu = choose(usable, (moved, t, target.mu), (iterate.point, memory.t, iterate.mu))
    outcome = memory.outcome._replace(
        length=jnp.where(usable, primal, jnp.nan),
        regularisation=weight,
        saddle=jnp.array(False),
        h_rounding=abs(local.system.Jh) @ jnp.abs(x),
    )
    move = newton.move(x, tangent, primal, weight)
    memory = memory._replace(t=t, outcome=outcome)
    return iterate._replace(point=point, mu=mu, move=move, memory=memory), values


def _linearise(problem: FlatProblem, iterate: Iterate) -> tuple[Local, Array]:
    """The Newton system, and the regularisation that rounding alone has called for."""
    memory: Memory = iterate.memory
    point, values = iterate.point, memory.measures.values
    scalings = problem.scalings(point, values.G, rough=True)  # no merit function needs exact slopes
    system = problem.newton_system(point, each(Scaling.definite, scalings))

    def metric(diagonal: Array) -> Array:
        return jnp.maximum(diagonal, cones.typical(diagonal))  # rounding can make an entry negative

    weights = memory.outcome.regularisation, jnp.array(1e-16)
    factored = factorise(problem, iterate, system, metric, weights)
    return Local.at(iterate, system, factored.factor, 1.0), factored.weight


def _aim(
    problem: FlatProblem, iterate: Iterate, local: Local, tangent: Direction, unshifting: Direction
) -> tuple[Target, Array]:
    """The next mu, and the share of the shift that a whole step removes."""
    memory: Memory = iterate.memory
    Y, m, primal = local.system.Y, max(1, problem.m), jnp.minimum(1, tangent.primal)
    present = newton.present_mu(problem, iterate, local)
    deepest = jnp.where(memory.phase.warm, _DEEPEST_CUT / 10, _DEEPEST_CUT)
    mu = jnp.maximum(newton.predicted_cut(Y, tangent), deepest) * present
    owed = _SHIFT_GAP * (1 - primal) * cones.inner(local.relaxation, Y) / m
    mu = jnp.maximum(mu, jnp.minimum(10 * iterate.mu, owed))
    floor = newton.FINAL_GAP * iterate.tol * memory.measures.gap_scale / m
    target = Target.above(floor, mu, present)

    # The shift falls in step with mu. While mu is held, it goes half of the way to the boundary.
    lagging = target.final & (iterate.report.feasibility > iterate.tol)
    removed = cones.magnitude(1 - target.share, 0.9 * lagging, primal / 2)
    reach = jnp.where(target.mu > 0.9 * iterate.mu, unshifting.primal, 0)
    whole = jnp.maximum(reach, tangent.primal) > newton.IN_REACH
    return target, jnp.where(whole, 1, jnp.maximum(removed, reach / 2))


def _centering(
    iterate: Iterate,
    local: Local,
    target: Target,
    removed: Array,
    tangent: Direction,
    correctors: int,
) -> Direction:
    memory: Memory = iterate.memory
    last = newton.last_correction(correctors, target, memory.phase.warm)
    # A run that is going well needs neither the plain step nor a second correction.
    easy = ~target.final & (memory.outcome.length > SHORT)

    def wanted(number: Array, best: Direction) -> Array:
        enough = easy & newton.is_enough(number, best, target, memory.phase.warm)
        return (number <= last) & ~enough

    first = jnp.minimum(1 * easy, correctors)
    corrections = newton.Corrections(first, wanted, ~target.final, lambda _: 1.0)
    D = each(lambda D: -removed * D, local.relaxation)
    right = local.system.centering_target(target.mu), local.r_d, local.h, D
    approve = lambda *_: (jnp.array(True), None)
    return newton.centering(local, right, tangent, corrections, approve, None)[0]


def _sharpened(iterate: Iterate, local: Local, direction: Direction) -> Direction:
    """The step, with the error that the factors left in the dual residual removed."""
    system = local.system
    allowed = newton.FINAL_GAP * iterate.tol * iterate.memory.measures.r_d_scale
    delta, moved = system.sharpened(local.factor, direction.delta, local.r_d, allowed)
    new = Direction(delta, *lax.cond(moved, system.reach, lambda _: direction[1:], delta))
    # If no x attains the optimum, the exact step runs far out and is blocked.
    return choose(new.length >= SHORT * direction.length, new, direction)


def _into_cones(
    problem: FlatProblem,
    iterate: Iterate,
    local: Local,
    delta: Delta,
    removed: Array,
    longest: tuple[Array, Array],
    share: Array,
) -> tuple[tuple[Array, Array], Values]:
    """Cut the primal and the dual length while rounding, or an estimated reach, leaves a cone."""
    memory: Memory = iterate.memory

    def attempt(carry: tuple[Array, Array, Array, Values]) -> tuple[Array, Array, Array, Values]:
        count, inside, lengths, _ = carry
        lengths *= jnp.where(inside | (count == 0), 1, jnp.array([0.5, 0.8]))
        values = problem.values(iterate.point.x + lengths[0] * delta.x)
        shift = memory.phase.shift(memory.t * (1 - lengths[0] * removed))
        primal = cones.is_interior(each(cones.add_identity, values.G, shift))
        dual = newton.is_dual_inside(local.system.Y, delta.Y, lengths[1], share)
        return count + 1, jnp.stack([primal & jnp.isfinite(values.f), dual]), lengths, values

    here, lengths = memory.measures.values, jnp.stack(longest)
    _, inside, lengths, values = lax.while_loop(
        lambda carry: ~carry[1].all() & (carry[0] < jnp.where(longest[0] > 0, _CUTS, 0)),
        attempt,
        (jnp.int32(0), jnp.zeros(2, bool), lengths, here),
    )
    primal, dual = jnp.where(inside, lengths, 0)
    return (primal, dual), choose(inside[0], values, here)


def _open(problem: FlatProblem, phase: Phase, lowest: Blocks, outside: Blocks) -> Phase:
    def relaxation(unit: Array, lowest: Array, outside: Array) -> Array:
        return jnp.where(outside, _ROOM * unit - lowest, 0)

    return phase._replace(
        seeking=jnp.array(False),
        relaxation=each(relaxation, phase.units.G, lowest, outside),
        mu=_ROOM * phase.units.f * _LARGER**phase.restarts,
    )


def _wants_restart(iterate: Iterate) -> Array:
    """The shift may be gone by now: far along a ray, rounding hides whether G is feasible."""
    phase: Phase = iterate.memory.phase
    sunk = iterate.report.fun < phase.fun - _SINKING * phase.units.f
    return sunk & (iterate.best.grade == Grade.INFEASIBLE) & (phase.restarts < 3)


LINEAR = Regime(
    open=_open,
    step=step,
    inflates=False,
    wants_restart=_wants_restart,
    restart_point=lambda problem, iterate: iterate.memory.x0,
    ray=1e8,  # farther along a ray, rounding hides G's small eigenvalues
)
