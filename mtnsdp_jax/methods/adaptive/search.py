"""The search along the arc x + a·dx + a²·d, which bends with the constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.methods.adaptive.corrector import Direction
from mtnsdp_jax.methods.adaptive.linearise import Local
from mtnsdp_jax.methods.adaptive.memory import Memory
from mtnsdp_jax.methods.adaptive.predictor import Target
from mtnsdp_jax.methods.base import Iterate, choose
from mtnsdp_jax.methods.steps import backtrack
from mtnsdp_jax.model.flat import FlatProblem
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import each
from mtnsdp_jax.newton.system import Delta, Point

_TO_BOUNDARY = 0.9, 0.99  # the share of the way, for a short step and for a whole one
_KEEP = 0.1  # a trial G stays above this share of G, times the cut of mu: nearer, steps crawl
_ARMIJO = 0.1  # large, to refuse steps that spend their gain on nearing the boundary
_ROUNDING = 1e-14
_MARGIN = 1.005  # Y must stay in the cone along a step this much longer
_HALVINGS = 40


class Step(NamedTuple):
    point: Point
    values: Values
    t: Array
    length: Array  # NaN if the Newton system gave no step
    gain: Array


class _Trial(NamedTuple):
    accepted: Array
    length: Array
    gain: Array
    x: Array
    values: Values


def search(
    problem: FlatProblem, iterate: Iterate, local: Local, target: Target, direction: Direction
) -> Step:
    memory: Memory = iterate.memory
    delta, (x, Y, z, _), penalties = direction.delta, local.point, direction.penalties
    least, most = _TO_BOUNDARY
    share = least + (most - least) * jnp.minimum(1, jnp.minimum(direction.primal, direction.dual))
    longest, dual = (jnp.minimum(1, share * reach) for reach in (direction.primal, direction.dual))
    if any(order > cones.LANCZOS_ORDER for _, order in problem.shapes):  # the reach was estimated

        def inside(a: Array) -> Array:
            return cones.is_interior(each(lambda Y, dY: Y + _MARGIN * a * dY, local.system.Y, delta.Y))

        dual = backtrack(inside, dual, 0.8, 1e-3 * dual)
    arc = _arc(problem, local, delta)

    def merit(values: Values, a: Array) -> tuple[Array, cones.Blocks]:
        """The merit, which is NaN outside the cone and wherever a function is; and the slack."""
        f, G, h = values
        shift = each(
            lambda s, w: s + a * target.dt * w, local.point.shift, memory.attempt.relaxation
        )
        S = each(cones.add_identity, G, shift)
        barrier = cones.total(each(lambda d, G: d[:, None] * cones.diagonal(G), local.damping, G))
        barrier -= cones.total(each(cones.log_det, S))
        penalty = penalties.z @ h + penalties.h * jnp.linalg.norm(h / memory.attempt.h_units)
        return f + target.mu * barrier + penalty + penalties.t * (memory.t + a * target.dt), S

    here, slack = merit(memory.measures.values, jnp.zeros(()))
    h_terms = jnp.abs(penalties.z) @ jnp.abs(local.system.Jh) @ jnp.abs(x)
    rounding = _ROUNDING * (jnp.abs(iterate.report.fun) + memory.measures.terms + h_terms)
    kept = jnp.maximum((1 - share) / 2, _KEEP * target.share)

    def halve(last: _Trial) -> _Trial:
        a = last.length / 2
        trial = x + a * delta.x + a * a * arc.x
        values = problem.values(trial)
        there, S = merit(values, a)
        gain, accepted = jnp.zeros(()), jnp.isfinite(there)
        if not problem.is_linear:
            gain = here - there
            accepted &= gain + rounding >= _ARMIJO * a * jnp.maximum(-direction.slope, 0)
            accepted &= cones.is_interior(each(lambda S, old: S - kept * old, S, slack))
        return _Trial(accepted, a, gain, trial, values)

    usable = cones.all_finite((delta.x, delta.z, arc.x, longest, dual))
    shortest = jnp.where(usable, longest / 2**_HALVINGS, jnp.inf)
    stay = _Trial(jnp.array(False), jnp.zeros(()), jnp.zeros(()), x, memory.measures.values)
    last = lax.while_loop(
        lambda last: ~last.accepted & (last.length > shortest),
        halve,
        stay._replace(length=2 * longest),
    )
    _, length, gain, x, values = choose(last.accepted, last, stay)

    dY, dz = each(lambda dY: dual * dY, delta.Y), (dual if problem.is_linear else length) * delta.z
    if problem.constraint_degree > 1:  # the multipliers follow the arc too, if Y stays inside
        bent = each(lambda dY, arc: dY + length**2 * arc, dY, arc.Y)
        inner = each(lambda Y, dY: Y + _MARGIN * dY, local.system.Y, bent)
        follow = (dual >= length) & cones.is_interior(inner)
        dY = each(lambda bent, dY: jnp.where(follow, bent, dY), bent, dY)
        dz += follow * length**2 * arc.z
    moved = each(jnp.add, Y, local.system.out_of_frame(dY)), z + dz, memory.t + length * target.dt
    Y, z, t = choose(usable, moved, (Y, z, memory.t))
    return Step(
        Point(x, Y, z, memory.attempt.shift(t)), values, t, jnp.where(usable, length, jnp.nan), gain
    )


def _arc(problem: FlatProblem, local: Local, delta: Delta) -> Delta:
    """The d that cancels the constraints' second-order change along dx."""
    if problem.constraint_degree <= 1:
        return jax.tree.map(jnp.zeros_like, delta)
    G, h = problem.curvature(local.point.x, delta.x)
    D = each(
        lambda degree, scaling, G: scaling.into_frame(G / 2) if degree > 1 else jnp.zeros_like(G),
        problem.G_degrees,
        local.system.scalings,
        G,
    )
    return local.solve(problem.zeros(), jnp.zeros(problem.n), h / 2, D)
