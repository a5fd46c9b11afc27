"""The polynomial degree of a program in its variables, read from the jaxpr."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from mtnsdp_jax.model.equations import REINDEXING, has_own_update, touches_state

# Linear in all their float operands together.
_LINEAR = frozenset(
    """add add_any sub neg conj real imag complex copy copy_p convert_element_type reshape squeeze
    expand_dims broadcast_in_dim transpose rev slice dynamic_slice dynamic_update_slice concatenate
    stack unstack split tile pad gather scatter scatter-add scatter-sub select_n reduce_sum cumsum
    fft bcoo_todense""".split()  # noqa: SIM905
)
# Linear in each float operand apart.
_MULTILINEAR = frozenset(
    {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
)
_LONGEST_SCAN = 64  # steps: a degree that is still growing after so many counts as infinite


def degrees(jaxpr: Jaxpr, inputs: Sequence[float], sizes: list[int]) -> list[float]:
    """Bound each output's degree, given each input's. Infinity means not known to be polynomial.

    The size of every array that depends on the variables is appended to `sizes`.
    """
    known: dict[Any, float] = dict.fromkeys(jaxpr.constvars, 0)
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[float]:
        return [0 if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if touches_state(equation):
            results = [math.inf] * len(equation.outvars)
        elif equation.primitive.name == "jit":
            results = degrees(equation.params["jaxpr"].jaxpr, operands, sizes)
        elif equation.primitive.name == "cond" and not operands[0]:  # as inside `jnp.diag`
            branches = [degrees(b.jaxpr, operands[1:], []) for b in equation.params["branches"]]
            results = [max(result) for result in zip(*branches, strict=True)]
        elif equation.primitive.name in REINDEXING and not operands[1]:
            results = [operands[0], 0][: len(equation.outvars)]
        elif equation.primitive.name == "scan" and any(operands):
            results = _through_scan(equation, operands)
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
        sizes += [getattr(v.aval, "size", 0) for v in equation.outvars if known[v]]
    return read(jaxpr.outvars)


def _through_scan(equation: JaxprEqn, operands: list[float]) -> list[float]:
    """Follow the body until the carry's degrees stop growing, or the loop ends."""
    body, length = equation.params["jaxpr"].jaxpr, equation.params["length"]
    unknown = [math.inf] * len(equation.outvars)
    if (len(body.invars), len(body.outvars)) != (len(operands), len(unknown)):
        return unknown

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """JAX's versions name these counts differently, but the stacked arrays come last in all."""
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    count, end = unstacked(equation.outvars, body.outvars), unstacked(equation.invars, body.invars)
    constants, carry, stacked = operands[: end - count], operands[end - count : end], operands[end:]
    for step in range(1, _LONGEST_SCAN + 1):
        results = degrees(body, [*constants, *carry, *stacked], [])
        grown = list(map(max, carry, results))
        if grown == carry or step >= length:
            return grown + results[count:]
        carry = grown
    return unknown


def _degree(equation: JaxprEqn, operands: list[float]) -> float:
    name = equation.primitive.name
    if not any(operands):
        return 0
    dtypes = (getattr(result.aval, "dtype", bool) for result in equation.outvars)
    if not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        return math.inf  # an index or a condition that depends on x, and so all that it selects
    if name in _LINEAR and not has_own_update(equation):
        return max(operands)
    if name in _MULTILINEAR:
        return sum(operands)
    if name == "div" and not operands[1]:
        return operands[0]
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and equation.params["y"] > 0:
        return equation.params["y"] * operands[0]
    return math.inf
