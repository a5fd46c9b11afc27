"""The flat problem: the functions, and their derivatives by autodiff."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.plan import HessianPlan, Plan
from mtnsdp_jax.flat.vanishing import VanishingRows
from mtnsdp_jax.model.functions import Functions, Values
from mtnsdp_jax.model.model import Data, Model
from mtnsdp_jax.newton import cones, directions
from mtnsdp_jax.newton.cones import Blocks
from mtnsdp_jax.newton.directions import Direction, Scaling
from mtnsdp_jax.newton.jacobians.columns import ColumnPlan
from mtnsdp_jax.newton.jacobians.dense import DenseJacobian
from mtnsdp_jax.newton.jacobians.equalities import EqualityJacobian
from mtnsdp_jax.newton.jacobians.local import LocalJacobian
from mtnsdp_jax.newton.jacobians.sparse import SparseJacobian
from mtnsdp_jax.newton.jacobians.unformed import UnformedPlan
from mtnsdp_jax.newton.system import NewtonSystem, Point
from mtnsdp_jax.newton.terms import Entries

Jacobian = DenseJacobian | LocalJacobian | SparseJacobian


class Hoisted(NamedTuple):
    """What does not depend on the point."""

    JG: dict[int, Jacobian]
    Jh: EqualityJacobian | None
    H: Array | Entries | None
    vanishing: VanishingRows | None
    constants: Values | None  # of a linear problem: its values at x = 0


class FlatProblem(Functions):
    """What a method sees of a problem."""

    def __init__(
        self,
        model: Model,
        data: Data,
        direction: Direction,
        hoisted: Hoisted | None = None,
        near: Array | None = None,
    ) -> None:
        """Unless `hoisted` is given, h is probed `near` a point, by default zero."""
        super().__init__(model, data)
        assert data.plan is not None
        self.plan: Plan = data.plan
        self.direction = direction
        self._vanishing = self._find_vanishing(near) if hoisted is None else hoisted.vanishing
        self.hoisted = self._hoist() if hoisted is None else hoisted

    def _find_vanishing(self, near: Array | None) -> VanishingRows | None:
        if not self.p:
            return None
        near = jnp.zeros(self.n) if near is None or self.h_degree <= 1 else near
        return VanishingRows.find(super()._h, self.h_degree, near, self.box)

    @property
    def vanishing_rows(self) -> Array:
        """Which equalities have no gradient at any x, but for rounding."""
        found = self._vanishing
        return jnp.zeros(self.p, bool) if found is None else found.rows & ~found.flat

    def _h(self, x: Array) -> Array:
        h = super()._h(x)
        return h if self._vanishing is None else self._vanishing.cleaned(h, x, self.h_degree)

    def _hoist(self) -> Hoisted:
        x = jnp.zeros(self.n)
        stored = [
            not isinstance(part.jacobian, ColumnPlan | UnformedPlan) for part in self.plan.parts
        ]
        affine = [i for i, degree in enumerate(self.G_degrees) if degree <= 1 and stored[i]]
        constant = self.hessian_is_constant and isinstance(self.plan.hessian, HessianPlan)
        return Hoisted(
            {stack: self._G_jacobian(x, stack) for stack in affine},
            self._h_jacobian(x) if self.h_degree <= 1 else None,
            self._hessian(x, self.zeros(), jnp.zeros(self.p)) if constant else None,
            self._vanishing,
            self.values(x) if self.is_linear else None,
        )

    def _G_jacobian(self, x: Array, stack: int) -> Any:
        return self.plan.parts[stack].jacobian.differentiate(lambda x: self.G(x)[stack], x)

    def _h_jacobian(self, x: Array) -> EqualityJacobian:
        return self.plan.equalities.differentiate(self.h, x)

    def _hessian(self, x: Array, Y: Blocks, z: Array, weight: Any = 1.0) -> Any:
        gradient = jax.grad(lambda x: self.curved_lagrangian(x, Y, z, weight))
        return self.plan.hessian.differentiate(gradient, x)

    def adjoint(self, x: Array, Y: Blocks) -> Array:
        """JG* Y. A stored Jacobian is faster than a reverse pass through G."""
        stored = self.hoisted.JG

        def rest(x: Array) -> Array:
            return cones.total(G * Y[i] for i, G in enumerate(self.G(x)) if i not in stored)

        return jax.grad(rest)(x) + sum(JG.adjoint(Y[i], self.n) for i, JG in stored.items())

    def gradient_terms(self, x: Array, Y: Blocks, z: Array) -> tuple[Array, Array, Array]:
        """∇f, −JG* Y and Jhᵀ z, whose sum is the gradient of the Lagrangian."""
        return jax.grad(self.f)(x), -self.adjoint(x, Y), jax.vjp(self.h, x)[1](z)[0]

    def Jh(self, x: Array) -> EqualityJacobian:
        """The Jacobian of h, one row an equality."""
        return self._h_jacobian(x) if self.hoisted.Jh is None else self.hoisted.Jh

    def scalings(self, point: Point, G: Blocks, rough: bool = False) -> tuple[Scaling, ...]:
        """The frame of each stack, for the chosen direction."""

        def scale(stack: int, S: Array, Y: Array) -> Scaling:
            P = self.scaling_matrix(stack, S, Y)
            return directions.scale(S, Y, self.direction, P, self.model.dual, rough)

        return cones.each(scale, range(len(self.shapes)), point.slack(G), point.Y)

    def newton_system(
        self, point: Point, scalings: tuple[Scaling, ...] | None = None, weight: Any = 1.0
    ) -> NewtonSystem:
        """Linearise at a point, with a weight on f."""
        x, Y, z, _ = point
        scalings = self.scalings(point, self.G(x)) if scalings is None else scalings
        JG = [self.hoisted.JG.get(i) or self._G_jacobian(x, i) for i in range(len(scalings))]
        return NewtonSystem(
            H=self._hessian(x, Y, z, weight) if self.hoisted.H is None else self.hoisted.H * weight,
            JG=tuple(JG[stack].operator(scaling, self.n) for stack, scaling in enumerate(scalings)),
            Jh=self.Jh(x),
            scalings=scalings,
        )
