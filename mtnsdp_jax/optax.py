"""An optax transformation that keeps parameters inside a matrix inequality."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mtnsdp_jax.methods.base import choose
from mtnsdp_jax.model.model import Function
from mtnsdp_jax.solver import Solver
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

    solver = Solver(_distance, constraint(G), constraint(h), **options)

    def run(params: Any, target: Any, warm_start: Any) -> Any:
        x0 = jax.tree.map(jnp.asarray, params)
        return solver.run(x0, {"target": target, "args": args}, warm_start=warm_start)

    def init(params: Any) -> ProjectionState:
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
        updates = jax.tree.map(
            lambda new, old: jnp.where(good, new - old, 0).astype(old.dtype), solution.x, params
        )
        found = solution.Y, solution.z, solution.bound_multipliers
        kept = choose(good, found, state.multipliers)
        return updates, ProjectionState(
            solution.status, state.failures + ~good, solution.newton_solves, kept
        )

    return optax.GradientTransformation(init, update)


def _distance(x: Any, data: dict[str, Any]) -> Array:
    gaps = jax.tree.leaves(jax.tree.map(jnp.subtract, x, data["target"]))
    return sum((jnp.vdot(gap, gap).real for gap in gaps), jnp.zeros(())) / 2
