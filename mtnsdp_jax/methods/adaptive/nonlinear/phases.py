"""How a nonlinear problem's phases open, and where its restarts begin.

A Lyapunov matrix can hide a violation by collapsing to zero, the more easily the smaller it starts.
So even restarts scale x0 up and, like the first attempt, hold feasible blocks off their boundary.
Odd ones go on from near the best point without that margin, in case it was the obstacle.
"""

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Phase
from mtnsdp_jax.model.bounds import Box
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.cones import Blocks, each

_ROOM = 0.3  # a relaxed block's least eigenvalue, over its violation
_LEAST_VIOLATION = 0.1  # in the block's unit: what a smaller one counts as
_MARGIN = 0.5  # the share of a feasible block's least eigenvalue that the feasibility phase keeps
_MU = 3.0  # the first mu, over f's unit a block; at most the blocks' mean order
_FEW_BLOCKS = 30  # among so many at most, f's unit is shared
_LARGEST_GAP = 30.0  # in f's units: a larger first gap only takes more steps to close
_POWERS = 1, 2, -1, 3, 4  # of ten, by which restarts scale x0; far out, G may be flat
_JITTER, _JITTER_GROWTH = 0.1, 3.0  # of a restart; and for each such power, to reach other basins


def open_phase(problem: FlatProblem, phase: Phase, lowest: Blocks, outside: Blocks) -> Phase:
    restoring = phase.restoring
    seeking = phase.seeking & ((cones.total(outside) > 0) | restoring)
    curved = problem.has_curved_blocks | (restoring & (problem.h_degree > 1))
    held = seeking & (phase.restarts % 2 == 0) & curved

    def relaxation(unit: Array, lowest: Array, outside: Array) -> Array:
        return jnp.where(outside, _ROOM * jnp.maximum(-lowest, _LEAST_VIOLATION * unit) - lowest, 0)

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
        mu=first_mu(phase.units.f, blocks, problem.m - absent),
    )


def first_mu(f_unit: Array, blocks: Array, rows: Array | int) -> Array:
    """The blocks share f's unit.

    Thousands of them would leave each a barrier too weak to keep long steps off its boundary. So
    beyond a few, more blocks raise the gap instead, as more rows do, up to a limit.
    """
    share = jnp.clip(rows / blocks, 1, _MU) / jnp.minimum(blocks, _FEW_BLOCKS)
    return f_unit * jnp.minimum(share, _LARGEST_GAP / jnp.maximum(rows, 1))


def widened(phase: Phase, G: Blocks, mu_rose: Array) -> Phase:
    """If f has pulled a slack far out, a larger mu must not let the damping pull it back."""
    wider = lambda rows, G: jnp.where(mu_rose, jnp.maximum(rows, cones.diagonal(G)), rows)
    return phase._replace(units=phase.units._replace(rows=each(wider, phase.units.rows, G)))


def restart_point(box: Box, x0: Array, best: Array, number: Array) -> Array:
    """Where the restart of that number begins, given the best point so far."""
    is_odd = number % 2 == 1
    power = jnp.where(is_odd, 0, jnp.array(_POWERS)[(number // 2 - 1) % len(_POWERS)])
    scaled = x0 * 10.0**power
    x = jnp.where(is_odd, best, jnp.where(box.room(scaled) > 0, scaled, x0))
    jitter = jnp.minimum(_JITTER * _JITTER_GROWTH**power, box.room(x) / 2)
    return x + jitter * cones.noise(x.size, number)
