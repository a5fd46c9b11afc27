"""The paper's two Newton solves on one factorisation, for linear and nonlinear problems alike."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.methods.adaptive.residuals import Measures
from mtnsdp_jax.methods.base import Move, choose
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.system import Delta, Factorisation, NewtonSystem

T = TypeVar("T")

SHORT = 0.5  # a step shorter than this shows that the Newton model is poor
IN_REACH = 1.2  # the shift goes to zero if the boundary is so many such steps away
FINAL_GAP = 0.3  # of the tolerance: a smaller gap would only cost accuracy
_FORCING = 1e-3  # the share of the KKT error that an iterative solve may leave in the next one
_CLOSING = 30.0  # times that final gap: from here, a correction saves part of a centering step
KEPT_LENGTH = 0.9  # a correction must keep this share of the step's length
_TO_BOUNDARY = 0.9, 0.99  # the share of the way, for a short step and for a whole one


class Direction(NamedTuple):
    delta: Delta
    primal: Array  # how far it can go before the linearised G, or Y, leaves the cone
    dual: Array

    @property
    def length(self) -> Array:
        return jnp.minimum(1, jnp.minimum(self.primal, self.dual))


class Local(NamedTuple):
    """The factorised Newton system at a point, with its right-hand sides."""

    system: NewtonSystem
    factor: Factorisation
    gradient: Array  # of the objective
    r_d: Array
    z: Array
    h: Array
    relaxation: Blocks  # in the frame: what is left of it
    pull: Array  # JG* E of that

    @classmethod
    def at(
        cls,
        system: NewtonSystem,
        factor: Factorisation,
        measures: Measures,
        z: Array,
        shift: Blocks,
        weight: Array,
    ) -> "Local":
        """With that shift left to remove, and that weight on f."""
        gradient = weight * measures.gradient
        r_d = gradient + measures.constraint_gradient

        def relaxed() -> tuple[Blocks, Array]:
            D = system.shift_in_frame(shift)
            return D, system.adjoint(each(Scaling.E, system.scalings, D))

        none = lambda: jax.tree.map(jnp.zeros_like, (system.Y, r_d))
        relaxation, pull = lax.cond(cones.largest(shift) > 0, relaxed, none)
        return cls(system, factor, gradient, r_d, z, measures.values.h, relaxation, pull)

    def solve(self, C: Blocks, r_d: Array, r_p: Array, D: Blocks) -> Delta:
        return self.system.solve(self.factor, C, r_d, r_p, D)

    def blank(self) -> Direction:
        x, z, Y = jax.tree.map(jnp.zeros_like, (self.r_d, self.h, self.system.Y))
        return Direction(Delta(x, z, Y, Y), jnp.zeros(()), jnp.zeros(()))


def allowed_error(kkt: Array, measures: Measures, tol: Array) -> Array:
    """What an iterative solve may leave in each entry of the dual residual."""
    return _FORCING * jnp.clip(kkt, 100 * tol, 1) * measures.r_d_scale


def tangents(local: Local, shifted: Array) -> tuple[Direction, Direction]:
    """The tangential step, aimed at mu = 0 with the residuals; and one for the shift alone."""
    system, D = local.system, each(jnp.negative, local.relaxation)
    push = local.gradient + local.z @ system.Jh  # r_d + JG* Y, without a pass through JG

    def follow(whole: Array, last: tuple[Direction, Direction]) -> tuple[Direction, Direction]:
        guess = system.first_guess(each(lambda Y: -whole * Y, system.Y), D)
        delta = system.corrected(
            local.factor.rough, guess, local.pull - whole * push, -whole * local.h
        )
        return Direction(delta, *system.reach(delta)), last[0]

    return lax.fori_loop(jnp.where(shifted, 0, 1), 2, follow, (local.blank(), local.blank()))


def move(x: Array, tangent: Direction, length: Array, regularisation: Array) -> Move:
    halfway = x + jnp.minimum(1, tangent.primal) * tangent.delta.x
    return Move(jnp.nan_to_num(tangent.length), length, regularisation, halfway)


def predicted_cut(Y: Blocks, tangent: Direction) -> Array:
    """Mehrotra's rule: a power of the share of the gap that the tangential step would leave."""
    primal, dual = jnp.minimum(1, tangent.primal), jnp.minimum(1, tangent.dual)
    left = cones.inner(
        each(lambda dG: cones.add_identity(primal * dG, 1.0), tangent.delta.G),
        each(lambda Y, dY: Y + dual * dY, Y, tangent.delta.Y),
    )
    ratio = jnp.clip(left / cones.divisor(cones.trace(Y)), 0, 1)
    return ratio**2 * jnp.where(tangent.length < SHORT, 1, ratio)


class Target(NamedTuple):
    """Where the centering step aims."""

    mu: Array
    share: Array  # the new gap over the present one
    final: Array  # whether mu has reached its floor, so that only centering is left
    closing: Array  # whether mu is near that floor

    @classmethod
    def above(cls, floor: Array, mu: Array, present: Array) -> "Target":
        """Aim at mu, or at the floor. `present` is the gap for each row of G."""
        final = (mu < floor) & (present < 3 * floor)
        mu = jnp.maximum(mu, jnp.minimum(floor, present))
        return cls(mu, jnp.minimum(1, mu / present), final, mu < _CLOSING * floor)


class Corrections(NamedTuple):
    """Number 0 is the plain centering step, 1 has Mehrotra's term, and later ones their own."""

    wanted: Callable[[Array, Direction], Array]  # given the number and the best step so far
    mehrotra: Array  # whether number 1 takes its term from the tangent
    weight: Callable[[Direction], Array | float]  # of the term that comes from a direction


def centering(
    local: Local,
    right: tuple[Blocks, Array, Array, Blocks],
    tangent: Direction,
    corrections: Corrections,
    assess: Callable[[Array, Delta, T], tuple[Array, T]],
    notes: T,
) -> tuple[Direction, T]:
    """Solve for `right`, which is (C, r_d, r_p, D), then correct by second-order terms.

    A correction is kept if it is hardly shorter and `assess` approves. That gets the number, the
    step and its notes on the best step so far, and returns its verdict and its new notes.
    """
    system, C, rest = local.system, right[0], right[1:]

    def attempt(carry: tuple[Array, Direction, T]) -> tuple[Array, Direction, T]:
        number, best, notes = carry
        source = choose((number == 1) & corrections.mehrotra, tangent, best)
        second = each(Scaling.second_order, system.scalings, source.delta.G, source.delta.Y)
        weight = corrections.weight(source)
        delta = local.solve(each(lambda C, second: C - weight * second, C, second), *rest)
        new = Direction(delta, *system.reach(delta))
        approved, new_notes = assess(number, delta, notes)
        better = approved & (new.length >= KEPT_LENGTH * best.length)
        kept = choose((number == 0) | better, (new, new_notes), (best, notes))
        return number + 1, *kept

    first = jnp.asarray(0, int), local.blank(), notes
    return lax.while_loop(lambda carry: corrections.wanted(*carry[:2]), attempt, first)[1:]


def last_correction(correctors: int, target: Target, warm: Array) -> Array:
    """Near the end and from a warm start, two more corrections are worth their cost."""
    return correctors + 2 * (correctors > 0) * (target.closing | warm)


def is_enough(number: Array, length: Array, target: Target, warm: Array) -> Array:
    """With a linear G, a nearly whole step leaves little for a second correction to gain."""
    return (number > 1) & (length > 0.9) & ~(target.closing | warm)


def share_of_reach(direction: Direction, target: Target, warm: Array) -> Array:
    """How much of the way to the boundary a step may go."""
    least, most = _TO_BOUNDARY
    share = least + (most - least) * direction.length
    # From a warm start, a step may come as near the boundary as its own miss, or its target, is.
    near = 1 - jnp.maximum(1 - direction.length, target.share / 4)
    return jnp.where(warm, jnp.maximum(share, near), share)


def is_dual_inside(Y: Blocks, dY: Blocks, length: Array, share: Array) -> Array:
    """Of the stacks whose reach is only an estimate, and may be too long."""
    further = length * (1 + (1 - share) / 2)
    pairs = zip(Y, dY, strict=True)
    return cones.is_interior(
        tuple(Y + further * dY for Y, dY in pairs if cones.is_estimated(*Y.shape[:2]))
    )
