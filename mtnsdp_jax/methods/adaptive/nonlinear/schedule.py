"""How fast mu and the shift fall on a nonlinear problem."""

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive import newton_steps as newton
from mtnsdp_jax.methods.adaptive.newton_steps import SHORT, Direction, Local, Target
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Memory, Outcome, Phase
from mtnsdp_jax.methods.adaptive.residuals import variable_sizes
from mtnsdp_jax.methods.base import Iterate, choose
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks

_CUT = 0.1  # of mu, once a barrier problem with a poor Newton model is solved
_SOLVED = 0.05  # the Newton decrement, over mu, below which it counts as solved
_RISE = 0.5  # the gap to which mu may rise, over the Newton decrement
_CORRECTING = 1  # steps without progress that are left to the multipliers' correction
_POTENTIAL = 2.0  # the feasibility phase minimises this many m·mu₀·log t, beside the barrier


def is_poor(outcome: Outcome, regularisation: Array) -> Array:
    """Whether the Newton model has proved poor, at this step or the last."""
    short = jnp.minimum(outcome.length, outcome.reach) < SHORT
    return short | (regularisation > 0) | (outcome.regularisation > 0)


def is_centred(outcome: Outcome, mu: Array) -> Array:
    """Whether the last step found the barrier problem solved."""
    return ~(outcome.decrement > _SOLVED * mu)


def next_mu(
    problem: FlatProblem,
    iterate: Iterate,
    local: Local,
    damping: Array,
    poor: Array,
    tangent: Direction,
) -> Target:
    """Mehrotra's rule while the Newton model is good, and Fiacco and McCormick's while it is not.

    A step along a curved boundary gains only a few mu, so there a small mu makes the run crawl.
    """
    memory: Memory = iterate.memory
    old, outcome, phase, m = iterate.mu, memory.outcome, memory.phase, max(1, problem.m)
    present = cones.trace(local.system.Y) / m if problem.m else old
    predicted = jnp.maximum(newton.predicted_cut(local.system.Y, tangent), _CUT**4) * present
    # At an exact centre, a forecast of no cut would come back at every step.
    centred = (outcome.decrement > 0) & (outcome.decrement < _SOLVED**4 * old)
    predicted = jnp.where(centred & (predicted > 0.99 * old), _CUT * old, predicted)
    left_to_gain = (local.r_d + old * damping) @ tangent.delta.x / m
    # A G without an interior is reached only as the shift and mu fall together.
    shifted = jnp.where(phase.warm, 0, _CUT * phase.mu * memory.t)
    monotone = jnp.where(is_centred(outcome, old), _CUT * old, old)
    gradual = _CUT**2 * old * (problem.G_is_curved & ~phase.warm)  # the tangent is blind to that
    mu = cones.magnitude(predicted, left_to_gain, shifted, gradual, jnp.where(poor, monotone, 0))
    # A short step with far more than the gap to gain shows that mu fell too soon, as it does at a
    # saddle or far from a large solution. On a curved G, short steps are usual for any mu.
    jammed = poor & jnp.isfinite(outcome.decrement) & (outcome.saddle | (not problem.G_is_curved))
    outrun = jnp.minimum(_RISE * outcome.decrement / m, old / _CUT)
    # The decrement also counts the barrier and the penalties, which grow with mu itself.
    worth = jnp.abs(memory.measures.gradient) @ variable_sizes(iterate.point.x)
    outrun = jnp.minimum(outrun, worth / m)
    outrun = jnp.where(jammed, outrun, 0)
    mu = jnp.maximum(jnp.minimum(mu, old), outrun)

    # The barrier leaves a multiple of mu in the dual residual. If correcting the multipliers has
    # not removed that, mu must fall further than the gap needs.
    scale = memory.measures.gap_scale / m
    lower = _CUT * jnp.minimum(scale, 1 / cones.magnitude(damping / memory.measures.r_d_scale))
    scale = jnp.where(memory.progress.idle > _CORRECTING, lower, scale)
    target = Target.above(newton.FINAL_GAP * iterate.tol * scale, mu, present)
    no = jnp.array(False)
    return choose(phase.seeking, Target(monotone, jnp.ones(()), no, no), target)


def price_of_shift(phase: Phase, Y: Blocks) -> Array:
    """What the feasibility phase pays to remove the rest of the shift, to first order."""
    return _POTENTIAL * sum(block.size // block.shape[-1] for block in Y) * phase.mu


def shift_removed(
    iterate: Iterate,
    local: Local,
    r_d: Array,
    target: Target,
    unshifting: Direction,
) -> Array:
    """The share of the shift that a whole step removes.

    In the feasibility phase t is a variable, and this is its Newton step: the one after which
    <relaxation, Y> equals its price. With f on, t falls in step with mu.
    """
    phase, Y, (delta, reach, _) = iterate.memory.phase, local.system.Y, unshifting
    # By the system's symmetry, this is what the centering step alone would add to <relaxation, Y>.
    centred = delta.x @ r_d + delta.z @ local.h
    centred -= cones.inner(delta.G, local.system.centering_target(target.mu))
    short = price_of_shift(phase, Y) - cones.inner(local.relaxation, Y) - centred
    free = short / jnp.maximum(cones.inner(local.relaxation, delta.Y), 1e-9 * target.mu)
    removed = jnp.where(phase.seeking, free, jnp.maximum(reach / 2, 1 - target.share))
    removed = jnp.where(reach > newton.IN_REACH, 1, jnp.clip(removed, 0, 1))
    return jnp.where(iterate.memory.t > 0, removed, 0)
