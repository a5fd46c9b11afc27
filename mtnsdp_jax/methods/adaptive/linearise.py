"""The one Newton system of a step: assembled, stabilised and factorised."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import SHORT, Memory
from mtnsdp_jax.methods.adaptive.stabilise import Stabilised, stabilise
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each, magnitude
from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.system import Delta, NewtonSystem, Point

# The eigenvalues of G Y stay above mu / _CLIP. After a short step they also stay below
# mu · _CLIP_UP, or Y would run away from an x that is blocked.
_CLIP, _CLIP_UP = 1e6, 1e3
# A linear problem's systems are the worst conditioned. Its steps are refined when the gap is below
# _LATE, and yet the dual residual is above _ROUGH times the tolerance.
_ROUGH, _LATE = 1e-2, 1e-2


class Local(NamedTuple):
    """The barrier problem's Newton model at a point."""

    point: Point
    system: NewtonSystem
    stabilised: Stabilised
    passes: Array | None  # of each accurate solve, for a linear problem
    gradient: Array  # of f
    r_d: Array
    h: Array
    damping: Blocks
    damping_gradient: Array

    def solve(self, C: Blocks, r_d: Array, r_p: Array, D: Blocks) -> Delta:
        return self.system.solve(self.stabilised.factor, C, r_d, r_p, D)

    def solve_accurately(self, C: Blocks, r_d: Array, r_p: Array, D: Blocks) -> Delta:
        if self.passes is None:
            return self.solve(C, r_d, r_p, D)
        return self.system.solve_accurately(self.stabilised.factor, C, r_d, r_p, D, self.passes)


def linearise(problem: FlatProblem, iterate: Iterate) -> Local:
    memory: Memory = iterate.memory
    point, mu, (values, gradient, r_d, *_) = iterate.point, iterate.mu, memory.measures
    raw = problem.scalings(point, values.G)
    damping = each(lambda damping: (memory.t > 0) * damping, memory.attempt.damping)
    damping_gradient = jnp.zeros(problem.n)
    clip = not problem.is_linear
    high = jnp.where(clip & (memory.outcome.length <= SHORT), _CLIP_UP * mu, jnp.inf)
    scalings = tuple(s.safeguarded(clip * mu / _CLIP, high) for s in raw)
    if clip and problem.m:
        change = each(lambda new, old: new.Y - old.Y, scalings, raw)

        def adjust() -> tuple[Blocks, Array, Array]:
            # Y is corrected, never rebuilt: a trip into the frame and back would cost it digits.
            dY = each(Scaling.out_of_frame, raw, change)
            both = each(lambda dY, d: jnp.stack([dY, cones.add_identity(0 * dY, d)]), dY, damping)
            moved, pushed = lax.map(lambda Y: problem.adjoint(point.x, Y), both)
            return each(jnp.add, point.Y, dY), r_d - moved, pushed

        needed = magnitude(*change, *damping) > 0
        Y, r_d, damping_gradient = lax.cond(needed, adjust, lambda: (point.Y, r_d, 0 * r_d))
        point = point._replace(Y=Y)
    damped = each(lambda Y, damping: cones.add_identity(Y, -mu * damping), point.Y, damping)
    system = problem.newton_system(point._replace(Y=damped), scalings)
    stabilised = stabilise(problem, iterate, system)
    report, passes = iterate.report, None
    if problem.is_linear:
        rough = (report.stationarity > _ROUGH * iterate.tol) & (report.complementarity < _LATE)
        passes = 1 + rough * (1 + (stabilised.regularisation > 0))
    elif problem.G_is_curved:
        system = system._replace(H=system.H * stabilised.share)
    return Local(
        point, system, stabilised, passes, gradient, r_d, values.h, damping, damping_gradient
    )
