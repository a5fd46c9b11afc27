"""The three ways to make a polynomial."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mtnsdp_jax.checks import read_count
from mtnsdp_jax.sos import monomials
from mtnsdp_jax.sos.polynomial import Polynomial, Support, as_polynomial
from mtnsdp_jax.structure.memory import TooLargeError

_MOST_UNKNOWNS = 10**6  # far beyond any that a Gram matrix could serve


def indeterminates(n: int) -> Polynomial:
    """The vector z of n indeterminates."""
    identity = np.eye(read_count(n, "n", 1))
    return Polynomial(identity, identity)[:]  # indexing drops the zeros for good


def stack(polynomials: Iterable[Any]) -> Polynomial:
    """A vector or a matrix, from a list or a list of lists of polynomials and numbers."""
    return as_polynomial(list(polynomials))


def unknown(
    z: Any, degrees: int | Iterable[int], start: Any = None, shape: int | tuple[int, ...] = ()
) -> Polynomial:
    """For x0: every monomial in z of those degrees, with a variable as its coefficient.

    z is the indeterminates, or some of them. The variables start as in `start`, or at zero.
    """
    used = _chosen(as_polynomial(z))
    degrees = list(degrees) if isinstance(degrees, Iterable) else [degrees]
    degrees = sorted({read_count(degree, "a degree", 0) for degree in degrees})
    limits = 0 * used, max(degrees, default=0) * used
    if (count := monomials.count_within(*limits, degrees)) > _MOST_UNKNOWNS:
        raise TooLargeError(
            f"There are {count:,} monomials of the degrees {degrees} in {used.sum()} "
            "indeterminates. Lower the degrees."
        )
    exponents = monomials.within(*limits, degrees)
    start = as_polynomial(0 if start is None else start)
    terms = (start + np.zeros(shape) * as_polynomial(z).sum()).terms
    known, places = monomials.distinct(np.r_[exponents, terms.exponents])
    if len(known) > count:
        stray = known[np.setdiff1d(places, places[:count])[:1]]
        raise ValueError(
            f"start has a term in {Polynomial([1], stray)}, of degree {stray.sum()}, which is not "
            f"among the monomials in z of the degrees {degrees}."
        )
    present = np.ones((*terms.shape, count), bool)
    values = terms.coefficients(terms.entry * count + places[count:], present.size)
    support = Support(exponents, present, variable=True)
    return Polynomial.holding(support, jnp.asarray(values.reshape(present.shape)))


def _chosen(z: Polynomial) -> np.ndarray:
    """1 for each indeterminate that is in z, and 0 for the others."""
    terms = z.terms
    plain = np.array_equal(terms.entry, terms.numbers.ravel()) and not terms.column.any()
    if not plain or np.any(terms.exponents.sum(axis=1) != 1) or np.any(terms.weight != 1):
        raise ValueError(f"z is {z}. Pass the result of sos.indeterminates, or a part of it.")
    return terms.exponents.max(axis=0)
