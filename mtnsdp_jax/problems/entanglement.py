"""The relative entropy of entanglement."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax import linalg
from mtnsdp_jax.checks import read_count
from mtnsdp_jax.model.variables import Hermitian
from mtnsdp_jax.problems.data import read_arrays
from mtnsdp_jax.solve import Problem

Arrays = dict[str, Array]


def relative_entropy_of_entanglement(rho: Any, dimensions: tuple[int, int]) -> Problem:
    """The nearest state to ρ that has a positive partial transpose:

        minimise tr(ρ log ρ − ρ log σ)   subject to   σ ⪰ 0,   σ^Γ ⪰ 0,   tr σ = 1

    `dimensions` are those of the two subsystems. Up to 2 × 3 these are the separable states, and
    beyond that the value is a lower bound. It is in nats.
    """
    first, second = (read_count(size, "a dimension", 1) for size in dimensions)
    rho, order = read_arrays(rho=(rho, "dd"))["rho"].astype(complex), first * second
    if len(rho) != order:
        raise ValueError(f"rho has order {len(rho)}, but the dimensions multiply to {order}.")
    args = {"rho": rho.reshape(first, second, first, second), "entropy": linalg.entropy(rho)}
    return Problem(_divergence, Hermitian(np.eye(order) / order), _positive, _unit_trace, args)


def _divergence(sigma: Array, args: Arrays) -> Array:
    return -args["entropy"] - jnp.vdot(args["rho"], linalg.logm(sigma)).real


def _positive(sigma: Array, args: Arrays) -> Array:
    transposed = sigma.reshape(args["rho"].shape).swapaxes(1, 3).reshape(sigma.shape)
    return jnp.stack([sigma, transposed])


def _unit_trace(sigma: Array, args: Arrays) -> Array:
    return jnp.trace(sigma).real - 1
