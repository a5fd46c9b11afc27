"""What the host can learn of G's marked leaves before a run: their indices, and their zeros."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal

from mtnsdp_jax.model.equations import REINDEXING
from mtnsdp_jax.model.model import Data, Model, Traced
from mtnsdp_jax.model.program import Program
from mtnsdp_jax.structure import concrete

_SAMPLES = 4  # a coefficient that vanishes at so many random points is taken to vanish at all


def indices(traced: Traced, data: Data) -> dict[int, list[np.ndarray]]:
    """The integers of each mark. Raises if they depend on x, or on what a trace hides."""
    assert traced.indices is not None
    model, constants = traced.model, data.captured.G
    given = [*constants.arrays, *np.asarray(constants.scalars), *data.args]
    known = [np.asarray(value) if concrete.is_visible(value) else None for value in given]
    jaxpr, unknown = traced.indices.jaxpr, [None] * len(model.variables.leaves)
    found = iter(zip(_evaluate(jaxpr, known + unknown), model.degrees(traced.indices), strict=True))
    arrays: dict[int, list[np.ndarray]] = {}
    for number, mark in traced.marks.items():
        arrays[number], name = [], model.blocks.names[number]
        for _ in jax.tree.leaves(mark)[1:]:
            value, degree = next(found)
            if value is None and degree:
                raise ValueError(
                    f"The indices of {name} depend on x. Build the matrix from fixed indices, as "
                    "BCOO((values, indices), shape=...), and not with fromdense."
                )
            if value is None:
                raise ValueError(
                    f"The indices of {name} are traced by jit or vmap, so its pattern is unknown. "
                    "Close over them, and trace only the values."
                )
            arrays[number].append(value)
    return arrays


def _evaluate(jaxpr: Jaxpr, inputs: Sequence[np.ndarray | None]) -> list[np.ndarray | None]:
    """Only what the results need. None stands for an array that is not known."""
    producers = {result: equation for equation in jaxpr.eqns for result in equation.outvars}
    needed, waiting = set(), list(jaxpr.outvars)
    while waiting:
        atom = waiting.pop()
        if not isinstance(atom, Literal) and atom not in needed and atom in producers:
            needed.add(atom)
            equation = producers[atom]
            waiting += equation.invars[equation.primitive.name in REINDEXING :]
    known: dict[Any, Any] = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> np.ndarray | None:
        return np.asarray(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        wanted = [result for result in equation.outvars if result in needed]
        if not wanted:
            continue
        operands, results = [read(atom) for atom in equation.invars], None
        if equation.primitive.name == "jit":
            closed = equation.params["jaxpr"]
            outputs = [
                v
                for v, r in zip(closed.jaxpr.outvars, equation.outvars, strict=True)
                if r in needed
            ]
            info = closed.jaxpr.debug_info._replace(result_paths=None)
            inner = closed.jaxpr.replace(outvars=outputs, debug_info=info)
            constants = [np.asarray(c) if concrete.is_visible(c) else None for c in closed.consts]
            known.update(zip(wanted, _evaluate(inner, constants + operands), strict=True))
            continue
        if equation.primitive.name in REINDEXING:
            values: Any = equation.invars[0].aval
            results = concrete.evaluate(
                equation, [np.zeros(values.shape, values.dtype), operands[1]]
            )
            results = results and [None, *results[1:]]  # type: ignore[list-item]
        else:
            results = concrete.evaluate(equation, operands)
        known.update(zip(equation.outvars, results or [], strict=False))
    return [read(atom) for atom in jaxpr.outvars]


def samples(model: Model, data: Data, fixed_floats: bool) -> list[np.ndarray]:
    """G's results at random x, and at random values of the floats that are hidden or may change."""
    random = np.random.default_rng(0)

    def drawn(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        parts = random.normal(size=(2, *shape))
        return np.asarray(
            parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0], dtype
        )

    def shown(array: Any, fixed: bool = True) -> Any:
        floats = jnp.issubdtype(array.dtype, jnp.inexact)
        if concrete.is_visible(array) and (fixed or not floats):
            return array
        if not floats:
            raise ValueError(
                "A SumOfSquares depends on integers that are traced by jit or vmap, so its terms "
                "are unknown. Close over them, or pass them as floats."
            )
        return drawn(array.shape, array.dtype)

    found = []
    with jax.core.eval_context():
        for _ in range(_SAMPLES):
            constants = jax.tree.map(shown, data.captured.G)
            args = [shown(array, fixed_floats) for array in data.args]
            x = drawn((model.variables.size,), float)
            found.append(jax.device_get(_results(model.G, model.variables, constants, args, x)))
    return [np.stack(values) for values in zip(*found, strict=True)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _results(G: Program, variables: Any, constants: Any, args: list[Any], x: Array) -> list[Array]:
    return G(constants, *args, *variables.arrays(x))
