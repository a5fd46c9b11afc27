"""Ready-made models. Each takes the user's data and returns a `Problem`."""

from mtnsdp_jax.problems.attraction import region_of_attraction
from mtnsdp_jax.problems.channel import channel_capacity
from mtnsdp_jax.problems.correlation import nearest_correlation
from mtnsdp_jax.problems.entanglement import relative_entropy_of_entanglement
from mtnsdp_jax.problems.feedback import hermite_feedback, hinf_feedback, lq_feedback
from mtnsdp_jax.problems.okuno_family import okuno
from mtnsdp_jax.problems.power import power_flow
from mtnsdp_jax.problems.tomography import state_tomography
from mtnsdp_jax.problems.truss import truss_buckling, truss_vibration

__all__ = [
    "channel_capacity",
    "hermite_feedback",
    "hinf_feedback",
    "lq_feedback",
    "nearest_correlation",
    "okuno",
    "power_flow",
    "region_of_attraction",
    "relative_entropy_of_entanglement",
    "state_tomography",
    "truss_buckling",
    "truss_vibration",
]
