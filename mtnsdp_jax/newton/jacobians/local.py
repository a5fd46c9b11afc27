"""Stacks in which each block depends on a few variables of its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.jacobians.dense import frame
from mtnsdp_jax.newton.passes import Chunking, Colouring, Function
from mtnsdp_jax.newton.terms import Operator, Patches, spread, take


class LocalJacobian(NamedTuple):
    array: Array  # (blocks, variables of a block, m, m)
    variables: Array

    def adjoint(self, Y: Array, n: int) -> Array:
        """JG* Y."""
        return spread(jnp.sum(self.array * Y[:, None], axis=(2, 3)), self.variables, n)

    def operator(self, scaling: Scaling, n: int) -> Operator:
        framed = frame(self.array, scaling)

        def apply(dx: Array) -> Array:
            local = take(dx, self.variables)
            return framed.unpack(jnp.sum(framed.right * local[:, None], axis=2))

        def adjoint(C: Array) -> Array:
            local = jnp.sum(framed.right * framed.pack(C)[..., None], axis=1)
            return spread(local, self.variables, n)

        roots = framed.right if framed.left is framed.right else None
        schur = Patches(framed.left.mT @ framed.right, self.variables, roots)
        return Operator(apply, adjoint, schur)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalPlan:
    variables: Any  # (blocks, variables of a block), padded with n
    colouring: Colouring  # no block has two variables of one colour
    chunking: Chunking

    def differentiate(self, stack: Function, x: Array) -> LocalJacobian:
        passes = self.colouring.passes(stack, x, self.chunking)
        colours = self.colouring.colours.at[self.variables].get(mode="clip")
        array = passes[colours, jnp.arange(len(colours))[:, None]]
        real = (self.variables < x.size)[..., None, None]
        return LocalJacobian(jnp.where(real, array, 0), self.variables)
