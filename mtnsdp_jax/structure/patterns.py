"""The sparsity patterns of a problem's derivatives, valid at every point and for all float args."""

import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.model.functions import Functions
from mtnsdp_jax.model.model import Data, Model
from mtnsdp_jax.structure import concrete
from mtnsdp_jax.structure.dependence import Dependence
from mtnsdp_jax.structure.sparsity import Known, interpret


class Patterns(NamedTuple):
    G: list[Dependence]
    h: Dependence
    hessian: Dependence
    nonzero: list[np.ndarray]  # for each stack of G, False where it is always zero


def visible(data: Data) -> Data:
    """The data that the analysis may use, with a bare shape for the rest.

    Floats in args and bounds are hidden, since new values must reuse the compiled solver.
    """

    def show(array: Any, wanted: bool = True) -> Any:
        shape = jax.ShapeDtypeStruct(array.shape, array.dtype)
        return array if wanted and concrete.is_visible(array) else shape

    return Data(
        [show(array, concrete.is_discrete(array.dtype)) for array in data.args],
        jax.tree.map(show, data.captured),
        *jax.tree.map(lambda array: show(array, False), (data.lower, data.upper)),
    )


def digest(data: Data) -> bytes:
    """Equal for two sets of visible data only if the analysis cannot tell them apart."""
    summary = hashlib.blake2b()
    for leaf in jax.tree.leaves(data):
        summary.update(b"?" if isinstance(leaf, jax.ShapeDtypeStruct) else b"!")
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            array = np.asarray(leaf)
            facts = array if concrete.is_discrete(array.dtype) else np.packbits(array != 0)
            summary.update(facts.tobytes())
    return summary.digest()


def find_patterns(model: Model, data: Data) -> Patterns:
    n = model.variables.size

    def products(data: Data, x: Array, dx: Array) -> Any:
        functions = Functions(model, data)
        # Any multipliers: only their being unknown matters.
        Y = tuple(jnp.broadcast_to(x[0], zero.shape) for zero in functions.zeros())
        z = jnp.broadcast_to(x[0], functions.p)

        def differentiated(x: Array) -> Any:
            return functions.G(x), functions.h(x), jax.grad(functions.curved_lagrangian)(x, Y, z)

        (G, _, _), (dG, dh, curvature) = jax.jvp(differentiated, (x,), (dx,))
        return dh, curvature, dG, G

    vector = jax.ShapeDtypeStruct((n,), float)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), data)
    inputs = [Known.constant(leaf, n) for leaf in (*jax.tree.leaves(data), vector)]
    inputs.append(Known(Dependence.identity(n), np.ones(n, bool)))
    h, hessian, *stacks = interpret(jax.make_jaxpr(products)(shapes, vector, vector), inputs, n)
    slopes, values = stacks[: len(stacks) // 2], stacks[len(stacks) // 2 :]
    G = [slope.dependence for slope in slopes]
    nonzero = [value.nonzero | (slope.rows > 0) for value, slope in zip(values, G, strict=True)]
    return Patterns(G, h.dependence, hessian.dependence, nonzero)
