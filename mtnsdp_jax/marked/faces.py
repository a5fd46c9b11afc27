"""Facial reduction of several sums of squares together.

A multiplier s with a constant term gives s(0) ≥ 0 in one and −s(0) ≥ 0 in another. Neither Gram
matrix then has an interior until the monomial 1 has left both bases. Such relations between
coefficients are found from their values at random x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mtnsdp_jax.marked.gram import Basis

_ROUNDING = 1e-12  # of a coefficient: what a relation that holds for every x may leave
_NEAR = 1e-9  # to −1: the cosine of two coefficients that may be opposite
_SPARE_SAMPLES = 8  # beyond twice the coefficients that must vanish, so that none fits by chance


class Face(NamedTuple):
    """One sum of squares."""

    basis: Basis
    present: np.ndarray  # which of its coefficients are not always zero
    values: Callable[[int], np.ndarray]  # (points, coefficients); NaN where they tell nothing

    @property
    def ties(self) -> np.ndarray:
        """The coefficients that must vanish, since no product supplies them."""
        return self.present & ~self.basis.reaches(self.present.size)


def reduced(faces: list[Face]) -> list[Face]:
    """Without the monomials whose square's coefficient is zero at every feasible x."""
    while True:
        tied = np.concatenate([face.ties for face in faces])
        corners = np.concatenate([face.basis.corners(face.present.size) for face in faces])
        points = 2 * int(tied.sum()) + _SPARE_SAMPLES
        values = np.concatenate([face.values(points) for face in faces], axis=1)
        usable = np.isfinite(values).all(axis=0) & values.any(axis=0)
        zero = np.zeros(tied.size, bool)
        zero[corners & usable] = _must_vanish(values[:, corners & usable], values[:, tied & usable])
        if not zero.any():
            return faces
        parts = np.split(zero, np.cumsum([face.present.size for face in faces])[:-1])
        faces = [
            face._replace(basis=face.basis.without_forced_zeros(face.present & ~part))
            for face, part in zip(faces, parts, strict=True)
        ]


def _must_vanish(corners: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Which corners are zero, or the opposite of another, wherever the ties hold."""

    def unit(columns: np.ndarray) -> np.ndarray:
        return columns / np.linalg.norm(columns, axis=0)

    span = linalg.orth(unit(ties), _ROUNDING)

    def beyond_ties(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rest = columns - span @ (span.T @ columns)
        return rest, np.linalg.norm(rest, axis=0)

    # A contradiction between constants is left to the solver, which will give its proof.
    if beyond_ties(unit(np.ones((len(corners), 1))))[1] <= _ROUNDING:
        return np.zeros(corners.shape[1], bool)
    rest, sizes = beyond_ties(unit(corners))
    zero = sizes <= _ROUNDING
    moving = np.flatnonzero(~zero & (np.ptp(corners, axis=0) > 0))
    directions = unit(rest[:, moving])
    i, j = np.nonzero(directions.T @ directions < _NEAR - 1)
    left = np.linalg.norm(directions[:, i] + directions[:, j], axis=0)
    zero[moving[i[left * np.minimum(sizes[moving[i]], sizes[moving[j]]) <= _ROUNDING]]] = True
    return zero
