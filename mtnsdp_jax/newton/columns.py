"""Stacks whose derivatives are never stored: column j of B is vjp(E(jvp(e_j)))."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.newton.directions import Scaling
from mtnsdp_jax.newton.passes import Chunking, Function
from mtnsdp_jax.newton.terms import Operator


@dataclass(frozen=True)
class ColumnJacobian:
    stack: Function
    x: Array
    chunking: Chunking

    def operator(self, scaling: Scaling, n: int) -> Operator:
        push = jax.linearize(self.stack, self.x)[1]
        pull = jax.linear_transpose(push, self.x)
        E = scaling.unframed_E()

        def column(j: Array) -> Array:
            return pull(E(push(1.0 * (jnp.arange(n) == j))))[0]

        return Operator(
            lambda dx: scaling.into_frame(push(dx)),
            lambda C: pull(scaling.out_of_frame(C))[0],
            self.chunking.map(jax.vmap(column), n).T,
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class ColumnPlan:
    chunking: Chunking

    def differentiate(self, stack: Function, x: Array) -> ColumnJacobian:
        return ColumnJacobian(stack, x, self.chunking)
