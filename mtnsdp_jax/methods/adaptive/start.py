"""The beginning of a phase: an interior point from any x, with the units of the problem there."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import Phase, Units, variable_sizes
from mtnsdp_jax.methods.adaptive.regime import Regime
from mtnsdp_jax.methods.base import Guess
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, block_sizes, divisor, each
from mtnsdp_jax.newton.system import Point

BOUND_MARGIN = 1e-2  # as in Ipopt; a tenth of it for a warm start
_INTERIOR = 1e-8  # a block whose least eigenvalue is below this, in its units, is relaxed
_GROWTH = 5.0  # of a bilinear block's slack, before the barrier stops pushing
_WARM_ROOM = 1e-2  # a warm start's slack, over its block's size
_WARM_GAP = 3e-3  # its gap, over what the dual residual could gain


def begin(
    problem: FlatProblem, regime: Regime, guess: Guess, restarts: Array, seeking: Array, tol: Array
) -> tuple[Point, Values, Phase, Array]:
    """An interior point made from the guess, the values there, the phase that begins, and its t.

    Unless `seeking` allows it, no feasibility phase is opened.
    """
    x, z = guess.x, jnp.zeros(problem.p) if guess.z is None else guess.z
    values, units = _units(problem, x)
    G, lowest = values.G, each(cones.smallest_eigenvalue, values.G)
    none = each(jnp.zeros_like, lowest)
    phase = Phase(restarts, seeking, units, none, none, jnp.zeros(()), values.f)

    def is_outside(G: Array, lowest: Array, unit: Array) -> Array:
        return ~(lowest > jnp.maximum(_INTERIOR * jnp.minimum(unit, 1), 1e-14 * block_sizes(G)))

    # Bounds hold at every iterate, since a function may be undefined beyond them.
    own = len(G) - bool(problem.box.sides)
    if guess.Y is None:
        outside = each(is_outside, G, lowest, units.G)[:own] + tuple(
            jnp.zeros(len(G), bool) for G in G[own:]
        )
        phase = regime.open(problem, phase, lowest, outside)
    else:
        relaxation = each(_warm_relaxation, G, lowest, units.G)[:own] + none[own:]
        phase = phase._replace(
            restarts=restarts - 1, seeking=jnp.array(False), relaxation=relaxation
        )

    t = 1.0 * (cones.largest(phase.relaxation) > 0)
    S, Y = each(cones.add_identity, G, phase.shift(t)), problem.zeros()
    if guess.Y is not None:
        Y = each(_into_cone, guess.Y)
        phase = phase._replace(mu=_warm_mu(problem, x, S, Y, z, tol * units.f))
    Y = each(lambda S, Y: Y + phase.mu * cones.inverse(S), S, Y)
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


def _growth(degree: float) -> float:
    """How far a block's slack may usefully grow. It grows faster for a higher degree."""
    if degree <= 1:
        return 0
    return _GROWTH if math.isinf(degree) else _GROWTH ** min(degree - 1, 6)


def _warm_relaxation(G: Array, lowest: Array, unit: Array) -> Array:
    size = jnp.maximum(block_sizes(G), _WARM_ROOM * unit) if G.shape[-1] > 1 else unit
    return 1.5 * jnp.maximum(-lowest, 0) + _WARM_ROOM * size


def _warm_mu(problem: FlatProblem, x: Array, S: Blocks, Y: Blocks, z: Array, least: Array) -> Array:
    """The gap must also cover the dual residual, as when a constraint has just become active."""
    residual = jnp.abs(cones.add(problem.gradient_terms(x, Y, z))) @ variable_sizes(x)
    return cones.magnitude(cones.inner(S, Y), _WARM_GAP * residual, least) / max(1, problem.m)


def _into_cone(Y: Array) -> Array:
    return cones.add_identity(Y, jnp.maximum(-cones.smallest_eigenvalue(Y), 0))
