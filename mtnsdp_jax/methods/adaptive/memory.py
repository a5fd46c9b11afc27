"""What the default method carries from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton.cones import Blocks, each

SHORT = 0.5  # a step shorter than this shows that the Newton model is poor
RUNAWAY = 2.0  # a climb beyond this shows that the barrier problem is unbounded


class Attempt(NamedTuple):
    """What is fixed from one start, or restart, to the next.

    The problem itself is never rescaled. Each rule divides by these units instead, so that mu and
    the multipliers stay in the user's.
    """

    number: Array
    sunk: Array  # how many earlier attempts ended because their relaxed problem was unbounded
    warm: Array
    f_unit: Array
    G_units: Blocks  # one number a block, as are the next three
    relaxation: Blocks  # the shift is t times this, less the margin
    margin: Blocks
    damping: Blocks  # while t > 0, the barrier problem has the term mu · damping · tr G
    h_units: Array
    mu: Array
    fun: Array

    def shift(self, t: Array) -> Blocks:
        return each(lambda w, margin: t * w - (t > 0) * margin, self.relaxation, self.margin)


class Outcome(NamedTuple):
    """How the last step went."""

    length: Array
    regularisation: Array
    last_regularisation: Array  # the latest that was not zero
    decrement: Array  # the gain in merit that the Newton model predicted
    gain: Array
    gain_at_mu: Array  # since mu last changed
    climb: Array  # the growth of log det G / m over the latest steps that all raised f
    ceiling: Array  # on mu, once such a climb has shown the barrier problem to be unbounded
    dt: Array
    saddle: Array
    curvature: Array
    gradient_rounding: Array  # |H| |x|: the size of the terms that cancel inside ∇L
    h_rounding: Array  # |Jh| |x|: the same for each equality

    @classmethod
    def none(cls, equalities: int) -> "Outcome":
        zero = jnp.zeros(())
        return cls._make([zero] * len(cls._fields))._replace(
            length=zero + 1,
            ceiling=zero + jnp.inf,
            saddle=jnp.array(False),
            h_rounding=jnp.zeros(equalities),
        )


class Measures(NamedTuple):
    """What is known of the present point, beside its residuals."""

    values: Values
    gradient: Array  # of f
    r_d: Array  # the gradient of the Lagrangian
    gap_scale: Array  # what the duality gap is measured against
    terms: Array  # the size of the terms in the Lagrangian
    shift: Array  # the largest shift, against its block's unit
    off_centre: Array  # ‖G Y‖ against gap_scale: the error of x and Y
    farkas: Array  # near zero if (Y, z) shows that the linearised constraints cannot be met


class Progress(NamedTuple):
    """The record by which a stall is recognised."""

    idle: Array
    kkt: Array
    feasibility: Array
    polished: Array  # steps since a point first met the tolerance
    farkas: Array  # the least of any attempt
    restart: Array

    @classmethod
    def none(cls) -> "Progress":
        count, worst = jnp.int32(0), jnp.array(jnp.inf, float)
        return cls(count, worst, worst, count, worst, jnp.array(False))


class Memory(NamedTuple):
    x0: Array
    t: Array  # the share of the relaxation that is left
    attempt: Attempt
    outcome: Outcome
    measures: Measures
    progress: Progress


def variable_sizes(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)
