"""The damped barrier of a nonlinear problem.

    φ(S) = −log det S + c Σᵢ log(Sᵢᵢ + rᵢ),    c > 1

By Hadamard's inequality φ grows without limit as S nears the boundary and as S grows, so a variable
of free scale cannot inflate. Far above the reference r, φ rewards only the roundness of S, which
keeps the slack large beside the terms that cancel in it, and so the steps long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.methods.adaptive.nonlinear.memory import Phase
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.cones import Blocks, each

_DAMPING = 1.5  # c: the barrier is least where Sᵢᵢ is twice rᵢ
_ROW_SHARE = 0.1  # of a row's terms, to which its reference falls as they shrink
# A restart has scaled a Lyapunov matrix up on purpose, and the damping must not undo that. So the
# reference then has so many times the relaxation and the margin added.
_RESTART_ROOM = 100.0


class Barrier(NamedTuple):
    reference: Blocks  # r: one number for each row of each block

    def __call__(self, S: Blocks) -> Array:
        """NaN outside the cone."""
        growth = cones.total(map(jnp.log, self._rows(S)))
        return _DAMPING * growth - cones.total(each(cones.log_det, S))

    def damping(self, S: Blocks) -> Blocks:
        """The gradient of the second term, which is diagonal.

        That term is concave, and leaving out its curvature keeps the Newton matrix definite.
        """
        return each(lambda S, rows: _DAMPING * cones.identity(S) / rows[:, None], S, self._rows(S))

    def _rows(self, S: Blocks) -> Blocks:
        return each(lambda S, reference: cones.diagonal(S) + reference, S, self.reference)


def followed_reference(first: Array, terms: Array, shrinkage: Array) -> Array:
    """The reference of a stack whose rows now have these terms, if f has shrunk by that factor.

    A row's terms can shrink far below their size at the start, as with a tiny Lyapunov matrix, and
    a gain would then inflate to fill the row. So the reference follows them, as far as f has.
    """
    return jnp.clip(_ROW_SHARE * terms, shrinkage * first, first)


def room_for_shift(phase: Phase, left: Blocks) -> Blocks:
    """What the reference grows by while that much of the relaxation is left."""
    scaled_up = (phase.restarts > 0) & (cones.largest(phase.margin) > 0)
    extra = jnp.where(scaled_up, _RESTART_ROOM, 0)
    return each(lambda left, margin: left + extra * (left + margin), left, phase.margin)
