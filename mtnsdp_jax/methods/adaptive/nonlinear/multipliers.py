"""Correcting the multipliers alone, at a point whose x is as good as rounding allows.

The dual residual is linear in Y and z, so no step in x is needed to remove it. The least change of
Y relative to itself solves the Newton system with no H and no centering. The step's own factors
precondition that system, since near a solution the barrier outweighs H wherever Y can act.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.methods.adaptive.newton_steps import Local
from mtnsdp_jax.methods.adaptive.residuals import Measures
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import each
from mtnsdp_jax.newton.system import Point

_AIM = 0.3  # of the tolerance, which leaves room for rounding
# A correction that misses it is still taken if it leaves this share of the residual. The residual
# counts towards its own scale, so one correction may not show how far there is to go.
_LEFT = 1e-2
_TO_BOUNDARY = 0.99  # the share of the way that Y may go
_ITERATIONS = 20  # of conjugate gradients; where Y cannot act, more would not help


class Correction(NamedTuple):
    point: Point
    succeeds: Array


def corrected(iterate: Iterate, local: Local, measures: Measures) -> Correction:
    system, point, tol = local.system, iterate.point, iterate.tol
    factor, aim = local.factor._replace(primal=0.0), _AIM * tol * measures.r_d_scale
    delta, _ = system.sharpened(factor, local.blank().delta, local.r_d, aim, _ITERATIONS)
    length = jnp.minimum(1, _TO_BOUNDARY * system.dual_reach(delta.Y))
    delta = jax.tree.map(lambda part: length * part, delta)
    left = local.r_d - system.adjoint(delta.Y) + delta.z @ system.Jh
    error = cones.magnitude(left / measures.r_d_scale)
    framed = each(jnp.add, system.Y, delta.Y)
    succeeds = error <= jnp.maximum(tol, _LEFT * iterate.report.stationarity)
    succeeds &= cones.is_interior(framed) & (cones.trace(framed) <= tol * measures.gap_scale)
    Y = each(jnp.add, point.Y, system.out_of_frame(delta.Y))
    return Correction(point._replace(Y=Y, z=point.z + delta.z), succeeds)
