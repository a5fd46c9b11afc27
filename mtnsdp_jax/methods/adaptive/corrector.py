"""The centering step, with second-order corrections from the same factorisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.linearise import Local
from mtnsdp_jax.methods.adaptive.memory import SHORT
from mtnsdp_jax.methods.adaptive.predictor import Target
from mtnsdp_jax.methods.base import Iterate, choose
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import each
from mtnsdp_jax.newton.system import Delta

# A correction is kept if it keeps these shares of the descent and of the step's length.
_DESCENT, _LENGTH = 0.1, 0.9
_LONG = 0.9
_CLOSING = 2  # further corrections at the end, where each saves part of a centering step
_TRUSTED = 0.3  # a tangent shorter than this has its second-order term scaled down
_ESCAPE = 0.1  # negative curvature is followed if the Newton step gains less than this share of it


class Penalties(NamedTuple):
    """The merit function is the barrier function + z·h + h‖h / units‖ + t·t, with these z, h, t."""

    z: Array
    h: Array
    t: Array


class Direction(NamedTuple):
    delta: Delta
    primal: Array  # how far it can go before G, or Y, leaves the cone
    dual: Array
    slope: Array  # of the merit function
    penalties: Penalties


def correct(
    problem: FlatProblem, iterate: Iterate, local: Local, target: Target, correctors: int
) -> Direction:
    system, mu, units = local.system, target.mu, iterate.memory.attempt.h_units
    r_d = local.r_d + mu * local.damping_gradient
    D = each(lambda D: target.dt * D, target.relaxation)
    normal = local.h / units**2 / jnp.maximum(jnp.linalg.norm(local.h / units), 1e-300)

    def barrier_slope(delta: Delta, z: Array) -> Array:
        gradient = local.gradient + mu * local.damping_gradient + z @ system.Jh
        return gradient @ delta.x - mu * cones.trace(delta.G)

    def penalties_for(delta: Delta) -> Penalties:
        """As large as the multipliers, or larger if the step would not otherwise descend."""
        z, dh = local.point.z + delta.z, normal @ system.Jh @ delta.x
        t = 2 * jnp.maximum(0, cones.inner(target.relaxation, each(jnp.add, system.Y, delta.Y)))
        slope = barrier_slope(delta, z) + t * target.dt
        h = jnp.where(dh < 0, jnp.maximum(jnp.linalg.norm(delta.z * units), -2 * slope / dh), 0)
        t += jnp.where(target.dt < 0, -2 * jnp.maximum(slope + h * dh, 0) / target.dt, 0)
        return Penalties(z, h, t)

    def attempt(carry: tuple[Array, Direction, Array]) -> tuple[Array, Direction, Array]:
        """The plain step for k = 0, Mehrotra's for k = 1, then corrections of the best so far."""
        k, best, plain_slope = carry
        mehrotra = (k == 1) & ~target.final
        source = choose(mehrotra, target.tangent, best.delta)
        trusted = jnp.minimum(target.primal, target.dual) >= _TRUSTED
        weight = jnp.where(
            mehrotra,
            jnp.where(trusted, 1, target.primal * target.dual),
            jnp.minimum(1, best.primal) * jnp.minimum(1, best.dual),
        )
        weight = jnp.where(problem.is_linear, 1, weight)  # the term is then the only one left out
        second = each(lambda s, dG, dY: s.second_order(dG, dY), system.scalings, source.G, source.Y)
        C = each(lambda C, second: C - weight * second, system.centering_target(mu), second)
        C, r_p, shift = jax.tree.map(lambda part: ~local.stabilised.settle * part, (C, local.h, D))
        delta = local.solve_accurately(C, r_d, r_p, shift)
        penalties = choose(k == 0, penalties_for(delta), best.penalties)
        slope = barrier_slope(delta, penalties.z) + penalties.t * target.dt
        slope += penalties.h * (normal @ system.Jh @ delta.x)
        new = Direction(delta, *system.reach(delta), slope, penalties)
        descends = (slope < _DESCENT * plain_slope) | problem.is_linear
        kept = (k == first) | (descends & (_length(new) >= _LENGTH * _length(best)))
        return k + 1, choose(kept, new, best), jnp.where(k == 0, slope, plain_slope)

    # A linear problem that is going well needs neither the plain step nor a second correction.
    easy = ~target.final & (iterate.memory.outcome.length > SHORT) & problem.is_linear
    first = jnp.minimum(1 * easy, correctors)

    thorough = target.closing | iterate.memory.attempt.warm

    def wanted(carry: tuple[Array, Direction, Array]) -> Array:
        k, best, _ = carry
        enough = easy & ~thorough & (k > 1) & (_length(best) > _LONG)
        return (k <= correctors + _CLOSING * (correctors > 0) * thorough) & ~enough

    zero = jnp.zeros(())
    blank = jax.tree.map(jnp.zeros_like, target.tangent)
    nothing = Direction(blank, zero, zero, zero, Penalties(blank.z, zero, zero))
    _, direction, _ = lax.while_loop(wanted, attempt, (first, nothing, zero))
    if problem.is_linear:
        return direction

    def leave_saddle(direction: Direction) -> Direction:
        escape = blank._replace(x=local.stabilised.escape, G=system.apply(local.stabilised.escape))
        size = jnp.sqrt(cones.inner(escape.G, escape.G))  # bounds the eigenvalues of the change
        length = jnp.minimum(1, 0.5 / size)
        length *= jnp.where(barrier_slope(escape, direction.penalties.z) > 0, -1, 1)
        length *= jnp.abs(direction.slope) < -_ESCAPE * local.stabilised.bend * length**2
        delta = jax.tree.map(lambda a, b: a + length * b, direction.delta, escape)
        return direction._replace(
            delta=delta, primal=1 / (1 / direction.primal + jnp.abs(length) * size)
        )

    stationary = jnp.abs(direction.slope) < -_ESCAPE * local.stabilised.bend
    return lax.cond(stationary, leave_saddle, lambda direction: direction, direction)


def _length(direction: Direction) -> Array:
    return jnp.minimum(1, jnp.minimum(direction.primal, direction.dual))
