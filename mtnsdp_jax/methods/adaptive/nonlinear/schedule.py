"""How fast mu and the shift fall on a nonlinear problem.

Mehrotra's rule sets mu while the Newton model is good. While it is not, the rule is Fiacco and
McCormick's: mu is held until its barrier problem is solved. A step along a curved boundary gains
only a few mu, so there a small mu would make the run crawl.
"""

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.methods.adaptive import newton_steps as newton
from mtnsdp_jax.methods.adaptive.newton_steps import SHORT, NewtonModel, SearchDirection, Target
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Outcome, Phase
from mtnsdp_jax.methods.adaptive.residuals import Measures
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.cones import Blocks

CUT = 0.1  # of mu, once its barrier problem is solved
_SOLVED = 0.05  # the Newton decrement, over mu, below which it counts as solved
_EXACT = _SOLVED**4  # and below which the point is its exact centre
_DEEPEST_CUT = 1e-4  # by Mehrotra's rule
_DEEPEST_CURVED_CUT = 1e-2  # the tangent is blind to the curvature of G
_NO_CUT = 0.99  # a forecast above this share of mu
_RISE = 0.5  # the gap to which mu may rise, over the Newton decrement
_CORRECTING = 1  # steps without progress that are left to the multipliers' correction
_POTENTIAL = 2.0  # the feasibility phase minimises this many m·mu₀·log t, beside the barrier
_LEAST_RESPONSE = 1e-9  # over mu: of the shift's multiplier to its removal, so that t may step


def is_model_trusted(outcome: Outcome, regularisation: Array) -> Array:
    """Whether the last step was long, and neither it nor this one needed regularising."""
    short = jnp.minimum(outcome.length, outcome.reach) < SHORT
    return ~(short | (regularisation > 0) | (outcome.regularisation > 0))


def is_centred(outcome: Outcome, mu: Array) -> Array:
    """Whether the last step found the barrier problem solved."""
    return ~(outcome.decrement > _SOLVED * mu)


def monotone_mu(outcome: Outcome, mu: Array) -> Array:
    """Fiacco and McCormick's rule."""
    return jnp.where(is_centred(outcome, mu), CUT * mu, mu)


def predicted_mu(outcome: Outcome, mu: Array, present: Array, cut: Array) -> Array:
    """Mehrotra's rule, for that cut of the `present` gap of a row."""
    predicted = jnp.maximum(cut, _DEEPEST_CUT) * present
    # At an exact centre, a forecast of no cut would come back at every step.
    exact = (outcome.decrement > 0) & (outcome.decrement < _EXACT * mu)
    return jnp.where(exact & (predicted > _NO_CUT * mu), CUT * mu, predicted)


def least_mu(phase: Phase, t: Array, mu: Array, curved: bool) -> Array:
    """From a cold start. A G with no interior is reached only if the shift and mu fall alike."""
    gradual = _DEEPEST_CURVED_CUT * mu if curved else 0
    return jnp.where(phase.warm, 0, jnp.maximum(CUT * phase.mu * t, gradual))


def most_mu(mu: Array, present: Array, worth: Array, rows: int) -> Array:
    """Mehrotra's rule cuts the `present` gap of a row, even where that has stayed above mu.

    A step on a curved block can miss its target tenfold, and to hold that target would be to crawl.
    The limits are those of `raised_mu`.
    """
    return jnp.maximum(mu, jnp.minimum(present, jnp.minimum(mu / CUT, worth / rows)))


def raised_mu(outcome: Outcome, mu: Array, worth: Array, rows: int) -> Array:
    """A short step with far more than the gap to gain shows that mu fell too soon.

    It does at a saddle, or far from a large solution. The decrement also counts the barrier and the
    penalties, which grow with mu itself. So the gap stays below what f is `worth`.
    """
    gap = jnp.minimum(_RISE * outcome.decrement, worth)
    return jnp.where(jnp.isfinite(outcome.decrement), jnp.minimum(gap / rows, mu / CUT), 0)


def final_mu(measures: Measures, damping: Array, idle: Array, tol: Array, rows: int) -> Array:
    """The floor of mu.

    The damping leaves a multiple of mu in the dual residual. If correcting the multipliers has not
    removed that, mu must fall further than the gap needs. It falls no further than that
    takes, since rounding grows as it does.
    """
    scale = measures.gap_scale / rows
    lower = jnp.minimum(CUT * scale, 1 / cones.magnitude(damping / measures.r_d_scale))
    return newton.FINAL_GAP * tol * jnp.where(idle > _CORRECTING, lower, scale)


def price_of_shift(phase: Phase, Y: Blocks) -> Array:
    """What the feasibility phase pays to remove the rest of the shift, to first order."""
    return _POTENTIAL * sum(block.size // block.shape[-1] for block in Y) * phase.mu


def shift_removed(
    phase: Phase, model: NewtonModel, r_d: Array, target: Target, unshifting: SearchDirection
) -> Array:
    """The share of the shift that a whole step removes.

    In the feasibility phase t is a variable, and this is its Newton step: the one after which
    <relaxation, Y> equals its price. With f on, t falls in step with mu.
    """
    Y, delta, reach = model.system.Y, unshifting.delta, unshifting.primal
    # By the system's symmetry, this is what the centering step alone would add to <relaxation, Y>.
    centred = delta.x @ r_d + delta.z @ model.h
    centred -= cones.inner(delta.G, model.system.centering_target(target.mu))
    missing = price_of_shift(phase, Y) - cones.inner(model.relaxation, Y) - centred
    response = jnp.maximum(cones.inner(model.relaxation, delta.Y), _LEAST_RESPONSE * target.mu)
    removed = jnp.where(phase.seeking, missing / response, jnp.maximum(reach / 2, 1 - target.share))
    return jnp.where(reach > newton.IN_REACH, 1, jnp.clip(removed, 0, 1))
