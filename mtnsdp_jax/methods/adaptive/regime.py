"""All that differs between linear and nonlinear problems."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import Phase, variable_sizes
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton.cones import Blocks


class Regime(NamedTuple):
    # Fills in the mu, the relaxation and the margin of a cold phase, given each block's least
    # eigenvalue and whether it needs relaxing.
    open: Callable[[FlatProblem, Phase, Blocks, Blocks], Phase]
    step: Callable[[FlatProblem, Iterate, int], tuple[Iterate, Values]]
    # Whether inflating x can make a gradient small.
    inflates: bool
    # Whether a run that has stalled should start again, and from where.
    wants_restart: Callable[[Iterate], Array]
    restart_point: Callable[[FlatProblem, Iterate], Array]
    # A stall counts as unbounded if f has fallen by so many times its unit.
    ray: float

    def sizes(self, x: Array) -> Array:
        """The weights of the gradient's entries in the stationarity test."""
        return variable_sizes(x) if self.inflates else jnp.ones_like(x)
