"""Single precision, for work on large blocks that only steers a step.

An error here moves the step off its aim on the central path by that share, and leaves the primal
and dual equations exact. So it does not limit the accuracy of a solution.
"""

import jax.numpy as jnp
from jax import Array, lax

from mtnsdp_jax.stacks import cones

ORDER = 200  # from which it saves time
_SPREAD = 1e3  # of eigenvalues, up to which the least keeps three digits


def matmul(A: Array, B: Array) -> Array:
    (A, a), (B, b) = _scaled(A), _scaled(B)
    return a * b * cones.matmul(A, B).astype(float)


def eigh(A: Array) -> tuple[Array, Array]:
    """Of positive definite blocks. Double precision takes over if one is ill-conditioned."""
    scaled, size = _scaled(A)
    values, vectors = (part.astype(float) for part in cones.eigh(scaled))
    accurate = jnp.all(_SPREAD * values[:, 0] > values[:, -1])
    return lax.cond(accurate, lambda: (size[:, 0] * values, vectors), lambda: cones.eigh(A))


def _scaled(A: Array) -> tuple[Array, Array]:
    """Into the narrower range."""
    size = cones.divisor(cones.block_sizes(A))[:, None, None]
    return (A / size).astype(jnp.float32), size
