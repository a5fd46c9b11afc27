"""Derivatives of a solution, by implicit differentiation of its KKT conditions.

The loop is never differentiated. Its result is attached to the data afterwards, by two functions
that compute nothing and carry the derivative rules.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from mtnsdp_jax.methods.base import Method
from mtnsdp_jax.model.flat import FlatProblem
from mtnsdp_jax.model.functions import Functions
from mtnsdp_jax.model.model import Data, Model
from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.cones import Blocks, each
from mtnsdp_jax.newton.directions import DIRECTIONS, central_scaling
from mtnsdp_jax.newton.system import Point
from mtnsdp_jax.run.convert import unpack_point
from mtnsdp_jax.solution import Solution

_REFINEMENTS = 3  # the system's condition number is about 1 / mu

# Changes of (x, Y in the frame, z), or the residuals of the three KKT conditions.
Triple = tuple[Array, Blocks, Array]


def attach(model: Model, method: Method, data: Data, point: Point, solution: Solution) -> Solution:
    """The same solution, as a differentiable function of the data."""

    def gate(leaf: Any) -> Any:
        """A failed solve has derivative zero. Selecting, unlike multiplying, also drops a NaN."""
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return jnp.where(solution.success, leaf, lax.stop_gradient(leaf))

    data = jax.tree.map(gate, data)
    point = _kkt_point(model, method, data, point)
    fields = unpack_point(Functions(model, data), point)
    fields["fun"] = _optimal_value(model, data, point, solution.fun)
    return dataclasses.replace(solution, **jax.tree.map(gate, fields))


def _along(function: Callable[[Data], Any], data: Data, tangent: Data) -> Any:
    """The derivative along only those leaves that vary: 0·NaN elsewhere must not spoil it."""
    leaves, tree = jax.tree.flatten(data)
    tangents = enumerate(tree.flatten_up_to(tangent))
    moving = {
        i: t for i, t in tangents if not isinstance(t, SymbolicZero) and t.dtype != jax.float0
    }

    def of_moving(values: dict[int, Array]) -> Any:
        return function(tree.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimal_value(model: Model, data: Data, point: Point, fun: Array) -> Array:
    return fun


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _envelope(model: Model, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The optimal value changes as the Lagrangian does at a fixed point."""
    data, point, _ = primals
    change = _along(lambda data: Functions(model, data).lagrangian(*point[:3]), data, tangents[0])
    return _optimal_value(model, *primals), change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _kkt_point(model: Model, method: Method, data: Data, point: Point) -> Point:
    return point


@functools.partial(_kkt_point.defjvp, symbolic_zeros=True)
def _implicit(model: Model, method: Method, primals: Any, tangents: Any) -> tuple[Point, Point]:
    data, point = primals[0], _kkt_point(model, method, *primals)
    fixed_data, fixed = lax.stop_gradient((data, point))
    problem = FlatProblem(model, fixed_data, DIRECTIONS["nt"])
    G = problem.G(fixed.x)
    central = each(central_scaling, fixed.slack(G), fixed.Y)
    system = problem.newton_system(fixed, tuple(scaling for scaling, _ in central))
    factor = method.exact_factors(problem, system)

    # In a frame that is held fixed, the conditions are polynomial in G and Y, so derivatives of any
    # order are right. Their linearisation is the Newton system.
    inverses = tuple(inverse for _, inverse in central)
    moved = each(cones.congruence, inverses, each(jnp.subtract, point.Y, fixed.Y))
    framed_Y = each(jnp.add, system.Y, moved)

    def conditions(data: Data, x: Array, Y: Blocks, framed_Y: Blocks, z: Array) -> Triple:
        functions = Functions(model, data)
        dG = system.into_frame(each(jnp.subtract, functions.G(x), G))
        products = each(lambda dG, Y: Y + cones.symmetrise(cones.matmul(dG, Y)), dG, framed_Y)
        return jax.grad(functions.lagrangian)(x, Y, z), products, functions.h(x)

    def linearised(change: Triple) -> Triple:
        dx, dY, dz = change
        here, along = (point.x, point.Y, framed_Y, point.z), (dx, system.out_of_frame(dY), dY, dz)
        return jax.jvp(functools.partial(conditions, data), here, along)[1]

    def solve(right: Triple) -> Triple:
        a, C, b = right
        delta = system.solve_accurately(factor, C, -a, -b, problem.zeros(), _REFINEMENTS)
        return delta.x, delta.Y, delta.z

    def solve_transposed(right: Triple) -> Triple:
        """The system is symmetric once its middle rows are divided by −omega."""
        a, C, b = right
        C = each(lambda s, C: -s.omega * cones.symmetrise(C), system.scalings, C)
        dx, dY, dz = solve((a, C, b))
        return dx, each(lambda s, dY: -dY / s.omega, system.scalings, dY), dz

    push = _along(lambda d: conditions(d, point.x, point.Y, framed_Y, point.z), data, tangents[0])
    # One vector, since JAX transposes a solve only if all of its right side varies.
    right, unravel = ravel_pytree(push)

    def flat(function: Callable[[Triple], Triple]) -> Callable[..., Array]:
        return lambda *inputs: ravel_pytree(function(unravel(inputs[-1])))[0]

    change = lax.custom_linear_solve(flat(linearised), -right, flat(solve), flat(solve_transposed))
    dx, dY, dz = unravel(change)
    return point, Point(dx, system.out_of_frame(dY), dz, each(jnp.zeros_like, point.shift))
