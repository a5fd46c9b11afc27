"""Monomials, as rows of exponents."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def sort_keys(exponents: np.ndarray) -> list[np.ndarray]:
    """For `np.lexsort`: by degree, and then as in 1, a, b, a², ab, b²."""
    return [*-exponents.T[::-1], exponents.sum(axis=1)]


def distinct(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial once and in order; and the place among those of each that was given."""
    order = np.lexsort(sort_keys(exponents))
    first = is_new(exponents[order])
    places = np.empty(order.size, int)
    places[order] = np.cumsum(first) - 1
    return exponents[order[first]], places


def is_new(rows: np.ndarray) -> np.ndarray:
    """Which rows differ from the one before."""
    new = np.ones(len(rows), bool)
    new[1:] = np.any(rows[1:] != rows[:-1], axis=1)
    return new


def count_within(low: np.ndarray, high: np.ndarray, degrees: Iterable[int]) -> int:
    """How many monomials `within` would give."""
    return sum(_ways(low, high)[0][degree] for degree in degrees if degree <= high.sum())


def within(low: np.ndarray, high: np.ndarray, degrees: Iterable[int]) -> np.ndarray:
    """All the monomials of those degrees whose exponents lie between those limits, in order."""
    ways = _ways(low, high)
    left = np.array(sorted(degree for degree in degrees if degree <= high.sum()), int)
    found = np.zeros((left.size, 0), int)
    for least, most, later in zip(low, high, ways[1:], strict=True):
        powers = np.arange(most, least - 1, -1)
        rest = left[:, None] - powers
        rows, columns = np.nonzero(np.isin(rest, np.flatnonzero(later)))
        found, left = np.c_[found[rows], powers[columns]], rest[rows, columns]
    return found[left == 0]


def _ways(low: np.ndarray, high: np.ndarray) -> list[Any]:
    """For each i and each degree, the count of monomials in the indeterminates from i on."""
    ways = [np.ones(1, object)]  # Python's integers, which cannot overflow
    for least, most in zip(low[::-1], high[::-1], strict=True):
        allowed = np.array([int(power >= least) for power in range(most + 1)], object)
        ways.append(np.convolve(ways[-1], allowed))
    return ways[::-1]
