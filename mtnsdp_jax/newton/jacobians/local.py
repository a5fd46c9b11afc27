"""Stacks in which each block depends on a few variables of its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.jacobians.dense import frame
from mtnsdp_jax.newton.passes import Chunking, Colouring, Samples
from mtnsdp_jax.newton.terms import Operator, Patches, Scattered
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.stacks.arrays import pick


class LocalJacobian(NamedTuple):
    array: Array  # (blocks, variables of a block, m, m)
    variables: Array

    def push(self, dx: Array) -> Array:
        return jnp.sum(self.array * pick(dx, self.variables)[..., None, None], axis=1)

    def pull(self, Y: Array) -> Scattered:
        return Scattered(jnp.sum(self.array * Y[:, None], axis=(2, 3)), self.variables)

    def operator(self, scaling: Scaling, n: int) -> Operator:
        framed = frame(self.array, scaling)

        def apply(dx: Array) -> Array:
            local = pick(dx, self.variables)
            return framed.unpack(jnp.sum(framed.right * local[:, None], axis=2))

        def adjoint(C: Array) -> Scattered:
            local = jnp.sum(framed.right * framed.pack(C)[..., None], axis=1)
            return Scattered(local, self.variables)

        roots = framed.right if framed.left is framed.right else None
        schur = Patches(cones.matmul(framed.left.mT, framed.right), self.variables, roots)
        return Operator(apply, adjoint, schur)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalPlan:
    variables: Any  # (blocks, variables of a block), padded with n
    colouring: Colouring  # no block has two variables of one colour
    chunking: Chunking

    def shape(self, order: int, n: int) -> tuple[int, ...]:
        return *self.variables.shape, order, order

    def sample(self, stack: Array) -> Array:
        return stack

    def passes(self, samples: Samples, x: Array) -> list[Array]:
        return self.colouring.passes(samples, x, self.chunking)

    def read(self, passes: Array) -> Array:
        return self.colouring.read(passes, jnp.arange(len(self.variables)), self.variables)

    def holding(self, values: Array) -> LocalJacobian:
        return LocalJacobian(values, self.variables)
