"""The damped barrier of a nonlinear problem, and the merit function that is built on it.

    φ(S) = −log det S + c Σᵢ log(Sᵢᵢ + rᵢ),    c > 1

By Hadamard's inequality φ grows without limit as S nears the boundary and as S grows, so a variable
of free scale cannot inflate. Far above the reference r, φ rewards only the roundness of S, which
keeps the slack large beside the terms that cancel in it, and so the steps long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.methods.adaptive.nonlinear.restoration import Restoration
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each

_DAMPING = 1.5  # c: the barrier is least where Sᵢᵢ is twice rᵢ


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


class Merit(NamedTuple):
    """weight·f + mu·φ(S) + z·h + h_price·‖h / h_units‖ + t_price·t, and the restoration's term."""

    weight: Array
    mu: Array
    barrier: Barrier
    z: Array
    h_units: Array
    h_price: Array
    t_price: Array
    restoration: Restoration

    def __call__(self, values: Values, S: Blocks, t: Array) -> Array:
        """NaN outside the cone or a function's domain."""
        f, _, h = values
        penalty = self.z @ h + self.h_price * jnp.linalg.norm(h / self.h_units) + self.t_price * t
        penalty += self.restoration.value(h)
        return self.weight * f + self.mu * self.barrier(S) + penalty
