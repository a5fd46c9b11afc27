"""Functions of symmetric or Hermitian matrices, with derivatives at repeated eigenvalues."""

from mtnsdp_jax.linalg.functions import (
    entropy,
    fidelity,
    funm,
    logm,
    powm,
    relative_entropy,
    sqrtm,
)

__all__ = ["entropy", "fidelity", "funm", "logm", "powm", "relative_entropy", "sqrtm"]
