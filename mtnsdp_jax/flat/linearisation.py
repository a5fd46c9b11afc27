"""The first derivatives at a point. A step takes them once, and all its products come from them."""

from typing import NamedTuple

from jax import Array

from mtnsdp_jax.newton.jacobians.dense import DenseJacobian
from mtnsdp_jax.newton.jacobians.equalities import EqualityJacobian
from mtnsdp_jax.newton.jacobians.local import LocalJacobian
from mtnsdp_jax.newton.jacobians.sparse import SparseJacobian
from mtnsdp_jax.newton.jacobians.unformed import UnformedJacobian
from mtnsdp_jax.newton.terms import summed
from mtnsdp_jax.stacks.cones import Blocks, each

Jacobian = DenseJacobian | LocalJacobian | SparseJacobian | UnformedJacobian


class Slopes(NamedTuple):
    """The bare values of some first derivatives, in the forms that the plan prescribes."""

    gradient: Array  # of f
    G: dict[int, Array]  # by stack
    h: tuple[Array, ...] | None  # by group


class Linearisation(NamedTuple):
    slopes: Slopes  # those that vary with x, which is all that a method must keep
    JG: tuple[Jacobian, ...]
    Jh: EqualityJacobian

    @property
    def gradient(self) -> Array:
        return self.slopes.gradient

    def push(self, dx: Array) -> Blocks:
        """JG dx."""
        return tuple(JG.push(dx) for JG in self.JG)

    def pull(self, Y: Blocks) -> Array:
        """JG* Y."""
        return summed(each(lambda JG, Y: JG.pull(Y), self.JG, Y), self.Jh.n)
