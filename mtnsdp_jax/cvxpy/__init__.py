"""The solver as a CVXPY back end: `problem.solve(solver=MTNSDP())`."""

from mtnsdp_jax.cvxpy.backend import MTNSDP

__all__ = ["MTNSDP"]
