"""The solver as a CVXPY back end: `problem.solve(solver=MTNSDP())`."""

import time
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.checks import needs_extra
from mtnsdp_jax.model.leaves import triangle_positions
from mtnsdp_jax.solve import solve
from mtnsdp_jax.status import Status

with needs_extra("cvxpy"):
    from cvxpy import settings
    from cvxpy.constraints import SOC, SvecPSD
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind

_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.ALMOST_SOLVED: settings.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_STEPS: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.INTERRUPTED: settings.USER_LIMIT,
}

# For each entry of a leaf of G: the row of CVXPY's slack b − A x that it holds, and a weight.
Embedding = tuple[np.ndarray, np.ndarray]


class MTNSDP(ConicSolver):
    """Linear, second-order and semidefinite cones. Keywords of `problem.solve` go on to `solve`."""

    SUPPORTED_CONSTRAINTS: ClassVar[Any] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD]  # type: ignore[misc]
    PSD_TRIANGLE_KIND: Any = TriangleKind.LOWER  # by columns, which is NumPy's upper one by rows
    PSD_SQRT2_SCALING: Any = True
    BOUNDED_VARIABLES = True

    def name(self) -> str:
        return "MTNSDP"

    def import_solver(self) -> None:
        """There is nothing further to import."""

    def cite(self, data: Any) -> str:
        return (
            "@article{okuno, author = {Okuno, Takayuki}, title = {Local convergence of primal-dual "
            "interior point methods for nonlinear semidefinite optimization using the "
            "Monteiro-Tsuchiya family of search directions}}"
        )

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        began = time.perf_counter()
        dims, A = data[self.DIMS], data[settings.A].tocoo()
        b, leaves = np.array(data[settings.B], float), _embeddings(dims)
        vacuous = np.isposinf(b)  # as in x <= inf; it becomes 1 >= 0
        args = {
            "c": data[settings.C],
            "b": np.where(vacuous, 1.0, b),
            "A": (A.row, A.col, np.where(vacuous[A.row], 0.0, A.data)),
            "leaves": leaves,
        }
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        with jax.enable_x64(True):  # a CVXPY user need not know of JAX's settings
            solution = solve(
                lambda x, args: args["c"] @ x,
                np.zeros(A.shape[1]),
                lambda x, args: [
                    weights * _slack(x, args)[rows] for rows, weights in args["leaves"]
                ],
                lambda x, args: -_slack(x, args)[: dims.zero],
                args=args,
                bounds=(data[settings.LOWER_BOUNDS], data[settings.UPPER_BOUNDS]),
                verbose=verbose,
                **options,
            )
        solution = jax.device_get(solution)
        duals = np.zeros(b.size)
        for (rows, weights), Y in zip(leaves, solution.Y, strict=True):
            np.add.at(duals, rows, weights * Y)
        return {
            "status": _STATUSES.get(Status(int(solution.status)), settings.SOLVER_ERROR),
            "value": float(solution.fun),
            "primal": np.array(solution.x),
            "eq_dual": np.array(solution.z),
            "ineq_dual": duals[dims.zero :],
            "statistics": {
                settings.SOLVE_TIME: time.perf_counter() - began,
                settings.NUM_ITERS: int(solution.steps),
                settings.EXTRA_STATS: solution,
            },
        }

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        inverted = super().invert(solution, inverse_data)
        inverted.attr = solution["statistics"]
        return inverted


def _slack(x: Array, args: dict[str, Any]) -> Array:
    rows, columns, values = args["A"]
    return jnp.asarray(args["b"]).at[rows].add(-values * x[columns])


def _embeddings(dims: Any) -> list[Embedding]:
    """The linear inequalities, then one stack for each order of block."""
    first = dims.zero + dims.nonneg
    leaves = [(np.arange(dims.zero, first), np.ones(dims.nonneg))]
    blocks: dict[int, list[Embedding]] = {}
    for rows, weights in (*map(_arrow, dims.soc), *map(_triangle, dims.psd)):
        blocks.setdefault(len(rows), []).append((first + rows, weights))
        first += rows.max() + 1
    for stack in blocks.values():
        leaves.append((np.stack([rows for rows, _ in stack]), np.stack([w for _, w in stack])))
    return leaves


def _arrow(order: int) -> Embedding:
    """‖u‖ ≤ t exactly if [[t, uᵀ], [u, t·I]] ⪰ 0."""
    rows, weights = np.zeros((order, order), int), np.eye(order)
    rows[0] = rows[:, 0] = np.arange(order)
    weights[0] = weights[:, 0] = 1
    return rows, weights


def _triangle(order: int) -> Embedding:
    return triangle_positions(order, 0), np.where(np.eye(order), 1, np.sqrt(0.5))
