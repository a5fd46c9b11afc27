"""The random nonconvex problems of the paper's section 5.2."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.checks import read_count
from mtnsdp_jax.solve import Problem


def okuno(m: int, n: int, seed: int = 0) -> Problem:
    """An instance with a block of order m and n variables, started at x = 0.

        minimise    cᵀx + ½ xᵀMx − a₁‖x‖³
        subject to  a₂I + Σ xᵢFᵢ ⪰ 0,   Σ (xᵢ − a₃)² = n a₃²

    The entries of c, M and Fᵢ are uniform on [−2, 2], a₁ and a₂ on [0, 1], and a₃ on [0.1, 2.1].
    `args` is a dict of these, by their names.
    """
    m, n = read_count(m, "m", 1), read_count(n, "n", 1)
    random = np.random.default_rng(seed)

    def symmetric(order: int) -> np.ndarray:
        upper = np.triu(random.uniform(-2, 2, (order, order)))
        return upper + np.triu(upper, 1).T

    args = {
        "c": random.uniform(-2, 2, n),
        "M": symmetric(n),
        "F": np.stack([symmetric(m) for _ in range(n)]),
        "a1": random.uniform(0, 1),
        "a2": random.uniform(0, 1),
        "a3": random.uniform(0.1, 2.1),
    }
    return Problem(_f, jnp.zeros(n), _G, _h, {name: jnp.asarray(a) for name, a in args.items()})


def _f(x: Array, args: dict[str, Any]) -> Array:
    # ‖x‖³ has zero first and second derivatives at 0, where autodiff of the plain form gives NaN.
    square = x @ x
    cube = jnp.where(square > 0, jnp.where(square > 0, square, 1) ** 1.5, 0)
    return args["c"] @ x + x @ args["M"] @ x / 2 - args["a1"] * cube


def _G(x: Array, args: dict[str, Any]) -> Array:
    return args["a2"] * jnp.eye(args["F"].shape[-1]) + jnp.tensordot(x, args["F"], 1)


def _h(x: Array, args: dict[str, Any]) -> Array:
    return x @ (x - 2 * args["a3"])  # Σ (xᵢ − a₃)² − n a₃², without the cancellation
