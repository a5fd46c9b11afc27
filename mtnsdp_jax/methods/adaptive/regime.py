"""All that differs between linear and nonlinear problems."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from mtnsdp_jax.flat.problem import FlatProblem
from mtnsdp_jax.methods.adaptive.memory import Phase
from mtnsdp_jax.methods.base import Iterate
from mtnsdp_jax.model.functions import Values
from mtnsdp_jax.newton.cones import Blocks


class Regime(NamedTuple):
    # Fills in the mu, the relaxation and the margin of a cold phase, given each block's least
    # eigenvalue and whether it needs relaxing.
    open: Callable[[FlatProblem, Phase, Blocks, Blocks], Phase]
    step: Callable[[FlatProblem, Iterate, int], tuple[Iterate, Values]]
    # The weights of the gradient's entries in the stationarity test.
    sizes: Callable[[Array], Array]
    # Whether a run that has stalled should start again, and from where.
    wants_restart: Callable[[Iterate], Array]
    restart_point: Callable[[FlatProblem, Iterate], Array]
    # A stall counts as unbounded if f has fallen by so many times its unit.
    ray: float
