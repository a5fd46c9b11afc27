"""How a nonlinear problem's phases open, and where its restarts begin.

A Lyapunov matrix can hide a violation by collapsing to zero, the more easily the smaller it starts.
So even restarts scale x0 up and, like the first attempt, hold feasible blocks off their boundary.
Odd ones go on from near the best point without that margin, in case it was the obstacle.
"""

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Memory, Phase
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each

_ROOM = 0.3  # a relaxed block's least eigenvalue, over its violation
_MARGIN = 0.5  # the share of a feasible block's least eigenvalue that the feasibility phase keeps
_MU = 3.0  # the first mu, over f's unit a block; at most the blocks' mean order
_POWERS = 1, 2, -1, 3, 4  # of ten, by which restarts scale x0; far out, G may be flat
_JITTER = 0.1  # of a restart; trebled with each of those powers, to reach other basins


def open_phase(problem: FlatProblem, phase: Phase, lowest: Blocks, outside: Blocks) -> Phase:
    restoring = phase.restoring
    seeking = phase.seeking & ((cones.total(outside) > 0) | restoring)
    curved = problem.G_is_curved | (restoring & (problem.h_degree > 1))
    held = seeking & (phase.restarts % 2 == 0) & curved

    def relaxation(unit: Array, lowest: Array, outside: Array) -> Array:
        return jnp.where(outside, _ROOM * jnp.maximum(-lowest, 0.1 * unit) - lowest, 0)

    def margin(shape: tuple[int, int], lowest: Array, outside: Array) -> Array:
        return jnp.where(held & ~outside & (shape[1] > 1), _MARGIN * lowest, 0)

    def for_each_row(values: Blocks) -> Blocks:
        return each(lambda v, shape: jnp.broadcast_to(v[:, None], shape), values, problem.shapes)

    absent = problem.absent_bounds
    blocks = jnp.maximum(1, sum(count for count, _ in problem.shapes) - absent)
    return phase._replace(
        seeking=seeking,
        relaxation=for_each_row(each(relaxation, phase.units.G, lowest, outside)),
        margin=for_each_row(each(margin, problem.shapes, lowest, outside)),
        mu=phase.units.f / blocks * jnp.clip((problem.m - absent) / blocks, 1, _MU),
    )


def outgrown(phase: Phase, G: Blocks, mu_rose: Array) -> Phase:
    """If f has pulled a slack far out, a larger mu must not let the damping pull it back."""
    wider = lambda rows, G: jnp.where(mu_rose, jnp.maximum(rows, cones.diagonal(G)), rows)
    return phase._replace(units=phase.units._replace(rows=each(wider, phase.units.rows, G)))


def wants_restart(iterate: Iterate) -> Array:
    """Only the way in is tried again."""
    return (iterate.memory.t > 0) | ~(iterate.report.feasibility <= iterate.tol)


def restart_point(problem: FlatProblem, iterate: Iterate) -> Array:
    memory: Memory = iterate.memory
    number, box = memory.phase.restarts + 1, problem.box
    power = jnp.where(number % 2, 0, jnp.array(_POWERS)[(number // 2 - 1) % len(_POWERS)])
    scaled = memory.x0 * 10.0**power
    scaled = jnp.where(box.room(scaled) > 0, scaled, memory.x0)
    x = jnp.where(number % 2, iterate.best.point.x, scaled)
    x += jnp.minimum(_JITTER * 3.0**power, box.room(x) / 2) * cones.noise(x.size, number)
    return jnp.where(cones.all_finite(problem.values(x)), x, memory.x0)
