"""The search along the arc x + a·dx + a²·d, which bends with the constraints."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.corrector import Direction, Penalties
from mtnsdp_jax.methods.adaptive.linearise import Local
from mtnsdp_jax.methods.adaptive.memory import Memory, variable_sizes
from mtnsdp_jax.methods.adaptive.predictor import Target
from mtnsdp_jax.methods.base import Iterate, choose
from mtnsdp_jax.methods.steps import backtrack
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each
from mtnsdp_jax.newton.system import Delta, Point

_TO_BOUNDARY = 0.9, 0.99  # the share of the way, for a short step and for a whole one
_KEEP = 0.1  # a trial G stays above this share of G, times the cut of mu: nearer, steps crawl
_ARMIJO = 0.1  # large, to refuse steps that spend their gain on nearing the boundary
_ROUNDING = 1e-14
_NEAR_TARGET = 4.0  # a warm step may leave G and Y this much nearer the boundary than it aims
_REFITS = 6
_HALVINGS = 40


class Step(NamedTuple):
    point: Point
    values: Values
    t: Array
    length: Array  # NaN if the Newton system gave no step
    gain: Array
    growth: Array  # of log det G


class _Remainder(NamedTuple):
    """What the linearised constraints miss along a step, over its squared length."""

    G: Blocks  # in the frame
    h: Array


class _Trial(NamedTuple):
    accepted: Array
    length: Array
    gain: Array
    growth: Array
    x: Array
    values: Values
    arc: Delta


def search(
    problem: FlatProblem, iterate: Iterate, local: Local, target: Target, direction: Direction
) -> Step:
    memory: Memory = iterate.memory
    delta, system, (_, Y, z, _) = direction.delta, local.system, local.point
    reach = jnp.minimum(direction.primal, direction.dual)
    least, most = _TO_BOUNDARY
    share = least + (most - least) * jnp.minimum(1, reach)
    # From a warm start, a step may come as near the boundary as its own miss, or its target, is.
    near = 1 - jnp.maximum(1 - reach, target.share / _NEAR_TARGET)
    share = jnp.where(memory.attempt.warm, jnp.maximum(share, near), share)
    longest, dual = (jnp.minimum(1, share * reach) for reach in (direction.primal, direction.dual))

    def stays_inside(dY: Blocks, a: Array | float) -> Array:
        further = a * (1 + (1 - share) / 2)
        return cones.is_interior(each(lambda Y, dY: Y + further * dY, system.Y, dY))

    if any(cones.is_estimated(*shape) for shape in problem.shapes):  # the reach may be too long
        dual = backtrack(lambda a: stays_inside(delta.Y, a), dual, 0.8, 1e-3 * dual)
    usable, settle = cones.all_finite((delta.x, delta.z, longest, dual)), local.stabilised.settle
    kept = jnp.maximum((1 - share) / 2, _KEEP * target.share)
    longest = jnp.where(usable & ~settle, longest, 0)
    if not problem.G_is_polynomial:  # a leap may have ended where G is flat, so a restart walks
        leap = cones.magnitude(delta.x / variable_sizes(local.point.x))
        wary = (memory.attempt.number > 0) & (memory.t > 0)
        longest = jnp.where(wary & (longest * leap > 1), 1 / leap, longest)
    _, length, gain, growth, x, values, arc = _along_arc(
        problem, iterate, local, target, direction, longest, kept
    )

    dY = each(lambda dY: dual * dY, delta.Y)
    dz = jnp.where(settle | problem.is_linear, dual, length) * delta.z
    if problem.constraint_degree > 1:  # the multipliers follow the arc too, if Y stays inside
        bent = each(lambda dY, arc: dY + length**2 * arc, dY, arc.Y)
        follow = (dual >= length) & stays_inside(bent, 1.0)
        dY, dz = choose(follow, (bent, dz + length**2 * arc.z), (dY, dz))
    moved = each(jnp.add, Y, system.out_of_frame(dY)), z + dz, memory.t + length * target.dt
    Y, z, t = choose(usable, moved, (Y, z, memory.t))
    length = jnp.where(usable, jnp.where(settle, 1, length), jnp.nan)
    return Step(Point(x, Y, z, memory.attempt.shift(t)), values, t, length, gain, growth)


def _along_arc(
    problem: FlatProblem,
    iterate: Iterate,
    local: Local,
    target: Target,
    direction: Direction,
    longest: Array,
    kept: Array,
) -> _Trial:
    """The first trial that lowers the merit and keeps the share `kept` of the slack.

    The arc first cancels the constraints' second-order terms. If G is curved, a refused trial
    refits it to their true remainder a few times, before the step is halved.
    """
    memory: Memory = iterate.memory
    delta, system, x, start = direction.delta, local.system, local.point.x, memory.measures.values
    merit = functools.partial(_merit, memory, local, target, direction.penalties)
    here, volume, slack = merit(start, jnp.zeros(()))
    h_terms = jnp.abs(direction.penalties.z) @ jnp.abs(system.Jh) @ jnp.abs(x)
    noise = _ROUNDING * (jnp.abs(start.f) + memory.measures.terms + h_terms)
    # Near the end, the barrier's own rounding error can be as large as mu.
    noise += target.mu * (iterate.report.complementarity < 10 * iterate.tol) * (problem.m > 0)
    straight = jax.tree.map(jnp.zeros_like, delta)
    curved, tries = problem.constraint_degree > 1, 1 + _REFITS * problem.G_is_curved

    def in_frame(G: Blocks) -> Blocks:
        parts = zip(problem.G_degrees, system.scalings, G, strict=True)
        return tuple(s.into_frame(G) if degree > 1 else jnp.zeros_like(G) for degree, s, G in parts)

    def true_remainder(trial: _Trial) -> _Remainder:
        step, square = trial.x - x, trial.length**2
        change = zip(
            in_frame(each(jnp.subtract, trial.values.G, start.G)), system.apply(step), strict=True
        )
        G = tuple(
            (d > 1) * (a - b) / square for d, (a, b) in zip(problem.G_degrees, change, strict=True)
        )
        return _Remainder(G, (trial.values.h - start.h - system.Jh @ step) / square)

    if curved:
        G, h = jax.tree.map(lambda second: second / 2, problem.curvature(x, delta.x))
        second_order = _Remainder(in_frame(G), h)

    def attempt(carry: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
        count, last = carry
        a, arc = longest / 2.0 ** (count // tries), straight
        if curved:
            remainder = second_order
            if tries > 1:
                remainder = choose(count % tries > 0, true_remainder(last), second_order)
            arc = local.solve(problem.zeros(), jnp.zeros(problem.n), remainder.h, remainder.G)
        trial = x + a * delta.x + a * a * arc.x
        values = problem.values(trial)
        there, new_volume, S = merit(values, a)
        gain, accepted = jnp.zeros(()), jnp.isfinite(there)
        if not problem.is_linear:
            gain = here - there
            accepted &= gain + noise >= _ARMIJO * a * jnp.maximum(-direction.slope, 0)
            accepted &= cones.is_interior(each(lambda S, old: S - kept * old, S, slack))
        return count + 1, _Trial(accepted, a, gain, new_volume - volume, trial, values, arc)

    zero = jnp.zeros(())
    stay = _Trial(jnp.array(False), zero, zero, zero, x, start, straight)
    limit = jnp.where(longest > 0, _HALVINGS * tries, 0)
    _, last = lax.while_loop(
        lambda c: ~c[1].accepted & (c[0] < limit), attempt, (jnp.int32(0), stay)
    )
    return choose(last.accepted, last, stay)


def _merit(
    memory: Memory, local: Local, target: Target, penalties: Penalties, values: Values, a: Array
) -> tuple[Array, Array, Blocks]:
    """The merit, NaN outside the cone or a function's domain; the slack's log det; the slack."""
    f, G, h = values
    shift = each(lambda s, w: s + a * target.dt * w, local.point.shift, memory.attempt.relaxation)
    S = each(cones.add_identity, G, shift)
    barrier = cones.total(each(lambda d, G: d[:, None] * cones.diagonal(G), local.damping, G))
    volume = cones.total(each(cones.log_det, S))
    penalty = penalties.z @ h + penalties.h * jnp.linalg.norm(h / memory.attempt.h_units)
    merit = f + target.mu * (barrier - volume) + penalty + penalties.t * (memory.t + a * target.dt)
    return merit, volume, S
