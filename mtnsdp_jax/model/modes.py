"""Finding which modes of autodiff a function has, and lending it those that it lacks.

The solver takes forward, reverse and forward-over-reverse derivatives. A function that lacks one
gets a rule that multiplies by its whole Jacobian, which is linear and so works in both modes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from mtnsdp_jax.model.equations import walk
from mtnsdp_jax.model.leaves import Leaf
from mtnsdp_jax.stacks.arrays import join, split

Flat = Callable[..., list[Array]]  # arrays to a list of arrays
FORWARD, REVERSE, DIFFERENCES = "forward mode", "reverse mode", "differences"

_STEP = 6e-6  # of a central difference, over the variable's size: the cube root of the precision
_INSTEAD = {
    "schur": "Use nsdp.linalg.sqrtm, logm or powm for a symmetric matrix.",
    "pure_callback": "Give the callback a derivative with jax.custom_jvp or jax.custom_vjp.",
    "io_callback": "Use jax.pure_callback, and give it a derivative with jax.custom_jvp.",
    "eig": "Use eigh for a symmetric matrix, or state stability as a Lyapunov inequality.",
    "while": "Write the loop with jax.lax.scan.",
}


class Modes(NamedTuple):
    """How to take the first derivative, and how to differentiate that."""

    first: str
    second: str


def find_modes(
    name: str, function: Flat, shapes: Sequence[Any], moving: tuple[int, ...]
) -> tuple[Modes | None, list[ClosedJaxpr]]:
    """None if the function has all that is needed in the `moving` inputs; and its derivatives.

    Raises a `TypeError` if it has no derivative at all.
    """
    errors: list[Exception] = []

    def traced(*modes: str) -> ClosedJaxpr | None:
        derivative = function
        for mode in modes:
            derivative = functools.partial(_product, derivative, moving, mode)
        try:
            closed = jax.make_jaxpr(lambda *inputs: derivative(*inputs))(*shapes)
        except Exception as error:  # JAX raises many kinds, and so may a user's rule
            errors.append(error)
            return None
        # Forward mode through a custom_vjp traces, and fails only when it is compiled.
        return None if any(e.primitive.name == "custom_lin" for e in walk(closed.jaxpr)) else closed

    needed = [traced(REVERSE, FORWARD), traced(FORWARD, FORWARD)]
    if needed[0] is not None and needed[1] is not None:
        return None, [needed[0], needed[1]]
    firsts = [(mode, closed) for mode in (FORWARD, REVERSE) if (closed := traced(mode)) is not None]
    if not firsts:
        raise TypeError(_no_derivative(name, jax.make_jaxpr(function)(*shapes), errors[-1]))
    for first, _ in firsts:
        for second in FORWARD, REVERSE:
            if (closed := traced(first, second)) is not None:
                return Modes(first, second), [closed]
    return Modes(firsts[0][0], DIFFERENCES), [firsts[0][1]]


def _product(function: Flat, moving: tuple[int, ...], mode: str, *inputs: Array) -> list[Array]:
    """One pass in the given mode, along a vector that only has to be unknown."""
    flat, u = _on_vector(function, moving, inputs)
    if mode == FORWARD:
        return [jax.jvp(flat, (u,), (u,))[1]]
    y, pull = jax.vjp(flat, u)
    return [pull(y)[0]]


def _no_derivative(name: str, closed: ClosedJaxpr, error: Exception) -> str:
    present = {equation.primitive.name for equation in walk(closed.jaxpr)}
    known = next((operation for operation in _INSTEAD if operation in present), None)
    advice = _INSTEAD.get(known or "", "Rewrite it, or give it a rule with jax.custom_jvp.")
    reason = str(error).strip().splitlines()[0]
    operation = f"the operation '{known}'" if known else "an operation"
    return f"{name} uses {operation}, which JAX cannot differentiate here ({reason}). {advice}"


def with_both_modes(function: Flat, modes: Sequence[str]) -> Flat:
    """The same function, whose derivatives of each order are taken in the given modes."""
    if not modes:
        return function

    @jax.custom_jvp
    def lent(*inputs: Array) -> list[Array]:
        return function(*inputs)

    @functools.partial(lent.defjvp, symbolic_zeros=True)
    def rule(inputs: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        moving = tuple(
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.float0
        )
        jacobian = functools.partial(_jacobian, function, moving, modes[0])
        (matrix,) = with_both_modes(jacobian, modes[1:])(*inputs)
        results = lent(*inputs)
        return results, _unpack(matrix @ _pack([tangents[i] for i in moving]), results)

    return lent


def _jacobian(function: Flat, moving: tuple[int, ...], mode: str, *inputs: Array) -> list[Array]:
    """One pass at a time, since callbacks and adaptive loops may not batch."""
    flat, u = _on_vector(function, moving, inputs)
    if mode == REVERSE:
        y, pull = jax.vjp(flat, u)
        return [lax.map(lambda i: pull(1.0 * (jnp.arange(y.size) == i))[0], jnp.arange(y.size))]

    def column(j: Array) -> Array:
        unit = 1.0 * (jnp.arange(u.size) == j)
        if mode == FORWARD:
            return jax.jvp(flat, (u,), (unit,))[1]
        step = _STEP * jnp.maximum(jnp.abs(u[j]), 1)
        behind, here, ahead = lax.map(
            flat, u[None] + jnp.array([[-step], [0], [step]]) * unit[None]
        )
        # At the edge of the domain only one side exists.
        one_sided = jnp.where(jnp.isfinite(ahead), ahead - here, here - behind)
        return jnp.where(jnp.isfinite(ahead - behind), (ahead - behind) / 2, one_sided) / step

    return [lax.map(column, jnp.arange(u.size)).T]


def _on_vector(
    function: Flat, moving: tuple[int, ...], inputs: Sequence[Array]
) -> tuple[Callable[[Array], Array], Array]:
    """The function from one real vector, of the moving inputs, to another; and that vector now."""
    chosen = [jnp.asarray(inputs[i]) for i in moving]

    def flat(u: Array) -> Array:
        new = dict(zip(moving, _unpack(u, chosen), strict=True))
        return _pack(function(*(new.get(i, value) for i, value in enumerate(inputs))))

    return flat, _pack(chosen)


def _pack(arrays: Sequence[Array]) -> Array:
    return join([Leaf(a.shape, jnp.iscomplexobj(a)).pack(a).astype(float) for a in arrays])


def _unpack(vector: Array, like: Sequence[Array]) -> list[Array]:
    leaves = [Leaf(array.shape, jnp.iscomplexobj(array)) for array in like]
    parts = zip(leaves, split(vector, [leaf.size for leaf in leaves]), like, strict=True)
    return [leaf.unpack(part).astype(array.dtype) for leaf, part, array in parts]
