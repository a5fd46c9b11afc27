"""The class that CVXPY calls."""

import time
from typing import Any, ClassVar

import jax
import numpy as np
from scipy import sparse

from mtnsdp_jax.checks import needs_extra, solver_settings
from mtnsdp_jax.cvxpy.cones import read_cones
from mtnsdp_jax.cvxpy.program import Program, infeasibility, solve_program
from mtnsdp_jax.status import Cause, Status

with needs_extra("cvxpy"):
    from cvxpy import settings
    from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
    from cvxpy.reductions.solution import failure_solution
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
_VIOLATED = 1e-6  # a least relaxation above this proves a problem infeasible


class MTNSDP(ConicSolver):
    """Quadratic objectives over linear, second-order, semidefinite, exponential and power cones.

    Keywords of `problem.solve` go on to `solve`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[Any] = [  # type: ignore[misc]
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        *(SOC, SvecPSD, ExpCone, PowCone3D),
    ]
    PSD_TRIANGLE_KIND: Any = TriangleKind.LOWER  # by columns, which is NumPy's upper one by rows
    PSD_SQRT2_SCALING: Any = True
    EXP_CONE_ORDER: Any = (0, 1, 2)
    BOUNDED_VARIABLES = True

    def name(self) -> str:
        return "MTNSDP"

    def import_solver(self) -> None:
        """There is nothing further to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@article{okuno, author = {Okuno, Takayuki}, title = {Local convergence of primal-dual "
            "interior point methods for nonlinear semidefinite optimization using the "
            "Monteiro-Tsuchiya family of search directions}}"
        )

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        began, program = time.perf_counter(), _read(data, data[self.DIMS])
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        # A CVXPY user need not know of JAX's settings.
        with jax.enable_x64(True), solver_settings():
            status, x, duals, solution = _solve(program, options | {"verbose": verbose})
        return {
            "status": status,
            "value": float(x @ (program.P @ x / 2 + program.c)),
            "primal": x,
            "eq_dual": duals[: program.cones.zero.size],
            "ineq_dual": duals[program.cones.zero.size :],
            "statistics": {
                settings.SOLVE_TIME: time.perf_counter() - began,
                settings.NUM_ITERS: 0 if solution is None else int(solution.steps),
                settings.EXTRA_STATS: solution,
            },
        }

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        if solution["status"] == settings.INFEASIBLE:
            found = super().invert(solution | {"status": settings.OPTIMAL}, inverse_data)
            return failure_solution(settings.INFEASIBLE, solution["statistics"], found.dual_vars)
        inverted = super().invert(solution, inverse_data)
        inverted.attr = solution["statistics"]
        return inverted


def _read(data: Any, dims: Any) -> Program:
    A, b = sparse.csr_array(data[settings.A]), np.array(data[settings.B], float)
    vacuous = np.isposinf(b)  # as in x <= inf; it becomes 1 >= 0
    A = sparse.diags_array(1.0 * ~vacuous, shape=(b.size, b.size)) @ A
    A.eliminate_zeros()
    P = sparse.csr_array(data.get(settings.P, (A.shape[1], A.shape[1])))
    sides = data[settings.LOWER_BOUNDS], data[settings.UPPER_BOUNDS]
    cones = read_cones(dims, b.size)
    return Program((P + P.T) / 2, data[settings.C], A, np.where(vacuous, 1.0, b), cones, *sides)


def _solve(program: Program, options: dict[str, Any]) -> tuple[str, np.ndarray, np.ndarray, Any]:
    """The status, x, the duals or a certificate of infeasibility, and the run's `Solution`."""
    rows, count = program.b.size, program.cones.zero.size
    lower, upper = program.lower, program.upper
    if lower is not None and upper is not None and np.any(lower > upper):
        return settings.INFEASIBLE, np.zeros(program.c.size), np.zeros(rows), None
    solution, x, duals = solve_program(program, options)
    status = _STATUSES.get(Status(int(solution.status)), settings.SOLVER_ERROR)
    # A linear problem brings its own certificate. Any other run that never became feasible may
    # have failed for that reason, unless the user stopped it.
    ended = int(solution.status)
    failed = ended in (Status.INFEASIBLE, Status.STALLED, Status.NONFINITE)
    failed |= ended == Status.MAX_STEPS and "max_steps" not in options
    if failed and solution.cause != Cause.FARKAS and not solution.residuals.feasibility < _VIOLATED:
        limits = {k: v for k, v in options.items() if k in ("max_steps", "time_limit")}
        relaxed, (*_, least), proof = solve_program(infeasibility(program), limits)
        if relaxed.status in (Status.SOLVED, Status.ALMOST_SOLVED) and least > _VIOLATED:
            status, duals = settings.INFEASIBLE, proof[:rows]
            duals[:count] -= proof[rows:]
    return status, x, duals, solution
