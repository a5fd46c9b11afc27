"""The nearest correlation matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.model.variables import Symmetric
from mtnsdp_jax.problems.data import read_arrays
from mtnsdp_jax.solve import Problem

Arrays = dict[str, Array]


def nearest_correlation(A: Any, fixed: Any = None, max_condition: Any = None) -> Problem:
    """Minimise ‖X − A‖² over correlation matrices, as `{"X"}`.

    `fixed` marks the off-diagonal entries that must keep their values in A. `max_condition` bounds
    the condition number, through one more variable with `floor·I ⪯ X ⪯ max_condition·floor·I`.
    """
    args = read_arrays(A=(A, "nn"))
    order = len(args["A"])
    marked = np.zeros((order, order), bool) if fixed is None else np.asarray(fixed, bool)
    read_arrays(A=(A, "nn"), fixed=(marked, "nn"))
    args["fixed"] = jnp.asarray(np.argwhere(np.triu(marked | marked.T, 1)).T)
    x0: dict[str, Any] = {"X": Symmetric(np.eye(order))}
    if max_condition is not None:
        args |= read_arrays(max_condition=(max_condition, ""))
        x0["floor"] = args["max_condition"] ** -0.5
    return Problem(_distance, x0, _spectrum, _entries, args)


def _distance(x: Arrays, args: Arrays) -> Array:
    return jnp.sum((x["X"] - args["A"]) ** 2)


def _spectrum(x: Arrays, args: Arrays) -> Array:
    if "floor" not in x:
        return x["X"]
    floor = x["floor"] * jnp.eye(len(x["X"]))
    return jnp.stack([x["X"] - floor, args["max_condition"] * floor - x["X"]])


def _entries(x: Arrays, args: Arrays) -> Arrays:
    return {"diagonal": jnp.diag(x["X"]) - 1, "fixed": (x["X"] - args["A"])[*args["fixed"]]}
