"""The tangential step, and from how far it can go, the next mu and the next t."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.linearise import Local
from mtnsdp_jax.methods.adaptive.memory import RUNAWAY, SHORT, Memory
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.system import Delta

_DEEPEST_CUT, _DEEPEST_WARM_CUT = 1e-3, 1e-4  # of mu, in one step
_FINAL_GAP = 0.3  # of the tolerance: a smaller gap would only cost accuracy
_CLOSING = 30.0
_HOLD = 5.0  # after a poor step, mu is held while the decrement exceeds this many mu
_FAR = 1.5  # a gain of this many m·mu at one mu shows that mu is too small,
_RAISE = 3.0  # so it grows by this: a step along a curved boundary gains only a few mu
# A long run is crawling along a boundary, which a smaller mu only makes slower. It then holds mu
# until the decrement is below this many mu.
_LONG_RUN, _SOLVED = 100, 0.3
_BELOW_PRICE = 0.2
_CLIMB_ROWS = 100  # a larger G climbs by shorter steps, so it is judged as if it had so many rows
_SHIFT_MU = 10.0  # mu keeps its first value until the shift is this far below its unit
_SHIFT_GAP = 0.01  # for a linear problem the gap stays above this share of <shift, Y>
_IN_REACH = 1.2  # t goes to zero if the boundary is this many steps away
_GATE = 10.0  # t waits while the decrement exceeds this many mu


class Target(NamedTuple):
    """Where the centering step aims."""

    mu: Array
    dt: Array
    share: Array  # the new gap over the present one
    final: Array  # whether mu has reached its floor, so that only centering is left
    closing: Array  # whether mu is near that floor
    relaxation: Blocks  # the D of dt = 1
    tangent: Delta
    primal: Array  # how much of the tangent could be taken
    dual: Array


def predict(problem: FlatProblem, iterate: Iterate, local: Local) -> Target:
    memory: Memory = iterate.memory
    system, t, outcome, m = local.system, memory.t, memory.outcome, max(1, problem.m)

    def shift_terms() -> tuple[Blocks, Array]:
        D = system.shift_in_frame(memory.attempt.relaxation)
        return D, system.adjoint(each(Scaling.E, system.scalings, D))

    relaxation, pull = lax.cond(t > 0, shift_terms, lambda: (problem.zeros(), jnp.zeros(problem.n)))
    push = local.gradient + local.point.z @ system.Jh  # r_d + JG* Y, without a pass through JG

    def follow(whole: Array, last: tuple[Delta, Array, Array, Array]) -> tuple[Any, ...]:
        """Remove the shift alone, or with it the whole gap and the residuals."""
        C, D = each(lambda Y: -whole * Y, system.Y), each(lambda D: -t * D, relaxation)
        errors = t * pull - whole * push, -whole * local.h
        delta = system.corrected(local.stabilised.factor, system.first_guess(C, D), *errors)
        return delta, *system.reach(delta), last[1]

    zero = jnp.zeros(())
    blank = Delta(jnp.zeros(problem.n), jnp.zeros(problem.p), problem.zeros(), problem.zeros())
    first = jnp.where(t > 0, 0, 1)
    tangent, reach, dual_reach, shift_reach = lax.fori_loop(
        first, 2, follow, (blank, zero, zero, zero)
    )
    primal, dual = jnp.minimum(1, reach), jnp.minimum(1, dual_reach)

    gap = cones.trace(system.Y) if problem.m else iterate.mu
    left = cones.inner(
        each(lambda dG: cones.add_identity(primal * dG, 1.0), tangent.G),
        each(lambda Y, dY: Y + dual * dY, system.Y, tangent.Y),
    )
    ratio = jnp.clip(left / gap, 0, 1)
    sigma = ratio**2 * jnp.where(jnp.minimum(primal, dual) < 0.5, 1, ratio)
    mu = (
        jnp.maximum(sigma, jnp.where(memory.attempt.warm, _DEEPEST_WARM_CUT, _DEEPEST_CUT))
        * gap
        / m
    )
    if problem.is_linear:  # as in a self-dual embedding, the gap may not outrun the infeasibility
        owed = _SHIFT_GAP * t * (1 - primal) * cones.inner(relaxation, system.Y) / m
        mu = jnp.maximum(mu, jnp.minimum(10 * iterate.mu, owed))
    else:
        mu = _safeguard(mu, iterate, local, tangent, m)
    floor = _FINAL_GAP * iterate.tol * memory.measures.gap_scale / m
    final = (mu < floor) & (gap / m < 3 * floor)
    mu = jnp.maximum(mu, jnp.minimum(floor, gap / m))
    share = jnp.minimum(1, mu * m / gap)
    closing = mu < _CLOSING * floor

    # t falls in step with mu. While mu is held, it goes half of the way to the boundary.
    lagging = final & (iterate.report.feasibility > iterate.tol)
    cut = cones.magnitude(1 - share, 0.9 * lagging, primal / 2)
    if problem.is_linear:
        alone = jnp.maximum(cut, shift_reach / 2)
    else:
        alone = shift_reach / 2 * (outcome.decrement < _GATE * iterate.mu)
    cut = jnp.where(mu > 0.9 * iterate.mu, jnp.where(shift_reach > _IN_REACH, 1, alone), cut)
    dt = -t * jnp.where(reach > _IN_REACH, 1, cut)
    return Target(mu, dt, share, final, closing, relaxation, tangent, primal, dual)


def _safeguard(mu: Array, iterate: Iterate, local: Local, tangent: Delta, m: int) -> Array:
    """The tangent is blind to curvature, so keep mu in proportion to what is left to gain."""
    memory: Memory = iterate.memory
    old, outcome, attempt = iterate.mu, memory.outcome, memory.attempt
    remaining = (local.r_d + old * local.damping_gradient) @ tangent.x / m
    infeasible = ~attempt.warm * attempt.mu * jnp.minimum(1, _SHIFT_MU * memory.measures.shift)
    poor = (local.stabilised.regularisation > 0) | (outcome.length < SHORT)
    held = poor * jnp.where(outcome.decrement > _HOLD * old, old, old / 2)
    unsolved = (memory.t == 0) & (outcome.decrement > _SOLVED * old)
    held = jnp.where((iterate.newton_solves > _LONG_RUN) & unsolved, old, held)
    mu = cones.magnitude(mu, remaining, infeasible, held)
    far = outcome.gain_at_mu > _FAR * m * old
    return jnp.minimum(jnp.where(mu < old, mu, jnp.where(far, _RAISE * old, old)), outcome.ceiling)


def watch_climb(
    problem: FlatProblem, memory: Memory, f: Array, growth: Array
) -> tuple[Array, Array]:
    """The climb and the ceiling on mu, after a step to this f that added `growth` to log det G.

    Where log det G can outgrow f, the barrier problem has no minimum until mu is below the price
    that f pays for that growth. Between polynomials it cannot.
    """
    old, rise = memory.outcome, f - memory.measures.values.f
    if problem.degree < math.inf:
        return old.climb, old.ceiling
    climb = (old.climb + growth / max(1, problem.m)) * ((rise > 0) & (growth > 0))
    runaway = climb * max(1, problem.m / _CLIMB_ROWS) > RUNAWAY
    ceiling = jnp.where(runaway & (memory.t == 0), _BELOW_PRICE * rise / growth, jnp.inf)
    return climb, jnp.minimum(old.ceiling, ceiling)
