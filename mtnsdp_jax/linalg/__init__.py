"""Functions of symmetric or Hermitian matrices, with derivatives at repeated eigenvalues."""

from mtnsdp_jax.linalg.completion import complete
from mtnsdp_jax.linalg.functions import (
    entropy,
    fidelity,
    funm,
    logm,
    powm,
    relative_entropy,
    sqrtm,
)

__all__ = ["complete", "entropy", "fidelity", "funm", "logm", "powm", "relative_entropy", "sqrtm"]
