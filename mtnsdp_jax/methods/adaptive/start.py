"""Choosing units, a relaxation, mu and Y from the data, at the start and at each restart."""

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive import interior
from mtnsdp_jax.methods.adaptive.memory import Attempt, variable_sizes
from mtnsdp_jax.methods.base import Guess
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import block_sizes, divisor, each
from mtnsdp_jax.newton.system import Point

_BOUND_MARGIN = 1e-2  # as in Ipopt
_INTERIOR = 1e-8  # a block whose least eigenvalue is below this, in its units, is relaxed
_ROOM = 3.0  # a relaxed block's least eigenvalue, over its violation
_SCALAR_ROOM = 10.0  # the same for a scalar, where more room finds better minima
_MU = 3.0  # the first mu, over f's unit a block; at most the blocks' mean order
_LINEAR = 100.0  # a linear problem's room and mu, over their units: a small start jams

_WARM_BOUND_MARGIN = 1e-3
_WARM_ROOM = 1e-2  # over a block's size
_WARM_PUSH = 1.5  # over its violation
_WARM_GAP = 3e-3  # over what the dual residual could gain


# A Lyapunov matrix that starts too small collapses, whatever the relaxation. So restarts scale x0,
# hold the blocks that are feasible off their boundary, and damp the drift of those that are not.
_GROWTH, _GROWTHS = 10.0, 5
_JITTER = 0.1  # trebled with each restart, to reach other basins
_MARGIN = 0.2
_DAMPING = 0.5
# A G that levels off, as exp does, may leave f unbounded once it is shifted. The next attempt then
# keeps x0, with less room and a mu so many times larger.
_TIGHT_ROOM, _BUOYANCY = 0.3, 30.0
_LINEAR_BUOYANCY = 1e4  # G must become feasible before Y finds that it cannot


def first_guess(problem: FlatProblem, guess: Guess) -> Guess:
    margin = _BOUND_MARGIN if guess.Y is None else _WARM_BOUND_MARGIN
    return guess._replace(x=problem.box.push_inside(guess.x, margin))


def later_guess(problem: FlatProblem, x0: Array, number: Array) -> Guess:
    """The start of a later attempt."""
    if problem.is_linear:
        return Guess(x0, None, None)
    x = x0 * _GROWTH ** (1 + (number - 1) % _GROWTHS)
    if not problem.G_is_polynomial:  # far out, such a G may be flat, so every other start shrinks
        x = x0 * _GROWTH ** (jnp.where(number % 2, -1, 1) * (1 + (number - 1) // 2 % _GROWTHS))
    x = jnp.where(problem.box.room(x) > 0, x, x0)
    x += jnp.minimum(_JITTER * 3.0**number, problem.box.room(x) / 2) * cones.noise(x.size, number)
    return Guess(jnp.where(cones.all_finite(problem.values(x)), x, x0), None, None)


def begin(
    problem: FlatProblem, guess: Guess, number: Array, sunk: Array, tol: Array
) -> tuple[Point, Attempt, Array]:
    """An interior point made from the guess, the attempt that starts there, and its t."""
    x = guess.x
    if guess.Y is None and not problem.G_is_polynomial:
        x = interior.seek(problem, x, _BOUND_MARGIN)  # under a shift, f can pull x where G is flat
    sizes = variable_sizes(x)
    probe = sizes * cones.noise(x.size)
    (fun, gradient), (_, bend) = jax.jvp(jax.value_and_grad(problem.f), (x,), (probe,))
    G, slope = jax.jvp(problem.G, (x,), (probe,))
    f_unit = divisor((jnp.abs(gradient) + 1e-2 * jnp.abs(bend)) @ sizes)
    G_units = each(lambda G, dG: divisor(jnp.maximum(block_sizes(G), block_sizes(dG))), G, slope)
    h_units = jnp.maximum(jnp.max(jnp.abs(problem.Jh(x)), axis=1), 1e-2 * jnp.abs(problem.h(x)))

    lowest = each(cones.smallest_eigenvalue, G)
    if guess.Y is None:
        relaxation = each(lambda *stack: _cold_shift(problem, sunk, *stack), G, lowest, G_units)
    else:
        relaxation = each(_warm_shift, G, lowest, G_units)
    if problem.box.sides:  # bounds hold at every iterate: a function may be undefined beyond them
        relaxation = (*relaxation[:-1], jnp.zeros_like(relaxation[-1]))
    t = 1.0 * (cones.largest(relaxation) > 0)
    again = (number > sunk) & (not problem.is_linear)
    buoyancy = _LINEAR_BUOYANCY if problem.is_linear else _BUOYANCY
    attempt = Attempt(
        number=number,
        sunk=sunk,
        warm=jnp.array(guess.Y is not None),
        f_unit=f_unit,
        G_units=G_units,
        relaxation=relaxation,
        margin=each(
            lambda G, low: again * (G.shape[-1] > 1) * _MARGIN * jnp.maximum(low, 0), G, lowest
        ),
        damping=each(lambda w, unit: again * (w > 0) * _DAMPING / unit, relaxation, G_units),
        h_units=divisor(h_units),
        mu=_first_mu(problem, f_unit) * buoyancy**sunk,
        fun=fun,
    )
    shift, z = attempt.shift(t), jnp.zeros(problem.p) if guess.z is None else guess.z
    S = each(cones.add_identity, G, shift)
    if guess.Y is None:
        Y = each(lambda S: attempt.mu * cones.inverse(S), S)
    else:
        warm = each(_into_cone, guess.Y)
        # The gap must also cover the dual residual, as when a constraint has just become active.
        r_d = cones.add(problem.gradient_terms(x, warm, z))
        gap = cones.magnitude(cones.inner(S, warm), _WARM_GAP * jnp.abs(r_d) @ sizes, tol * f_unit)
        mu = gap / max(1, problem.m)
        attempt = attempt._replace(mu=mu)
        Y = each(lambda S, Y: Y + mu * cones.inverse(S), S, warm)
    return Point(x, Y, z, shift), attempt, t


def _first_mu(problem: FlatProblem, f_unit: Array) -> Array:
    if problem.is_linear:
        return _LINEAR * f_unit
    absent = jnp.sum(problem.box.live == 0)
    blocks = jnp.maximum(1, sum(count for count, _ in problem.shapes) - absent)
    return f_unit / blocks * jnp.clip((problem.m - absent) / blocks, 1, _MU)


def _cold_shift(problem: FlatProblem, sunk: Array, G: Array, lowest: Array, unit: Array) -> Array:
    factor = jnp.where(sunk > 0, _TIGHT_ROOM, _ROOM if G.shape[-1] > 1 else _SCALAR_ROOM)
    room = _LINEAR * unit if problem.is_linear else factor * jnp.maximum(-lowest, 0.1 * unit)
    inside = lowest > jnp.maximum(_INTERIOR * jnp.minimum(unit, 1), 1e-14 * block_sizes(G))
    return jnp.where(inside, 0, room - lowest)


def _warm_shift(G: Array, lowest: Array, unit: Array) -> Array:
    size = jnp.maximum(block_sizes(G), 1e-2 * unit) if G.shape[-1] > 1 else unit
    return _WARM_PUSH * jnp.maximum(-lowest, 0) + _WARM_ROOM * size


def _into_cone(Y: Array) -> Array:
    return cones.add_identity(Y, jnp.maximum(-cones.smallest_eigenvalue(Y), 0))
