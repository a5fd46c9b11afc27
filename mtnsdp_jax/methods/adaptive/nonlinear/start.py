"""The beginning of a phase: an interior point from any x, with the units of the problem there."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Phase, Units
from mtnsdp_jax.methods.adaptive.nonlinear.phases import open_phase
from mtnsdp_jax.methods.adaptive.residuals import variable_sizes
from mtnsdp_jax.methods.adaptive.warm import warm_point
from mtnsdp_jax.methods.base import Guess
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, block_sizes, divisor, each
from mtnsdp_jax.newton.system import Point

BOUND_MARGIN = 1e-2  # as in Ipopt
_INTERIOR = 1e-8  # a block whose least eigenvalue is below this, in its units, is relaxed
_FAR = 100.0  # times the variables' sizes: from here, Newton's steps for linear constraints jam
_GROWTH = 5.0  # of a bilinear block's slack, before the barrier stops pushing


def begin(
    problem: FlatProblem, guess: Guess, restarts: Array, seeking: Array, tol: Array
) -> tuple[Point, Values, Phase, Array]:
    """An interior point made from the guess, the values there, the phase that begins, and its t.

    Unless `seeking` allows it, no feasibility phase is opened.
    """
    x, z = guess.x, jnp.zeros(problem.p) if guess.z is None else guess.z
    values, units = _units(problem, x)
    none = each(jnp.zeros_like, units.rows)
    phase = Phase(restarts, seeking, jnp.array(False), units, none, none, jnp.zeros(()), values.f)
    if guess.Y is not None:
        point, mu = warm_point(problem, x, guess.Y, z, tol * units.f)
        phase = phase._replace(
            restarts=restarts - 1, seeking=jnp.array(False), relaxation=point.shift, mu=mu
        )
        return point, values, phase, 1.0 * (cones.largest(point.shift) > 0)

    def is_outside(G: Array, lowest: Array, unit: Array, is_bound: bool) -> Array:
        """Bounds hold at every iterate, since a function may be undefined beyond them."""
        margin = jnp.maximum(_INTERIOR * jnp.minimum(unit, 1), 1e-14 * block_sizes(G))
        return ~(lowest > margin) & (not is_bound)

    lowest = each(cones.smallest_eigenvalue, values.G)
    outside = each(is_outside, values.G, lowest, units.G, problem.is_bound_stack)
    far = jnp.array(False)
    if problem.constraint_degree <= 1:
        far, rows = _rows_for_distance(problem, x, values, lowest)
        phase = phase._replace(units=units._replace(rows=each(jnp.maximum, units.rows, rows)))
    phase = phase._replace(restoring=seeking & (far | (restarts > 0)) & (problem.p > 0))
    phase = open_phase(problem, phase, lowest, outside)
    t = 1.0 * (cones.largest(phase.relaxation) > 0)
    S = each(cones.add_diagonal, values.G, phase.shift(t))
    Y = each(lambda S: phase.mu * cones.inverse(S), S)
    return Point(x, Y, z, phase.shift(t)), values, phase, t


def _units(problem: FlatProblem, x: Array) -> tuple[Values, Units]:
    """How large each function is, or becomes if the variables change by their own sizes."""
    sizes = variable_sizes(x)
    probe = sizes * cones.noise(x.size)
    (fun, gradient), (_, bend) = jax.jvp(jax.value_and_grad(problem.f), (x,), (probe,))
    (G, slopes), h = jax.jvp(problem.G, (x,), (probe,)), problem.h(x)

    def rows(G: Array, slope: Array, degree: float) -> Array:
        """At most 1, since a start may be inflated, plus room for a curved block's slack."""
        slack, change = cones.diagonal(G), cones.diagonal(slope)
        own = _growth(degree) * jnp.maximum(slack, 0)
        return jnp.minimum(jnp.abs(slack) + jnp.abs(change), 1) + own

    units = Units(
        f=(jnp.abs(gradient) + 1e-2 * jnp.abs(bend)) @ sizes,
        G=each(lambda G, slope: jnp.maximum(block_sizes(G), block_sizes(slope)), G, slopes),
        rows=each(rows, G, slopes, problem.G_degrees),
        h=jnp.maximum(abs(problem.Jh(x)).reduced(jnp.max), 1e-2 * jnp.abs(h)),
    )
    return Values(fun, G, h), jax.tree.map(divisor, units)


def _rows_for_distance(
    problem: FlatProblem, x: Array, values: Values, lowest: Blocks
) -> tuple[Array, Blocks]:
    """Whether linear constraints are far from x; and if so, how large the slack must become.

    The barrier's damping must not hold it below that.
    """
    sizes = variable_sizes(x)
    slopes = jax.jvp(problem.G, (x,), (sizes * cones.noise(x.size),))[1]
    violations = *(-least for least in lowest), jnp.abs(values.h)
    rates = *each(block_sizes, slopes), abs(problem.Jh(x)) @ sizes
    distance = cones.largest(
        each(lambda v, rate: jnp.where(rate > 0, v / rate, 0), violations, rates)
    )
    far = distance > _FAR
    return far, each(
        lambda slope: jnp.where(far, distance * jnp.abs(cones.diagonal(slope)), 0), slopes
    )


def _growth(degree: float) -> float:
    """How far a block's slack may usefully grow. It grows faster for a higher degree."""
    if degree <= 1:
        return 0
    return _GROWTH if math.isinf(degree) else _GROWTH ** min(degree - 1, 6)
