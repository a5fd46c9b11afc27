"""The KKT residuals of the user's own, unscaled problem."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import Measures, Outcome, Units, variable_sizes
from mtnsdp_jax.methods.base import Report
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import each, magnitude
from mtnsdp_jax.newton.system import Point

# Terms that cancel inside a residual count towards its scale with this weight, and may loosen its
# test by at most LOOSEST.
_CANCELLING, LOOSEST = 1e-4, 100.0


def measure(
    problem: FlatProblem,
    point: Point,
    values: Values,
    units: Units,
    outcome: Outcome,
    sizes: Array,
    tol: Array,
) -> tuple[Report, Measures]:
    """Each residual is relative to its own terms, with a floor of its unit or 1, whichever is less.

    So small units tighten a test, and large ones never loosen it beyond the usual 1 + |terms|. The
    gradient must be small both as it is and weighed by `sizes`.
    """
    (x, Y, z, _), (fun, G, h) = point, values
    from_f, from_G, from_h = gradients = problem.gradient_terms(x, Y, z)
    r_d, natural = cones.add(gradients), variable_sizes(x)
    floor = _objective_floor(
        units.f, jnp.abs(from_f) @ natural + magnitude(outcome.curvature * natural)
    )
    weights = jnp.stack([jnp.ones_like(x), sizes])
    usual = jnp.maximum(jnp.max(weights * jnp.max(jnp.abs(jnp.stack(gradients)), 0), 1), floor)
    # The weighed gradient is a change in f, which cannot be asked to go below f's own rounding.
    usual = usual.at[1].max(jnp.finfo(float).eps * jnp.abs(fun) / tol)
    S, gap = point.slack(G), cones.inner(G, Y)

    def when_near() -> tuple[Array, Array]:
        squares = (jnp.sum(SY**2) for SY in each(cones.matmul, S, Y))
        signed = problem.adjoint(x, each(lambda Y: Y * _signs(Y), Y))
        return jnp.abs(signed), jnp.sqrt(cones.largest(squares))

    # Further off, neither would decide anything.
    near = magnitude(r_d) <= LOOSEST**2 * tol * usual[0]
    near &= cones.inner(S, Y) <= LOOSEST**3 * tol * (1 + jnp.abs(fun))
    far = jnp.zeros_like(x), jnp.array(jnp.inf, float)
    uncancelled, off_centre = lax.cond(near, when_near, lambda: far)
    cancelling = _CANCELLING * jnp.maximum(LOOSEST * uncancelled, outcome.curvature)
    r_d_scale = jnp.min(_loosened(usual, jnp.max(weights * cancelling, 1))[:, None] / weights, 0)
    stationarity = magnitude(r_d / r_d_scale)

    # The terms of an entry show in its derivative along x with random weights, which do not cancel.
    noise = cones.noise(x.size)
    slopes = jax.jvp(problem.G, (x,), (x * (jnp.sign(noise) + noise) / 1.5,))[1]
    G_terms = each(lambda G, slope: jnp.abs(G) + jnp.abs(slope), G, slopes)
    violation = cones.largest(each(partial(_violation, tol), G, G_terms, point.shift, units.G))
    h_scale = _loosened(jnp.minimum(1, units.h), _CANCELLING * outcome.h_rounding)
    feasibility = jnp.maximum(violation, magnitude(h / h_scale))

    terms = jnp.abs(from_f) @ jnp.abs(x) + cones.inner(each(jnp.abs, G), each(jnp.abs, Y))
    # |f| counts only as far as the terms bear it out, or a constant in f would loosen the test.
    gap_scale = jnp.maximum(floor, jnp.minimum(jnp.abs(fun), terms))
    gap_scale = jnp.maximum(
        gap_scale, jnp.minimum(_CANCELLING * terms, LOOSEST * (floor + jnp.abs(fun)))
    )
    complementarity = jnp.maximum(cones.inner(S, Y), jnp.abs(gap)) / gap_scale

    excess = z @ h - gap
    farkas = jnp.where(excess > 0, jnp.abs(from_G + from_h) @ natural / excess, jnp.inf)
    kkt = magnitude(stationarity, feasibility, complementarity)
    scales = r_d_scale, gap_scale, terms, each(cones.diagonal, G_terms)
    return (
        Report(fun, stationarity, feasibility, complementarity, kkt),
        Measures(values, from_f, r_d, *scales, violation, off_centre / gap_scale, farkas),
    )


def _violation(tol: Array, G: Array, terms: Array, shift: Array, unit: Array) -> Array:
    """A bound on how far each block may be from the cone, given the rounding in its terms."""
    unit = jnp.minimum(1, unit)
    roots = jnp.sqrt(cones.diagonal(terms) + tol * unit[:, None])
    # By Gershgorin's theorem, after scaling the rows, this diagonal dominates the error.
    error = jnp.finfo(float).eps * roots * jnp.sum(terms / roots[:, None], axis=2)
    surely = G + (tol / 2 * unit[:, None] - error)[:, None] * cones.identity(G)
    inside = jnp.isfinite(cones.cholesky(surely)[:, -1, -1])
    shift = jnp.maximum(shift, 0) / unit
    return jnp.where(inside, jnp.minimum(shift, tol / 2), shift + jnp.max(error, 1) / unit)


def _objective_floor(at_start: Array, here: Array) -> Array:
    """One, unless f is in small units. A far start overstates them, so the present point counts."""
    unit = jnp.minimum(1, jnp.where(here > 0, jnp.clip(here, 1e-6 * at_start, at_start), at_start))
    return unit * jnp.maximum(unit, 1e-2)  # and a variable in small units overstates them too


def _signs(Y: Array) -> Array:
    """A fixed symmetric pattern of signs, which undoes a cancellation inside JG* Y."""
    index = 1.0 + jnp.arange(Y.shape[-1])
    return jnp.where(jnp.floor(0.618 * index[None] * index[:, None]) % 2 == 0, 1.0, -1.0)[None]


def _loosened(usual: Array, cancelling: Array) -> Array:
    return jnp.clip(cancelling, usual, LOOSEST * usual)
