"""The KKT residuals of the user's own, unscaled problem."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.base import Report
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each, magnitude
from mtnsdp_jax.newton.system import Point

# Terms that cancel inside a residual count towards its scale with this weight, and may loosen its
# test by at most LOOSEST.
_CANCELLING, LOOSEST = 1e-4, 100.0
_ROUNDING = 2e-15  # of a sum, over the size of its terms: no x can make an equality smaller
_DUAL_ROUNDING = 1e-13  # the same for the dual residual, whose terms are only estimated
# An equality's terms count up to so many units, or an x that runs away would come to satisfy it.
_MOST_TERMS = 1e3


class Scales(NamedTuple):
    """What the residuals are measured against."""

    f: Array  # the units of the functions
    G: Blocks  # one number a block, or one a row
    h: Array
    x: Array  # the size of each variable
    weights: Array  # of the gradient's entries, in the second test of stationarity
    curvature: Array  # |H| for variables of those sizes
    h_terms: Array  # |Jh| |x|: the size of the terms that cancel inside each equality


class Measures(NamedTuple):
    """What is known of the present point, beside its residuals."""

    values: Values
    gradient: Array  # of f
    constraint_gradient: Array  # of the rest of the Lagrangian: Jhᵀ z − JG* Y
    r_d_scale: Array  # what each entry of their sum is measured against
    gap_scale: Array  # the same for the duality gap
    terms: Array  # the size of the terms in the Lagrangian
    row_terms: Blocks  # and in each diagonal entry of G
    violation: Array  # a bound on that of G, against its units
    off_centre: Array  # ‖G Y‖ against gap_scale: the error of x and Y

    @classmethod
    def none(cls, x: Array, G: Blocks, h: Array) -> "Measures":
        zero = jnp.zeros(())
        return cls(Values(zero, G, h), x, x, x, zero, zero, each(cones.diagonal, G), zero, zero)

    @property
    def r_d(self) -> Array:
        """The gradient of the Lagrangian."""
        return self.gradient + self.constraint_gradient


def variable_sizes(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def measure(
    problem: FlatProblem, point: Point, values: Values, scales: Scales, tol: Array
) -> tuple[Report, Measures]:
    """Each residual is relative to its own terms, with a floor of its unit or 1, whichever is less.

    So small units tighten a test, and large ones never loosen it beyond the usual 1 + |terms|. The
    gradient must be small both as it is and weighed.
    """
    (x, Y, z, _), (fun, G, h) = point, values
    from_f, from_G, from_h = gradients = problem.gradient_terms(x, Y, z)
    r_d = from_f + (from_G + from_h)
    floor = _objective_floor(
        scales.f, jnp.abs(from_f) @ scales.x + magnitude(scales.curvature * scales.x)
    )
    weights = jnp.stack([jnp.ones_like(x), scales.weights])
    usual = jnp.maximum(jnp.max(weights * jnp.max(jnp.abs(jnp.stack(gradients)), 0), 1), floor)
    # The weighed gradient is a change in f, which cannot be asked to go below f's own rounding.
    usual = usual.at[1].max(jnp.finfo(float).eps * jnp.abs(fun) / tol)
    S, gap = point.slack(G), cones.inner(G, Y)

    def when_near() -> tuple[Array, Array, Array]:
        squares = (jnp.sum(SY**2) for SY in each(cones.matmul, S, Y))
        signed = problem.adjoint(x, each(lambda Y: Y * _signs(Y), Y))
        r_d_terms = constraint_terms(problem, point) if problem.is_linear else jnp.zeros_like(x)
        return jnp.abs(signed), r_d_terms, jnp.sqrt(cones.largest(squares))

    # Further off, none of those would decide anything.
    near = problem.is_linear | (magnitude(r_d) <= LOOSEST**2 * tol * usual[0])
    near &= cones.inner(S, Y) <= LOOSEST**3 * tol * (1 + jnp.abs(fun))
    far = jnp.zeros_like(x), jnp.zeros_like(x), jnp.array(jnp.inf, float)
    uncancelled, r_d_terms, off_centre = lax.cond(near, when_near, lambda: far)
    cancelling = _CANCELLING * jnp.maximum(LOOSEST * uncancelled, scales.curvature)
    r_d_scale = jnp.min(_loosened(usual, jnp.max(weights * cancelling, 1))[:, None] / weights, 0)
    # An entry that is all rounding need not fall further, unless it could matter to f.
    harmless = jnp.maximum(floor, jnp.abs(fun)) / scales.x
    r_d_scale = jnp.maximum(r_d_scale, jnp.minimum(_DUAL_ROUNDING * r_d_terms / tol, harmless))
    stationarity = magnitude(r_d / r_d_scale)

    # The terms of an entry show in its derivative along x with random weights, which do not cancel.
    noise = cones.noise(x.size)
    slopes = jax.jvp(problem.G, (x,), (x * (jnp.sign(noise) + noise) / 1.5,))[1]
    G_terms = each(lambda G, slope: jnp.abs(G) + jnp.abs(slope), G, slopes)
    violation = cones.largest(each(partial(_violation, tol), G, G_terms, point.shift, scales.G))
    h_scale = _loosened(jnp.minimum(1, scales.h), _CANCELLING * scales.h_terms)
    h_rounding = _ROUNDING * jnp.minimum(scales.h_terms, _MOST_TERMS * scales.h)
    h_scale = jnp.maximum(h_scale, h_rounding / tol)
    feasibility = jnp.maximum(violation, magnitude(h / h_scale))

    terms = jnp.abs(from_f) @ jnp.abs(x) + cones.inner(each(jnp.abs, G), each(jnp.abs, Y))
    # |f| counts only as far as the terms bear it out, or a constant in f would loosen the test.
    gap_scale = jnp.maximum(floor, jnp.minimum(jnp.abs(fun), terms))
    gap_scale = jnp.maximum(
        gap_scale, jnp.minimum(_CANCELLING * terms, LOOSEST * (floor + jnp.abs(fun)))
    )
    complementarity = jnp.maximum(cones.inner(S, Y), jnp.abs(gap)) / gap_scale

    kkt = magnitude(stationarity, feasibility, complementarity)
    return Report(fun, stationarity, feasibility, complementarity, kkt), Measures(
        values=values,
        gradient=from_f,
        constraint_gradient=from_G + from_h,
        r_d_scale=r_d_scale,
        gap_scale=gap_scale,
        terms=terms,
        row_terms=each(cones.diagonal, G_terms),
        violation=violation,
        off_centre=off_centre / gap_scale,
    )


def constraint_terms(problem: FlatProblem, point: Point) -> Array:
    """The size of the terms in Jhᵀ z − JG* Y. Random weights keep them from cancelling."""
    Y, z = jax.tree.map(lambda a: a * cones.noise_like(a), (point.Y, point.z))
    _, from_G, from_h = problem.gradient_terms(point.x, each(cones.symmetrise, Y), z)
    return jnp.abs(from_G) + jnp.abs(from_h)


def _violation(tol: Array, G: Array, terms: Array, shift: Array, unit: Array) -> Array:
    """A bound on how far each block may be from the cone, given the rounding in its terms."""
    unit = jnp.minimum(1, cones.by_rows(unit))
    roots = jnp.sqrt(cones.diagonal(terms) + tol * unit)
    # By Gershgorin's theorem, after scaling the rows, this diagonal dominates the error.
    error = jnp.finfo(float).eps * roots * jnp.sum(terms / roots[:, None], axis=2)
    surely = cones.add_diagonal(G, tol / 2 * unit - error)
    inside = jnp.isfinite(cones.cholesky(surely)[:, -1, -1])
    shift = jnp.max(jnp.maximum(cones.by_rows(shift), 0) / unit, axis=1)
    return jnp.where(inside, jnp.minimum(shift, tol / 2), shift + jnp.max(error / unit, axis=1))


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
