"""The search along the arc x + a·dx + a²·d, which bends with the constraints and with the cone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.arc import turned, turning
from mtnsdp_jax.methods.adaptive.newton_steps import NewtonModel, is_dual_inside
from mtnsdp_jax.methods.adaptive.nonlinear.directions import Descent
from mtnsdp_jax.methods.adaptive.nonlinear.memory import Phase
from mtnsdp_jax.methods.adaptive.nonlinear.merit import Merit
from mtnsdp_jax.methods.base import choose, if_needed, seldom
from mtnsdp_jax.methods.steps import backtrack
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton.system import Delta, Point
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.cones import Blocks, each, matmul

_ARMIJO = 0.1  # large, to refuse steps that spend their gain on nearing the boundary
_TRIES = 3  # at each length, on curved blocks: after the first, the arc is refitted to the trial
_HALVINGS = 40  # of the length, after which it would move nothing
_DUAL_CUT, _SHORTEST_DUAL = 0.8, 1e-3  # of Y's step, whose reach is a close estimate


class Trial(NamedTuple):
    length: Array  # zero if no trial was accepted
    gain: Array
    x: Array
    values: Values
    accepted: Array


class Bend(NamedTuple):
    """The second-order terms of G, in the frame, and of h. The arc's d cancels them."""

    G: Blocks
    h: Array


class _Pair(NamedTuple):
    """A trial without curved blocks, and Y's step beside it."""

    halvings: Array
    cuts: Array
    trial: Trial
    dY: Blocks
    done: Array


class _Fit(NamedTuple):
    """A trial on curved blocks."""

    trial: Trial
    arc: Delta  # its d
    slack: Blocks  # in the frame
    bend: Bend  # as the trial showed it


class ArcSearch(NamedTuple):
    """Backtracking from a point, until the merit function falls as Armijo's rule asks."""

    problem: FlatProblem
    model: NewtonModel
    point: Point
    values: Values
    phase: Phase
    t: Array
    merit: Merit
    descent: Descent
    fraction: Array  # to the boundary

    def run(self, noise: Array, trusted: Array) -> tuple[Trial, Blocks, Array]:
        """The step in x, then the changes of Y, in the frame, and of z.

        `noise` is the rounding error of the merit function. The slack turns only if the Newton
        model is not `trusted`: a good step must shrink it, as mu falls.
        """
        problem, system, direction = self.problem, self.model.system, self.descent.direction
        delta, longest = direction.delta, jnp.minimum(1, self.fraction * direction.primal)
        here = self.merit(self.descent.penalties, self.values, self._slack, self.t)
        if not problem.has_curved_blocks:
            return self._backtrack(here, noise, longest)

        blocked = ~trusted & (direction.length < 1)
        T = seldom(blocked, lambda: each(turning, system.scalings, delta.G), problem.zeros())
        found, arc, slack, _ = self._backtrack_turning(
            here, noise, T, jnp.where(blocked, 1, longest)
        )
        a = found.length

        def bent(dY: Array, arc: Array, Y: Array, T: Array) -> Array:
            return dY + a * arc + 2 * cones.symmetrise(matmul(Y, T))

        dY = each(bent, delta.Y, arc.Y, system.Y, T)
        dY = self._dual_step(dY, jnp.where(blocked | (a < longest), a, 1), system.dual_reach(dY))

        def against_the_slack() -> Blocks:
            return each(lambda Y, dY, T, S: turned(Y + dY, a * T, S) - Y, system.Y, dY, T, slack)

        return found, if_needed(blocked, against_the_slack, dY, T), a * (delta.z + a * arc.z)

    @property
    def _slack(self) -> Blocks:
        return self.point.slack(self.values.G)

    def _in_frame(self, G: Blocks) -> Blocks:
        """Of the curved stacks: an affine one misses nothing."""
        parts = zip(self.problem.G_degrees, self.model.system.scalings, G, strict=True)
        return tuple(s.into_frame(G) if degree > 1 else jnp.zeros_like(G) for degree, s, G in parts)

    def _bend(self) -> Bend:
        second = self.problem.curvature(self.point.x, self.descent.direction.delta.x)
        G, h = jax.tree.map(lambda part: part / 2, second)
        return Bend(self._in_frame(G), h)

    def _arc(self, bend: Bend) -> Delta:
        return self.model.solve(self.problem.zeros(), jnp.zeros(self.problem.n), bend.h, bend.G)

    def _try(self, here: Array, noise: Array, arc: Delta, a: Array) -> tuple[Trial, Blocks]:
        """The trial at the length a, and its slack."""
        descent = self.descent
        x, t = self.point.x + a * descent.direction.delta.x + a * a * arc.x, self.t + a * descent.dt
        values = self.problem.values(x)
        S = each(cones.add_diagonal, values.G, self.phase.shift(t))
        gain = here - self.merit(descent.penalties, values, S, t)
        accepted = gain + noise >= _ARMIJO * a * jnp.maximum(-descent.slope, 0)
        return Trial(a, gain, x, values, accepted), S

    def _staying(self) -> Trial:
        return Trial(jnp.zeros(()), jnp.zeros(()), self.point.x, self.values, jnp.array(False))

    def _limit(self, longest: Array, trials: int) -> Array:
        return jnp.where(cones.all_finite((self.descent.direction.delta.x, longest)), trials, 0)

    def _backtrack(self, here: Array, noise: Array, longest: Array) -> tuple[Trial, Blocks, Array]:
        """Halve x's step until it is accepted, and then cut Y's while it leaves the cone.

        One loop does both, since a GPU waits for the host at each loop of unknown length.
        """
        system, direction = self.model.system, self.descent.direction
        bends = self.problem.constraint_degree > 1
        arc = self._arc(self._bend()) if bends else self.model.blank().delta

        def attempt(last: _Pair) -> _Pair:
            halvings = last.halvings + ~last.trial.accepted
            cuts = last.cuts + last.trial.accepted
            kept = 0.5**halvings
            trial, _ = self._try(here, noise, arc, kept * longest)
            dY, reach = direction.delta.Y, direction.dual
            if bends:
                dY = each(lambda dY, arc: dY + trial.length * arc, dY, arc.Y)
                reach = system.dual_reach(dY)
            # Where the search has cut x's step, the model that gave Y's is as poor.
            length = jnp.minimum(kept, self.fraction * reach) * _DUAL_CUT**cuts
            done = trial.accepted & is_dual_inside(system.Y, dY, length, self.fraction)
            return _Pair(halvings, cuts, trial, each(lambda dY: length * dY, dY), done)

        limit, zero = self._limit(longest, _HALVINGS), self.model.blank().delta.Y
        stay = _Pair(jnp.int32(-1), jnp.int32(0), self._staying(), zero, jnp.array(False))
        found = lax.while_loop(
            lambda last: ~last.done & (last.halvings + last.cuts + 1 < limit), attempt, stay
        )
        trial, dY = choose(found.done, (found.trial, found.dY), (stay.trial, zero))
        return trial, dY, trial.length * (direction.delta.z + trial.length * arc.z)

    def _backtrack_turning(self, here: Array, noise: Array, T: Blocks, longest: Array) -> _Fit:
        """The slack aims at (I + aT)(I + aT)ᵀ, and a trial must not fall far below that."""
        system, delta = self.model.system, self.descent.direction.delta
        turn, predicted = each(lambda T: matmul(T, T.mT), T), self._bend()
        predicted = predicted._replace(G=each(jnp.subtract, predicted.G, turn))

        def attempt(carry: tuple[Array, _Fit]) -> tuple[Array, _Fit]:
            count, last = carry
            a, bend = (
                longest / 2.0 ** (count // _TRIES),
                choose(count % _TRIES > 0, last.bend, predicted),
            )
            arc = self._arc(bend)
            trial, S = self._try(here, noise, arc, a)
            meant = each(lambda dG, d, turn: a * dG + a * a * (d + turn), delta.G, arc.G, turn)
            found = self._in_frame(each(jnp.subtract, S, self._slack))
            parts = zip(self.problem.G_degrees, found, meant, strict=True)
            change = tuple(found if degree > 1 else meant for degree, found, meant in parts)
            slack = each(lambda change: cones.add_identity(change, 1.0), change)

            def spare(slack: Array, T: Array, turn: Array) -> Array:
                aim = cones.add_identity(a * (T + T.mT) + a * a * turn, 1.0)
                return slack - (1 - self.fraction) / 2 * aim

            accepted = trial.accepted & cones.is_interior(each(spare, slack, T, turn))
            shown = Bend(
                each(lambda G, change, meant: G + (change - meant) / a**2, bend.G, change, meant),
                (trial.values.h - self.values.h - system.Jh @ (trial.x - self.point.x)) / a**2,
            )
            return count + 1, _Fit(trial._replace(accepted=accepted), arc, slack, shown)

        limit = self._limit(longest, _HALVINGS * _TRIES)
        stay = _Fit(self._staying(), self.model.blank().delta, each(cones.identity, T), predicted)
        _, fit = lax.while_loop(
            lambda carry: ~carry[1].trial.accepted & (carry[0] < limit),
            attempt,
            (jnp.int32(0), stay),
        )
        return choose(fit.trial.accepted, fit, stay)

    def _dual_step(self, dY: Blocks, longest: Array, reach: Array) -> Blocks:
        """Y takes its own length, as far as the cone allows."""
        Y, length = self.model.system.Y, jnp.minimum(longest, self.fraction * reach)
        if any(cones.is_estimated(*shape) for shape in self.problem.shapes):
            inside = lambda length: is_dual_inside(Y, dY, length, self.fraction)
            length = backtrack(inside, length, _DUAL_CUT, _SHORTEST_DUAL * length)
        return each(lambda dY: length * dY, dY)
