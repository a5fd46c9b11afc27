"""Polynomials whose coefficients are JAX arrays, for models with `SumOfSquares`."""

from mtnsdp_jax.sos.building import indeterminates, stack, unknown
from mtnsdp_jax.sos.polynomial import Polynomial

__all__ = ["Polynomial", "indeterminates", "stack", "unknown"]
