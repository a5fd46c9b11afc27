"""The capacity of parallel Gaussian channels."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.problems.data import read_arrays
from mtnsdp_jax.solve import Problem

Arrays = dict[str, Array]


def channel_capacity(a: Any, r: Any, budget: Any = None) -> Problem:
    """Share power x between channels whose noise is aᵢxᵢ + rᵢ. Over `{"x", "t"}`:

        minimise    −½ Σ log(1 + tᵢ)
        subject to  Σ xᵢ ≤ budget,   x ≥ 0,   t ≥ 0,   [[1 − aᵢtᵢ, √rᵢ], [√rᵢ, aᵢxᵢ + rᵢ]] ⪰ 0

    Each block says that tᵢ ≤ xᵢ / (aᵢxᵢ + rᵢ). The budget defaults to one unit a channel.
    """
    args = read_arrays(a=(a, "n"), r=(r, "n"))
    count = args["a"].size
    args |= read_arrays(budget=(count if budget is None else budget, ""))
    x = jnp.full(count, args["budget"] / (2 * count))
    x0 = {"x": x, "t": x / (args["a"] * x + args["r"]) / 2}
    return Problem(_negative_capacity, x0, _limits, None, args)


def _negative_capacity(x: Arrays, args: Arrays) -> Array:
    return -jnp.sum(jnp.log1p(x["t"])) / 2


def _limits(x: Arrays, args: Arrays) -> Arrays:
    a, r = args["a"], args["r"]
    blocks = jnp.array([[1 - a * x["t"], jnp.sqrt(r)], [jnp.sqrt(r), a * x["x"] + r]])
    budget = args["budget"] - jnp.sum(x["x"])
    return {"channels": jnp.moveaxis(blocks, -1, 0), "budget": budget, **x}
