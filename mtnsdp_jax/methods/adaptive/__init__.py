"""The default method: the paper's two Newton solves on one factorisation, with safeguards."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.checks import read_count
from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods import steps
from mtnsdp_jax.methods.adaptive import start, stopping
from mtnsdp_jax.methods.adaptive.corrector import correct
from mtnsdp_jax.methods.adaptive.linearise import linearise
from mtnsdp_jax.methods.adaptive.memory import Memory, Outcome, Progress
from mtnsdp_jax.methods.adaptive.predictor import predict, watch_climb
from mtnsdp_jax.methods.adaptive.search import search
from mtnsdp_jax.methods.adaptive.stabilise import exact_factors
from mtnsdp_jax.methods.base import Guess, Iterate, Move, choose
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.system import Factorisation, NewtonSystem
from mtnsdp_jax.status import Cause, Status

# For the two steps taken on their own, which backtrack as the paper's do.
_LONGEST_TANGENT, _BACKTRACK = 0.9, 0.5


@dataclass(frozen=True)
class Adaptive:
    """The fast, safeguarded default.

    Attributes:
        correctors: The second-order corrections tried on each centering step: Mehrotra's first,
            then repeats of it.
        restarts: How often a run that stalls, or is locally infeasible, may begin again from a
            rescaled and perturbed x0.
    """

    correctors: int = 2
    restarts: int = 10

    default_tol: ClassVar[float] = 1e-8
    default_max_steps: ClassVar[int] = 1500  # restarts share it

    def __post_init__(self) -> None:
        read_count(self.correctors, "Adaptive's correctors", 0)
        read_count(self.restarts, "Adaptive's restarts", 0)

    def start(self, problem: FlatProblem, guess: Guess, tol: Array) -> Iterate:
        guess = start.first_guess(problem, guess)
        point, attempt, t = start.begin(problem, guess, jnp.int32(0), jnp.int32(0), tol)
        memory = Memory(guess.x, t, attempt, Outcome.none(problem.p), None, Progress.none())  # type: ignore[arg-type]
        report, measures = stopping.measure(problem, point, problem.values(point.x), memory, tol)
        return Iterate.first(point, attempt.mu, tol, report, memory._replace(measures=measures))

    def step(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        iterate, values = lax.cond(
            iterate.memory.progress.restart,
            lambda: _restart(problem, iterate),
            lambda: _newton_step(problem, iterate, self.correctors),
        )
        return stopping.judge(problem, _measured(problem, iterate, values), self.restarts)

    def refresh(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        return _measured(problem, iterate, problem.values(iterate.point.x))

    def exact_factors(self, problem: FlatProblem, system: NewtonSystem) -> Factorisation:
        return exact_factors(problem, system)

    def tangential_step(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        moved = steps.tangential_step(problem, iterate, jnp.array(_LONGEST_TANGENT), _BACKTRACK)
        return _resumed(problem, moved, moved.move.tangential_length)

    def centering_step(self, problem: FlatProblem, iterate: Iterate) -> Iterate:
        moved = steps.centering_step(problem, iterate, _BACKTRACK)
        return _resumed(problem, moved, moved.move.centering_length)


def _newton_step(problem: FlatProblem, iterate: Iterate, correctors: int) -> tuple[Iterate, Values]:
    local = linearise(problem, iterate)
    target = predict(problem, iterate, local)
    direction = correct(problem, iterate, local, target, correctors)
    step = search(problem, iterate, local, target, direction)

    memory: Memory = iterate.memory
    old, system, stabilised, x = memory.outcome, local.system, local.stabilised, local.point.x
    climb, ceiling = watch_climb(problem, memory, step.values.f, step.growth)
    outcome = Outcome(
        length=step.length,
        regularisation=stabilised.regularisation,
        last_regularisation=stabilised.remembered,
        decrement=-direction.slope,
        gain=step.gain,
        gain_at_mu=(old.gain_at_mu + old.gain * (old.dt == 0)) * (target.mu == iterate.mu),
        climb=climb,
        ceiling=ceiling,
        dt=target.dt,
        # A step without the whole of H says nothing of the curvature.
        saddle=jnp.where(
            stabilised.settle, old.saddle, (stabilised.bend < 0) | (stabilised.share < 1)
        ),
        curvature=stabilised.curvature,
        gradient_rounding=stabilised.rounding,
        h_rounding=jnp.abs(system.Jh) @ jnp.abs(x),
    )
    lengths = jnp.nan_to_num(jnp.stack([jnp.minimum(target.primal, target.dual), step.length]))
    iterate = iterate._replace(
        point=step.point,
        mu=jnp.where(jnp.isnan(step.length), iterate.mu, target.mu),
        move=Move(*lengths, stabilised.regularisation, x + target.primal * target.tangent.x),  # type: ignore
        newton_solves=iterate.newton_solves + 1,
        memory=memory._replace(t=step.t, outcome=outcome),
    )
    undefined = ~cones.all_finite((local.r_d, outcome.gradient_rounding, outcome.h_rounding))
    undefined &= iterate.newton_solves == 1  # later on, a restart may get past it
    return iterate.ended(undefined, Status.NONFINITE, Cause.DERIVATIVE), step.values


def _restart(problem: FlatProblem, iterate: Iterate) -> tuple[Iterate, Values]:
    memory: Memory = iterate.memory
    number, zero = memory.attempt.number + 1, jnp.zeros(())
    sinking = stopping.is_sinking(problem, iterate)
    guess = choose(
        sinking, Guess(memory.x0, None, None), start.later_guess(problem, memory.x0, number)
    )
    sunk = memory.attempt.sunk + sinking
    point, attempt, t = start.begin(problem, guess, number, sunk, iterate.tol)
    progress = Progress.none()._replace(farkas=memory.progress.farkas)
    # No Newton system has been formed here, so the point may be a saddle.
    outcome = Outcome.none(problem.p)._replace(saddle=jnp.array(True))
    memory = memory._replace(t=t, attempt=attempt, outcome=outcome, progress=progress)
    move = Move(zero, zero, zero, point.x)
    iterate = iterate._replace(point=point, mu=attempt.mu, move=move, memory=memory)
    return iterate, problem.values(point.x)


def _measured(problem: FlatProblem, iterate: Iterate, values: Values) -> Iterate:
    memory: Memory = iterate.memory
    report, measures = stopping.measure(problem, iterate.point, values, memory, iterate.tol)
    return iterate._replace(report=report, memory=memory._replace(measures=measures))


def _resumed(problem: FlatProblem, iterate: Iterate, length: Array) -> Iterate:
    """Account for one of the paper's steps, which removes its length's share of the shift."""
    memory: Memory = iterate.memory
    margin = cones.each(lambda margin: (1 - length) * margin, memory.attempt.margin)
    memory = memory._replace(
        t=(1 - length) * memory.t, attempt=memory.attempt._replace(margin=margin)
    )
    return _measured(problem, iterate._replace(memory=memory), problem.values(iterate.point.x))
