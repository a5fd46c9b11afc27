"""The default method: the paper's two Newton solves on one factorisation, globalised."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.checks import read_count
from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods import steps
from mtnsdp_jax.methods.adaptive.linear import LINEAR
from mtnsdp_jax.methods.adaptive.memory import Measures, Memory, Outcome, Phase, Progress
from mtnsdp_jax.methods.adaptive.nonlinear import NONLINEAR
from mtnsdp_jax.methods.adaptive.regime import Regime
from mtnsdp_jax.methods.adaptive.residuals import measure
from mtnsdp_jax.methods.adaptive.start import BOUND_MARGIN, begin
from mtnsdp_jax.methods.adaptive.verdict import has_found_way_in, judge
from mtnsdp_jax.methods.base import Guess, Iterate, Move, Report, choose
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.solvers.base import at_minimum
from mtnsdp_jax.newton.system import Factorisation, NewtonSystem, Point
from mtnsdp_jax.status import Cause, Status


@dataclass(frozen=True)
class Adaptive:
    """The fast, safeguarded default.

    Attributes:
        correctors: The second-order corrections tried on each centering step: Mehrotra's first,
            then repeats of it.
        restarts: How often a run that stalls before it is feasible may begin again.
    """

    correctors: int = 2
    restarts: int = 10

    default_tol: ClassVar[float] = 1e-8
    default_max_steps: ClassVar[int] = 1500  # restarts share it

    def __post_init__(self) -> None:
        read_count(self.correctors, "Adaptive's correctors", 0)
        read_count(self.restarts, "Adaptive's restarts", 0)

    def start(self, problem: FlatProblem, guess: Guess, tol: Array) -> Iterate:
        x = problem.box.push_inside(guess.x, BOUND_MARGIN / (1 if guess.Y is None else 10))
        regime, outcome = _regime(problem), Outcome.none(problem.n, problem.p)
        first = guess._replace(x=x), jnp.int32(0), jnp.array(True)
        point, values, phase, t = begin(problem, regime, *first, tol)
        sizes = regime.sizes(x)
        report, measures = measure(problem, point, values, phase.units, outcome, sizes, tol)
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
            lambda: _newton_step(problem, iterate, self.correctors),
        )
        iterate = _measured(problem, iterate, values)
        outcome: Outcome = iterate.memory.outcome
        derivatives = iterate.memory.measures.r_d, outcome.curvature, outcome.h_rounding
        # Later on, a restart may get past it.
        undefined = ~cones.all_finite(derivatives) & jnp.all(iterate.point.x == iterate.memory.x0)
        iterate = iterate.ended(undefined, Status.NONFINITE, Cause.DERIVATIVE)
        return judge(problem, iterate, _regime(problem), self.restarts)

    def refresh(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        return _measured(problem, iterate, problem.values(iterate.point.x))

    def exact_factors(self, problem: FlatProblem, system: NewtonSystem) -> Factorisation:
        return at_minimum(problem.plan.solver, system)

    def tangential_step(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        moved = steps.tangential_step(problem, iterate, jnp.array(0.9), 0.5)  # mu falls tenfold
        return _resumed(problem, moved, moved.move.tangential_length)

    def centering_step(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        moved = steps.centering_step(problem, iterate, 0.5)
        return _resumed(problem, moved, moved.move.centering_length)


def _regime(problem: FlatProblem) -> Regime:
    return LINEAR if problem.is_linear else NONLINEAR


def _newton_step(problem: FlatProblem, iterate: Iterate, correctors: int) -> tuple[Iterate, Values]:
    iterate, values = _regime(problem).step(problem, iterate, correctors)
    return iterate._replace(newton_solves=iterate.newton_solves + 1), values


def _next_phase(problem: FlatProblem, iterate: Iterate) -> tuple[Iterate, Values]:
    """Turn to f after a feasibility phase that has succeeded. Otherwise, restart."""
    memory: Memory = iterate.memory
    regime, old, x, back = _regime(problem), memory.phase, iterate.point.x, memory.progress.back
    inside = has_found_way_in(iterate)
    fresh = jnp.where(old.warm, memory.x0, regime.restart_point(problem, iterate))
    x = jnp.where(inside, x, jnp.where(back > 0, memory.x0 + back * (x - memory.x0), fresh))
    point, values, phase, t = begin(
        problem, regime, Guess(x, None, None), old.restarts + ~inside, ~inside, iterate.tol
    )
    rows = choose(inside, old.units.rows, phase.units.rows)
    memory = memory._replace(
        t=t,
        phase=phase._replace(units=phase.units._replace(rows=rows)),
        outcome=Outcome.none(problem.n, problem.p),
        progress=Progress.none()._replace(farkas=memory.progress.farkas),
    )
    zero, anchor = jnp.zeros(()), jnp.full_like(x, jnp.inf)
    move = Move(zero, zero, zero, x)
    return iterate._replace(
        point=point, mu=phase.mu, move=move, anchor=anchor, memory=memory
    ), values


def _measured(problem: FlatProblem, iterate: Iterate, values: Values) -> Iterate:
    memory: Memory = iterate.memory
    point, sizes = iterate.point, _regime(problem).sizes(iterate.point.x)
    report, measures = measure(
        problem, point, values, memory.phase.units, memory.outcome, sizes, iterate.tol
    )
    return iterate._replace(report=report, memory=memory._replace(measures=measures))


def _resumed(problem: FlatProblem, iterate: Iterate, length: Array) -> Iterate:
    """Account for one of the paper's steps, which removes its length's share of the shift."""
    memory: Memory = iterate.memory
    margin = cones.each(lambda margin: (1 - length) * margin, memory.phase.margin)
    memory = memory._replace(t=(1 - length) * memory.t, phase=memory.phase._replace(margin=margin))
    return _measured(problem, iterate._replace(memory=memory), problem.values(iterate.point.x))
