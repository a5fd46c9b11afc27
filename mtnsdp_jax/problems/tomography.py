"""Quantum state tomography."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.model.variables import Hermitian
from mtnsdp_jax.problems.data import read_arrays
from mtnsdp_jax.solve import Problem

Arrays = dict[str, Array]


def state_tomography(effects: Any, counts: Any) -> Problem:
    """The density matrix most likely to have given the counts:

        minimise −Σ fᵢ log tr(Eᵢ ρ)   subject to   ρ ⪰ 0,   tr ρ = 1

    `effects` is a stack of the measurement operators Eᵢ, and fᵢ is outcome i's share of `counts`.
    """
    args = read_arrays(effects=(effects, "kdd"), counts=(counts, "k"))
    order = args["effects"].shape[-1]
    return Problem(_surprise, Hermitian(np.eye(order) / order), _state, _unit_trace, args)


def _surprise(rho: Array, args: Arrays) -> Array:
    probabilities = jnp.einsum("kab,ba->k", args["effects"], rho).real
    shares = args["counts"] / jnp.sum(args["counts"])
    return -shares @ jnp.log(jnp.where(shares > 0, probabilities, 1))


def _state(rho: Array, args: Arrays) -> Array:
    return rho


def _unit_trace(rho: Array, args: Arrays) -> Array:
    return jnp.trace(rho).real - 1
