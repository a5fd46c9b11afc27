"""The sparsity patterns of a problem's derivatives, valid at every point and for all float args."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.model.bounds import INFINITE, Box
from mtnsdp_jax.model.functions import Functions
from mtnsdp_jax.model.model import Data, Model
from mtnsdp_jax.structure import concrete
from mtnsdp_jax.structure.dependence import Dependence
from mtnsdp_jax.structure.sparsity import Known, interpret


class Patterns(NamedTuple):
    G: list[Dependence]
    h: Dependence
    nonzero: list[np.ndarray]  # for each stack of G, False where it is always zero


def visible(data: Data) -> Data:
    """The data that the analysis may use, with a bare shape for the rest.

    Floats in args are hidden, since new values must reuse the compiled solver. Of the bounds, it
    shows which are finite.
    """

    def show(array: Any, wanted: bool = True) -> Any:
        shape = jax.ShapeDtypeStruct(array.shape, array.dtype)
        return array if wanted and concrete.is_visible(array) else shape

    def finite(bound: Any) -> Any:
        shown = show(bound)
        return np.asarray(np.abs(np.asarray(bound)) < INFINITE) if shown is bound else shown

    return Data(
        args=[show(array, concrete.is_discrete(array.dtype)) for array in data.args],
        captured=jax.tree.map(show, data.captured),
        lower=jax.tree.map(finite, data.lower),
        upper=jax.tree.map(finite, data.upper),
        tables=jax.tree.map(show, data.tables),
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


class Lent:
    """Visible data that a cache knows by its digest, and holds only inside a `with`."""

    def __init__(self, data: Data) -> None:
        self.data: Any = visible(data)
        self.digest = digest(self.data)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lent) and self.digest == other.digest

    def __enter__(self) -> "Lent":
        return self

    def __exit__(self, *_: object) -> None:
        self.data = None


def of_results(model: Model, data: Data) -> list[Dependence]:
    """Of each array that the program G returns."""

    def product(functions: Functions, x: Array, dx: Array) -> list[Array]:
        return jax.jvp(functions.G_leaves, (x,), (dx,))[1]

    return [slope.dependence for slope in _interpreted(product, model, data)]


def find_patterns(model: Model, data: Data) -> Patterns:
    def products(functions: Functions, x: Array, dx: Array) -> Any:
        (G, _), (dG, dh) = jax.jvp(lambda x: (functions.G(x), functions.h(x)), (x,), (dx,))
        return dh, dG, G

    h, *stacks = _interpreted(products, model, data)
    slopes, values = stacks[: len(stacks) // 2], stacks[len(stacks) // 2 :]
    G = [slope.dependence for slope in slopes]
    nonzero = [value.nonzero | (slope.rows > 0) for value, slope in zip(values, G, strict=True)]
    return Patterns(G, h.dependence, nonzero)


def hessian_pattern(model: Model, data: Data) -> Dependence:
    def product(functions: Functions, x: Array, dx: Array) -> Array:
        # Any multipliers: only their being unknown matters.
        Y = tuple(jnp.broadcast_to(x[0], zero.shape) for zero in functions.zeros())
        z = jnp.broadcast_to(x[0], functions.p)
        return jax.jvp(lambda x: jax.grad(functions.curved_lagrangian)(x, Y, z), (x,), (dx,))[1]

    return _interpreted(product, model, data)[0].dependence


def bounded_rows(model: Model, data: Data) -> np.ndarray:
    """The rows of the bounds' stack that may be finite; at least one."""

    def side(finite: list[Any] | None, absent: float) -> list[Any] | None:
        shown = lambda mask: np.where(mask, 0, absent) if isinstance(mask, np.ndarray) else 0
        return None if finite is None else list(map(shown, finite))

    with jax.core.eval_context():
        box = Box.pack(model.variables, side(data.lower, -np.inf), side(data.upper, np.inf))
        rows = np.flatnonzero(np.isfinite(np.concatenate([side for _, side in box.sides])))
    return rows if rows.size else np.zeros(1, int)


def _interpreted(product: Callable[..., Any], model: Model, data: Data) -> list[Known]:
    n = model.variables.size
    vector = jax.ShapeDtypeStruct((n,), float)
    bounds = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, float), (data.lower, data.upper))
    data = data._replace(lower=bounds[0], upper=bounds[1])
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), data)
    inputs = [Known.constant(leaf, n) for leaf in (*jax.tree.leaves(data), vector)]
    inputs.append(Known(Dependence.identity(n), np.ones(n, bool)))
    trace = jax.make_jaxpr(lambda data, x, dx: product(Functions(model, data), x, dx))
    return interpret(trace(shapes, vector, vector), inputs, n)
