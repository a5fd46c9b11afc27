"""The factorised Newton system and the rules for its steps that both kinds of problem share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.methods.adaptive.residuals import Measures
from mtnsdp_jax.methods.base import Move, if_needed
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.system import Delta, Factorisation, NewtonSystem
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.cones import Blocks, each

SHORT = 0.5  # a step shorter than this shows that the Newton model is poor
IN_REACH = 1.2  # the shift goes to zero if the boundary is so many such steps away
FINAL_GAP = 0.3  # of the tolerance: a smaller gap would only cost accuracy
_FORCING = 1e-3  # the share of the KKT error that an iterative solve may leave in the next one
_CLOSING = 30.0  # times that final gap: from here, a correction saves part of a centering step
KEPT_LENGTH = 0.9  # a correction must keep this share of the step's length
_TO_BOUNDARY = 0.9, 0.99  # the fraction to the boundary, for a short step and for a whole one
_LEAST_FORCED = 100.0  # times the tolerance: a smaller KKT error asks no more of an iterative solve
_AT_FLOOR = 3.0  # times mu's floor: a gap below this has arrived there
_EXTRA_CORRECTIONS = 2  # near the end and from a warm start, where each can save a step
_NEARLY_WHOLE = 0.9  # a step so long leaves little for a second correction to gain
_WARM_ROOM = 0.25  # of the target's share of the gap: the slack that a warm step leaves, at least


class SearchDirection(NamedTuple):
    delta: Delta
    primal: Array  # how far it can go before the linearised G, or Y, leaves the cone
    dual: Array

    @property
    def length(self) -> Array:
        return jnp.minimum(1, jnp.minimum(self.primal, self.dual))


class NewtonModel(NamedTuple):
    """The factorised Newton system at a point, with its right-hand sides."""

    system: NewtonSystem
    factor: Factorisation
    gradient: Array  # of the objective
    r_d: Array
    h_gradient: Array  # Jhᵀ z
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
    ) -> "NewtonModel":
        """With that shift left to remove, and that weight on f."""
        gradient = weight * measures.gradient
        r_d = gradient + measures.constraint_gradient

        def relaxed() -> tuple[Blocks, Array]:
            D = system.shift_in_frame(shift)
            return D, system.adjoint(each(Scaling.E, system.scalings, D))

        none = jax.tree.map(jnp.zeros_like, (system.Y, r_d))
        relaxation, pull = if_needed(cones.largest(shift) > 0, relaxed, none, system.Y)
        h = measures.values.h
        return cls(system, factor, gradient, r_d, measures.h_gradient, z, h, relaxation, pull)

    @property
    def push(self) -> Array:
        """r_d + JG* Y, without a pass through JG."""
        return self.gradient + self.h_gradient

    def solve(self, C: Blocks, r_d: Array, r_p: Array, D: Blocks) -> Delta:
        return self.system.solve(self.factor, C, r_d, r_p, D)

    def blank(self) -> SearchDirection:
        x, z, Y = jax.tree.map(jnp.zeros_like, (self.r_d, self.h, self.system.Y))
        return SearchDirection(Delta(x, z, Y, Y), jnp.zeros(()), jnp.zeros(()))


def allowed_error(kkt: Array, measures: Measures, tol: Array) -> Array:
    """What an iterative solve may leave in each entry of the dual residual."""
    return _FORCING * jnp.clip(kkt, _LEAST_FORCED * tol, 1) * measures.r_d_scale


def move(x: Array, tangent: SearchDirection, length: Array, regularisation: Array) -> Move:
    halfway = x + jnp.minimum(1, tangent.primal) * tangent.delta.x
    return Move(jnp.nan_to_num(tangent.length), length, regularisation, halfway)


def predicted_cut(Y: Blocks, tangent: SearchDirection) -> Array:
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
        final = (mu < floor) & (present < _AT_FLOOR * floor)
        mu = jnp.maximum(mu, jnp.minimum(floor, present))
        return cls(mu, jnp.minimum(1, mu / present), final, mu < _CLOSING * floor)


def last_correction(correctors: int, target: Target, warm: Array) -> Array:
    """Number 0 is the plain centering step, 1 has Mehrotra's term, and later ones their own."""
    extra = _EXTRA_CORRECTIONS if correctors else 0
    return jnp.where(target.closing | warm, correctors + extra, correctors)


def is_enough(number: Array, length: Array, target: Target, warm: Array) -> Array:
    """Whether, with a linear G, the corrections before this number will do."""
    return (number > 1) & (length > _NEARLY_WHOLE) & ~(target.closing | warm)


def share_of_reach(direction: SearchDirection, target: Target, warm: Array) -> Array:
    """The fraction to the boundary: how much of the way there a step may go."""
    least, most = _TO_BOUNDARY
    share = least + (most - least) * direction.length
    # From a warm start, a step may come as near the boundary as its own miss, or its target, is.
    near = 1 - jnp.maximum(1 - direction.length, _WARM_ROOM * target.share)
    return jnp.where(warm, jnp.maximum(share, near), share)


def is_dual_inside(Y: Blocks, dY: Blocks, length: Array, share: Array) -> Array:
    """Of the stacks whose reach is only an estimate, and may be too long."""
    further = length * (1 + (1 - share) / 2)
    pairs = zip(Y, dY, strict=True)
    return cones.is_interior(
        tuple(Y + further * dY for Y, dY in pairs if cones.is_estimated(*Y.shape[:2]))
    )
