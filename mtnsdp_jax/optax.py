"""An optax transformation that keeps parameters inside a matrix inequality."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mtnsdp_jax.methods.base import choose
from mtnsdp_jax.model.bounds import read_bounds
from mtnsdp_jax.model.model import Function
from mtnsdp_jax.model.variables import read_variables
from mtnsdp_jax.solver import Solver
from mtnsdp_jax.stacks import cones
from mtnsdp_jax.status import Status


class ProjectionState(NamedTuple):
    """How the projections have gone.

    Attributes:
        status: Of the latest projection; `Status.RUNNING` before the first.
        failures: How many have failed, each of which left the parameters as they were.
        newton_solves: The Newton systems of the latest.
        multipliers: Y, z and the bounds' multipliers of the latest that succeeded.
    """

    status: Array
    failures: Array
    newton_solves: Array
    multipliers: Any


def project(
    G: Function | None, h: Function | None = None, **options: Any
) -> optax.GradientTransformation:
    """Replace each update by the nearest one after which G(params) ⪰ 0 and h(params) = 0.

    Put it last in a chain. Each projection starts from the present parameters and the last
    multipliers. `options` are those of `solve` that work under `jit`.

    Example:
        >>> import jax.numpy as jnp, optax
        >>> def disc(x): return jnp.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]])
        >>> optimiser, params = optax.chain(optax.sgd(1.0), project(disc)), jnp.zeros(2)
        >>> updates, state = optimiser.update(jnp.array([-3.0, -4]), optimiser.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(6))
        [0.6 0.8]
    """
    args = options.pop("args", None)

    def constraint(function: Function | None) -> Function | None:
        if function is None:
            return None
        return lambda x, data: function(x) if args is None else function(x, data["args"])

    def tightened(x: Any, data: dict[str, Any]) -> Any:
        blocks = constraint(G)
        assert blocks is not None
        if data["rounding"] is None:
            return blocks(x, data)
        return _with_margin(lambda x: blocks(x, data), x, data["params"], data["rounding"])

    solver = Solver(_distance, G and tightened, constraint(h), **options)

    def run(params: Any, target: Any, warm_start: Any) -> Any:
        x0 = jax.tree.map(jnp.asarray, params)
        data = {"target": target, "args": args, "params": x0, "rounding": _rounding(x0, target)}
        return solver.run(x0, data, warm_start=warm_start)

    def init(params: Any) -> ProjectionState:
        blank: Any = jnp.zeros(())  # for the empty placeholder of `optax.tree_map_params`
        if jax.tree.leaves(params):
            shapes = jax.eval_shape(run, params, params, None)
            blank = jax.tree.map(jnp.zeros_like, (shapes.Y, shapes.z, shapes.bound_multipliers))
        return ProjectionState(jnp.int32(Status.RUNNING), jnp.int32(0), jnp.int32(0), blank)

    @jax.jit
    def update(updates: Any, state: ProjectionState, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("project needs the parameters. Call update(updates, state, params).")
        solution = run(params, optax.apply_updates(params, updates), (params, *state.multipliers))
        # A point that only lacks the last digits of being nearest will do, if it is feasible.
        almost = (solution.status == Status.ALMOST_SOLVED) & (solution.residuals.feasibility == 0)
        good = solution.success | almost
        updates = _within_bounds(params, solution.x, options.get("bounds"))
        updates = jax.tree.map(lambda update: jnp.where(good, update, 0), updates)
        found = solution.Y, solution.z, solution.bound_multipliers
        kept = choose(good, found, state.multipliers)
        return updates, ProjectionState(
            solution.status, state.failures + ~good, solution.newton_solves, kept
        )

    return optax.GradientTransformation(init, update)


def _rounding(params: Any, target: Any) -> Any:
    """How far rounding may move each parameter once it is updated; None if all have 64 bits."""
    if all(jnp.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(params)):
        return None

    def error(old: Array, new: Array) -> Array:
        size = jnp.maximum(jnp.max(jnp.abs(old), initial=0), jnp.max(jnp.abs(new), initial=0))
        return 2 * jnp.finfo(old.dtype).eps * size.astype(float)

    return jax.tree.map(error, params, target)


def _with_margin(G: Function, x: Any, params: Any, rounding: Any) -> Any:
    """G(x), less what that rounding could take from its eigenvalues."""
    here = jax.tree.map(lambda old, like: old.astype(like.dtype), params, x)

    def change(seed: int) -> Any:
        def moved(leaf: Array, error: Array) -> Array:
            signs = jnp.sign(cones.noise(leaf.size, seed)).reshape(leaf.shape) if seed else 1.0
            return error * signs * jnp.ones_like(leaf)

        return jax.jvp(G, (here,), (jax.tree.map(moved, here, rounding),))[1]

    def less(block: Any, *changes: Any) -> Array:
        block, size = jnp.asarray(block), jnp.max(jnp.abs(jnp.array(changes)), axis=0)
        if block.ndim < 2:
            return block - size
        return cones.add_identity(block, -jnp.max(jnp.sum(size, axis=-1), axis=-1))

    return jax.tree.map(less, G(x), *map(change, range(3)))


def _within_bounds(params: Any, x: Any, bounds: Any) -> Any:
    """The updates from params to x, in the parameters' precision, rounded to keep the bounds."""
    layout, news = read_variables(x)
    olds, sides = jax.tree.leaves(params), read_bounds(bounds, layout)
    updates = [(new - old).astype(old.dtype) for new, old in zip(news, olds, strict=True)]
    for sign, side in zip((1, -1), sides, strict=True):
        for i, limit in enumerate(side or ()):
            old, update = olds[i], updates[i]
            if not jnp.iscomplexobj(old):
                step = 2 * jnp.finfo(old.dtype).eps * jnp.maximum(jnp.abs(old), jnp.abs(update))
                outside = sign * ((old + update).astype(float) - limit) < 0
                updates[i] = jnp.where(outside, update + sign * step, update)
    return jax.tree.unflatten(jax.tree.structure(params), updates)


def _distance(x: Any, data: dict[str, Any]) -> Array:
    gaps = jax.tree.leaves(jax.tree.map(jnp.subtract, x, data["target"]))
    return sum((jnp.vdot(gap, gap).real for gap in gaps), jnp.zeros(())) / 2
