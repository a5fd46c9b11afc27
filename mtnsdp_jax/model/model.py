"""Reading a problem: its fixed form (`Model`), which is compiled, and its numbers (`Data`)."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import keystr

from mtnsdp_jax.model.blocks import BlockLayout, Stacked, read_blocks
from mtnsdp_jax.model.bounds import Side
from mtnsdp_jax.model.degree import degrees
from mtnsdp_jax.model.leaves import Leaf
from mtnsdp_jax.model.objects import as_data, show_constants
from mtnsdp_jax.model.program import Constants, Program, trace
from mtnsdp_jax.model.variables import Layout

Function = Callable[..., Any]


@dataclass(frozen=True)
class Model:
    """All that the compiled solver depends on. Equal models share one."""

    variables: Layout
    blocks: BlockLayout  # of what the program G returns
    multipliers: BlockLayout  # as the user sees them, which differs only for a `Stacked` G
    equalities: Layout
    f: Program
    G: Program
    h: Program
    scalings: tuple[Program | None, ...]  # a user's own P, for each stack
    dual: bool  # whether those belong to the dual family

    def degrees(self, program: Program, sizes: list[int] | None = None) -> list[float]:
        """The polynomial degree in x of each result of f, G or h."""
        count = len(self.variables.leaves)
        inputs = [0] * (len(program.jaxpr.invars) - count) + [1] * count
        return degrees(program.jaxpr, inputs, [] if sizes is None else sizes)

    def widest(self, program: Program) -> int:
        """The size of the largest array that a derivative pass through f, G or h must hold."""
        sizes = [0]
        self.degrees(program, sizes)
        return max(sizes)


class Captured(NamedTuple):
    """The constants of a model's programs."""

    f: Constants
    G: Constants
    h: Constants
    scalings: tuple[Constants | None, ...]


class Data(NamedTuple):
    """The numbers of a problem. A solution is differentiable in all of them."""

    args: list[Any]
    captured: Captured
    lower: Side
    upper: Side
    plan: Any = None  # a `flat.plan.Plan`, once the planner has made one


def read_args(args: Any) -> tuple[Any, list[Any]]:
    """The structure of `args` and its leaves, as arrays."""
    leaves, tree = jax.tree.flatten(jax.tree.map(as_data, args))
    return tree, leaves


def read_model(
    f: Function,
    G: Function | None,
    h: Function | None,
    P: Function | None,
    dual: bool,
    variables: Layout,
    args_tree: Any,
    args: Sequence[Any],
) -> tuple[Model, Captured]:
    """Trace the user's functions, and check what they return."""
    x = [
        jax.ShapeDtypeStruct(v.shape, complex if v.is_complex else float) for v in variables.leaves
    ]
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in args]
    has_args = args_tree != jax.tree.structure(None)

    def read(name: str, function: Function | None) -> tuple[Program, Constants, Any]:
        if function is None:
            return _absent(tuple(shapes), tuple(x))

        def flat(args: list[Any], x: list[Any]) -> Any:
            inputs = show_constants((variables.tree.unflatten(x), args_tree.unflatten(args)))
            return _call(name, function, *inputs[: 1 + has_args])

        program, constants, results = trace(flat, shapes, x)
        return program.differentiable(name, len(x)), constants, results

    f_program, f_constants, f_shape = read("f", f)
    _check_objective(f_shape)
    G_program, G_constants, G_shapes = read("G", G.stacks if isinstance(G, Stacked) else G)
    h_program, h_constants, h_shapes = read("h", h)
    blocks = read_blocks(G_shapes)
    multipliers = read_blocks(G.results) if isinstance(G, Stacked) else blocks
    h_leaves, h_tree = jax.tree.flatten(h_shapes)
    equalities = Layout(h_tree, tuple(Leaf(s.shape, jnp.iscomplexobj(s)) for s in h_leaves))
    scalings = [_read_scaling(P, order) for _, order in blocks.shapes]
    programs = f_program, G_program, h_program, tuple(program for program, _ in scalings)
    captured = Captured(f_constants, G_constants, h_constants, tuple(c for _, c in scalings))
    model = Model(variables, blocks, multipliers, equalities, *programs, dual)
    return model, captured


@functools.lru_cache(maxsize=32)
def _absent(*inputs: Any) -> tuple[Program, Constants, Any]:
    """The program of a function that was not given. Even this one takes a while to trace."""
    return trace(lambda *_: None, *inputs)


def _call(name: str, function: Function, *inputs: Any) -> Any:
    """Call a user's function on tracers, and explain the usual ways in which that fails."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not a {type(function).__name__}.")
    try:
        result = function(*inputs)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on the value of x or args, which JAX cannot trace. "
            "Use jax.numpy.where or jax.lax.cond in place of if, min and max."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} needs a concrete value of x or args, which JAX cannot trace. Use jax.numpy in "
            "place of numpy, scipy, math and float(), and close over sizes instead of passing "
            "them in args."
        ) from error
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} failed when called with {len(inputs)} argument(s): {error}\n"
            "Check its parameters (x, then args if args is given) and the shapes in x0 and args, "
            "and build arrays with jax.numpy."
        ) from error
    if result is None:
        raise TypeError(f"{name} returned None. Add the missing return statement.")
    return jax.tree.map_with_path(
        lambda path, leaf: _as_result(leaf, f"{name}(x){keystr(path)}"), result, is_leaf=_is_sparse
    )


def _is_sparse(node: Any) -> bool:
    return hasattr(node, "todense")


def _as_result(leaf: Any, name: str) -> jax.Array:
    try:
        array = jnp.asarray(leaf.todense() if _is_sparse(leaf) else leaf)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is a {type(leaf).__name__}. Return arrays of numbers.") from None
    if array.dtype == bool:
        raise TypeError(
            f"{name} is a comparison. Return the difference: a - b stands for a >= b in G, and "
            "for a == b in h."
        )
    return array.astype(complex if jnp.iscomplexobj(array) else float)


def _check_objective(shape: Any) -> None:
    if getattr(shape, "shape", None) != ():
        found = f"shape {shape.shape}" if hasattr(shape, "shape") else f"a {type(shape).__name__}"
        raise ValueError(f"f must return a scalar, but returned {found}. Sum it or index it.")
    if jnp.iscomplexobj(shape):
        raise TypeError("f returned a complex number. Return its real part, with jnp.real.")


def _read_scaling(P: Function | None, order: int) -> tuple[Program | None, Constants | None]:
    if P is None or order == 1:  # for scalars, all directions coincide
        return None, None
    block = jax.ShapeDtypeStruct((order, order), float)
    program, constants, shape = trace(lambda G, Y: _call("direction", P, G, Y), block, block)
    if getattr(shape, "shape", None) != block.shape or jnp.iscomplexobj(shape):
        raise ValueError(
            f"direction returned {shape} for a block of order {order}. "
            f"P(G, Y) must return one real matrix of shape {block.shape}."
        )
    return program, constants
