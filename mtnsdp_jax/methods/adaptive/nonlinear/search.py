"""The search along the arc x + a·dx + a²·d, which bends with the constraints and with the cone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.arc import turned, turning
from mtnsdp_jax.methods.adaptive.newton_steps import Direction, Local, is_dual_inside
from mtnsdp_jax.methods.adaptive.nonlinear.barrier import Merit
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Memory
from mtnsdp_jax.methods.base import Iterate, choose
from mtnsdp_jax.methods.steps import backtrack
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each, matmul
from mtnsdp_jax.newton.system import Delta

_ARMIJO = 0.1  # large, to refuse steps that spend their gain on nearing the boundary
_REFITS = 2  # of the arc to a refused trial, before the step is halved
_HALVINGS = 40


class Line(NamedTuple):
    """A Newton step, with what the search needs to know of it."""

    direction: Direction
    dt: Array
    share: Array  # of the way to the boundary that it may go
    merit: Merit
    slope: Array  # of the merit


class Step(NamedTuple):
    length: Array  # zero if no trial was accepted
    gain: Array
    x: Array
    values: Values
    arc: Delta  # its d
    slack: Blocks  # in the frame, if G is curved


def search(
    problem: FlatProblem, iterate: Iterate, local: Local, line: Line, poor: Array
) -> tuple[Step, Blocks, Array]:
    """The step in x, then the changes of Y, in the frame, and of z.

    The slack turns only if the Newton model is `poor`: a good step must shrink it, as mu falls.
    """
    direction, system = line.direction, local.system
    longest = jnp.minimum(1, line.share * direction.primal)
    if not problem.G_is_curved:
        step = _along_arc(problem, iterate, local, line, None, longest)
        return step, *_multipliers(problem, local, line, step, None, jnp.ones(()))
    blocked = poor & (direction.length < 1)
    T = lax.cond(blocked, lambda: each(turning, system.scalings, direction.delta.G), problem.zeros)
    step = _along_arc(problem, iterate, local, line, T, jnp.where(blocked, 1, longest))
    cut_short = blocked | (step.length < longest)
    return step, *_multipliers(problem, local, line, step, T, jnp.where(cut_short, step.length, 1))


def _along_arc(
    problem: FlatProblem,
    iterate: Iterate,
    local: Local,
    line: Line,
    T: Blocks | None,
    longest: Array,
) -> Step:
    """The first trial that lowers the merit, and whose slack is not far below its aim.

    The arc first cancels the constraints' second-order terms. If G is curved, a refused trial
    refits it to what they really were.
    """
    memory: Memory = iterate.memory
    system, delta, x, start = (
        local.system,
        line.direction.delta,
        iterate.point.x,
        memory.measures.values,
    )
    slack, zero, zeros = iterate.point.slack(start.G), jnp.zeros(()), problem.zeros()
    here, noise = line.merit(start, slack, memory.t), _noise(iterate, local, line.merit)
    bends, tries = problem.constraint_degree > 1, 1 + _REFITS * (T is not None)
    turn = zeros if T is None else each(lambda T: matmul(T, T.mT), T)

    def in_frame(G: Blocks) -> Blocks:
        """Of the curved stacks: an affine one misses nothing."""
        parts = zip(problem.G_degrees, system.scalings, G, zeros, strict=True)
        return tuple(s.into_frame(G) if degree > 1 else none for degree, s, G, none in parts)

    second = zeros, jnp.zeros(problem.p)
    if bends:
        G, h = jax.tree.map(lambda part: part / 2, problem.curvature(x, delta.x))
        second = each(jnp.subtract, in_frame(G), turn), h

    def attempt(carry: tuple[Array, Array, Step, tuple[Blocks, Array]]) -> tuple:
        _, count, last, refitted = carry
        a, arc = longest / 2.0 ** (count // tries), last.arc
        G, h = choose(count % tries > 0, refitted, second) if tries > 1 else second
        if bends:
            arc = local.solve(zeros, jnp.zeros(problem.n), h, G)
        trial, t = x + a * delta.x + a * a * arc.x, memory.t + a * line.dt
        values = problem.values(trial)
        S = each(cones.add_diagonal, values.G, memory.phase.shift(t))
        gain = here - line.merit(values, S, t)
        accepted = gain + noise >= _ARMIJO * a * jnp.maximum(-line.slope, 0)
        framed = last.slack
        if T is not None:
            change = each(lambda dG, d, turn: a * dG + a * a * (d + turn), delta.G, arc.G, turn)
            found = in_frame(each(jnp.subtract, S, slack))
            parts = zip(problem.G_degrees, found, change, strict=True)
            miss = tuple((degree > 1) * (found - change) for degree, found, change in parts)
            framed = each(lambda change, miss: cones.add_identity(change + miss, 1.0), change, miss)

            def spare(framed: Array, T: Array, turn: Array) -> Array:
                aim = cones.add_identity(a * (T + T.mT) + a * a * turn, 1.0)
                return framed - (1 - line.share) / 2 * aim

            accepted &= cones.is_interior(each(spare, framed, T, turn))
            h = (values.h - start.h - system.Jh @ (trial - x)) / a**2
            refitted = each(lambda G, miss: G + miss / a**2, G, miss), h
        return accepted, count + 1, Step(a, gain, trial, values, arc, framed), refitted

    stay = Step(
        zero, zero, x, start, local.blank().delta, () if T is None else each(cones.identity, T)
    )
    limit = jnp.where(cones.all_finite((delta.x, longest)), _HALVINGS * tries, 0)
    accepted, _, step, _ = lax.while_loop(
        lambda carry: ~carry[0] & (carry[1] < limit),
        attempt,
        (jnp.array(False), jnp.int32(0), stay, second),
    )
    return choose(accepted, step, stay)


def _noise(iterate: Iterate, local: Local, merit: Merit) -> Array:
    """The rounding error of the merit."""
    measures, report = iterate.memory.measures, iterate.report
    h_terms = jnp.abs(merit.z) @ abs(local.system.Jh) @ jnp.abs(iterate.point.x)
    noise = 1e-14 * (merit.weight * (jnp.abs(report.fun) + measures.terms) + h_terms)
    # Near the end, the barrier's own can be as large as mu.
    late = (report.complementarity < 10 * iterate.tol) & bool(measures.values.G)
    return noise + jnp.where(late, merit.weight * merit.mu, 0)


def _multipliers(
    problem: FlatProblem, local: Local, line: Line, step: Step, T: Blocks | None, longest: Array
) -> tuple[Blocks, Array]:
    """Y follows the arc as far as the cone allows, and turns against the slack."""
    system, delta, a, reach = local.system, line.direction.delta, step.length, line.direction.dual
    dY = delta.Y
    if problem.constraint_degree > 1:
        dY = each(lambda dY, arc: dY + a * arc, dY, step.arc.Y)
        if T is not None:
            dY = each(lambda dY, Y, T: dY + 2 * cones.symmetrise(matmul(Y, T)), dY, system.Y, T)
        reach = system.dual_reach(dY)
    length, large = (
        jnp.minimum(longest, line.share * reach),
        any(cones.is_estimated(*shape) for shape in problem.shapes),
    )
    if large:
        length = backtrack(
            lambda length: is_dual_inside(system.Y, dY, length, line.share),
            length,
            0.8,
            1e-3 * length,
        )
    dY = each(lambda dY: length * dY, dY)

    def turn(Y: Array, dY: Array, T: Array, slack: Array) -> Array:
        return turned(Y + dY, a * T, slack) - Y

    if T is not None:
        turns, new = cones.magnitude(*T) > 0, lambda: each(turn, system.Y, dY, T, step.slack)
        dY = lax.cond(turns, new, lambda: dY) if large else choose(turns, new(), dY)
    return dY, a * (delta.z + a * step.arc.z)
