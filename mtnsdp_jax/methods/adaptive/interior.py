"""A cheap search for a strictly feasible G, from which an attempt needs no shift."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import variable_sizes
from mtnsdp_jax.methods.base import choose
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import each

_STEPS = 40
_FIRST_STRIDE = 0.1  # over a variable's size
_GROW, _SHRINK = 1.5, 0.5  # of a stride, as its derivative keeps or changes its sign


class _Walk(NamedTuple):
    taken: Array
    x: Array
    uphill: Array  # the signs that reduce the violation at x
    strides: Array
    inside: Array


def seek(problem: FlatProblem, x: Array, bound_margin: float) -> Array:
    """A point where G is positive definite, or x itself if none is found.

    Each variable has a stride of its own and follows only the sign of its derivative, as in
    Riedmiller and Braun's Rprop. So it crosses regions where G is too flat for a Newton step.
    """
    at_start = problem.G(x)
    units = each(lambda G: cones.divisor(cones.block_sizes(G)), at_start)

    def step(walk: _Walk) -> _Walk:
        trial = problem.box.push_inside(walk.x + walk.strides * walk.uphill, bound_margin)
        values = problem.values(trial)
        uphill = jnp.sign(problem.adjoint(trial, each(_weight, values.G, units)))
        agreement = uphill * walk.uphill
        factor = jnp.select([agreement > 0, agreement < 0], [_GROW, _SHRINK], 1.0)
        taken = walk.taken + 1
        moved = _Walk(taken, trial, uphill, factor * walk.strides, cones.is_interior(values.G))
        stayed = walk._replace(taken=taken, strides=_SHRINK * walk.strides)
        return choose(cones.all_finite((values, uphill)), moved, stayed)

    strides = _FIRST_STRIDE * variable_sizes(x)
    first = _Walk(jnp.int32(0), x, jnp.zeros_like(x), strides, cones.is_interior(at_start))
    last = lax.while_loop(lambda walk: ~walk.inside & (walk.taken < _STEPS), step, first)
    return jnp.where(last.inside, last.x, x)


def _weight(G: Array, unit: Array) -> Array:
    """Zero for a feasible block, else positive definite and largest where G is most violated."""
    G = G / unit[:, None, None]
    lowest = cones.smallest_eigenvalue(G)
    violation = jnp.maximum(-lowest, 1e-8)
    inverse = cones.inverse(cones.add_identity(G, 2 * violation))
    return ((lowest <= 0) * violation**2 / unit)[:, None, None] * inverse
