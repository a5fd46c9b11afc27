"""The start, the step and the verdict of a nonlinear problem, put together."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive import warm
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Memory, Outcome, Phase, Progress, Units
from mtnsdp_jax.methods.adaptive.nonlinear.phases import restart_point
from mtnsdp_jax.methods.adaptive.nonlinear.start import BOUND_MARGIN, begin
from mtnsdp_jax.methods.adaptive.nonlinear.step import newton_step
from mtnsdp_jax.methods.adaptive.nonlinear.verdict import has_found_way_in, judge
from mtnsdp_jax.methods.adaptive.residuals import Measures, Scales, measure, variable_sizes
from mtnsdp_jax.methods.base import Guess, Iterate, Move, Report, choose
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.system import Point
from mtnsdp_jax.status import Cause, Status


class LineSearch(NamedTuple):
    """The default method on a nonlinear problem, with the options of `Adaptive`."""

    correctors: int
    restarts: int

    def start(self, problem: FlatProblem, guess: Guess, tol: Array) -> Iterate:
        x = problem.box.push_inside(guess.x, BOUND_MARGIN if guess.Y is None else warm.BOUND_MARGIN)
        first, outcome = guess._replace(x=x), Outcome.none(problem.n, problem.p)
        point, values, phase, t = begin(problem, first, jnp.int32(0), jnp.array(True), tol)
        report, measures = measure(problem, point, values, _scales(x, phase.units, outcome), tol)
        memory = Memory(x, t, phase, outcome, measures, Progress.none())
        return Iterate.first(point, phase.mu, tol, report, memory)

    def before_start(self, problem: FlatProblem, x: Array, tol: Array) -> Iterate | None:
        x, G, h = problem.box.push_inside(x, BOUND_MARGIN), problem.zeros(), jnp.zeros(problem.p)
        phase, unknown = Phase.none(G, h), jnp.array(jnp.inf, float)
        outcome, progress = (
            Outcome.none(x.size, h.size),
            Progress.none()._replace(over=jnp.array(True)),
        )
        memory = Memory(x, jnp.zeros(()), phase, outcome, Measures.none(x, G, h), progress)
        report = Report(problem.f(x), unknown, unknown, unknown, unknown)
        return Iterate.first(Point(x, G, h, phase.margin), 0.0, tol, report, memory)

    def step(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        iterate, values = lax.cond(
            iterate.memory.progress.over,
            lambda: _next_phase(problem, iterate),
            lambda: newton_step(problem, iterate, self.correctors),
        )
        iterate = _measured(problem, iterate, values)
        outcome: Outcome = iterate.memory.outcome
        derivatives = iterate.memory.measures.r_d, outcome.curvature, outcome.h_rounding
        # Later on, a restart may get past it.
        undefined = ~cones.all_finite(derivatives) & jnp.all(iterate.point.x == iterate.memory.x0)
        iterate = iterate.ended(undefined, Status.NONFINITE, Cause.DERIVATIVE)
        return judge(problem, iterate, self.restarts)

    def refresh(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        return _measured(problem, iterate, problem.values(iterate.point.x))

    def resume(self, problem: FlatProblem, iterate: Iterate, length: Array) -> Iterate:
        """Account for one of the paper's steps, which removes its length's share of the shift."""
        memory: Memory = iterate.memory
        margin = cones.each(lambda margin: (1 - length) * margin, memory.phase.margin)
        phase = memory.phase._replace(margin=margin)
        memory = memory._replace(t=(1 - length) * memory.t, phase=phase)
        return self.refresh(problem, iterate._replace(memory=memory))


def _next_phase(problem: FlatProblem, iterate: Iterate) -> tuple[Iterate, Values]:
    """Turn to f after a feasibility phase that has succeeded. Otherwise, restart."""
    memory: Memory = iterate.memory
    old, x, back = memory.phase, iterate.point.x, memory.progress.back
    inside = has_found_way_in(iterate)
    fresh = jnp.where(old.warm, memory.x0, restart_point(problem, iterate))
    x = jnp.where(inside, x, jnp.where(back > 0, memory.x0 + back * (x - memory.x0), fresh))
    point, values, phase, t = begin(
        problem, Guess(x, None, None), old.restarts + ~inside, ~inside, iterate.tol
    )
    rows = choose(inside, old.units.rows, phase.units.rows)
    memory = memory._replace(
        t=t,
        phase=phase._replace(units=phase.units._replace(rows=rows)),
        outcome=Outcome.none(problem.n, problem.p),
        progress=Progress.none()._replace(least_violation=memory.progress.least_violation),
    )
    zero, anchor = jnp.zeros(()), jnp.full_like(x, jnp.inf)
    move = Move(zero, zero, zero, x)
    return iterate._replace(
        point=point, mu=phase.mu, move=move, anchor=anchor, memory=memory
    ), values


def _measured(problem: FlatProblem, iterate: Iterate, values: Values) -> Iterate:
    memory: Memory = iterate.memory
    scales = _scales(iterate.point.x, memory.phase.units, memory.outcome)
    report, measures = measure(problem, iterate.point, values, scales, iterate.tol)
    return iterate._replace(report=report, memory=memory._replace(measures=measures))


def _scales(x: Array, units: Units, outcome: Outcome) -> Scales:
    """Inflating x can make a gradient small, so it is also weighed by the variables' sizes."""
    sizes = variable_sizes(x)
    return Scales(units.f, units.G, units.h, sizes, sizes, outcome.curvature, outcome.h_rounding)
