"""Cutting the sparse solver's factors into the tiles by which it solves."""

import math
from collections.abc import Sequence

import numpy as np

from mtnsdp_jax.newton.solvers.multifrontal import Stage
from mtnsdp_jax.newton.solvers.tiles import Tiles
from mtnsdp_jax.structure.grouping import batches

_SIDES = 4, 8, 16, 32
_PRODUCT, _INDEX, _ROUND = 0.5, 5, 2000  # nanoseconds: for an entry, for a row, and for a round


def cut_into_tiles(stages: Sequence[Stage], heights: Sequence[np.ndarray], count: int) -> Tiles:
    """For `count` unknowns, and the height of each front above the leaves of its tree."""
    side = min(_SIDES, key=lambda side: _cost(side) * _how_many(stages, count, side))
    end = count + sum(stage.pivots.size for stage in stages)  # of the vector
    found, levels, slot, offset = [], [], count, 0
    for stage, height in zip(stages, heights, strict=True):
        *_, rows, columns = stage.panels
        pivots, boundary = (a.reshape(height.size, -1) for a in (stage.pivots, stage.boundary))
        slots = np.where(pivots < count, slot + np.arange(pivots.size).reshape(-1, rows), end)
        pivots, boundary = (np.where(a < count, a, end) for a in (pivots, boundary))
        corners = offset + rows * columns * np.arange(height.size)
        # A front's X takes the right side to its slots. The rest of its panel comes after.
        halves = (
            (pivots, slots, corners, (1, columns)),
            (slots, boundary, corners + rows, (columns, 1)),
        )
        for delay, half in enumerate(halves):
            tiles, fronts = _cut(*half, side, end)
            found.append(tiles)
            levels.append(2 * height.ravel()[fronts] + delay)
        slot, offset = slot + pivots.size, offset + math.prod(stage.panels)
    blank = np.full((1, side), end)
    found.append(Tiles(blank, blank, np.zeros(1, int), np.zeros((1, 2), int)))
    level = np.concatenate(levels)
    rounds = batches(np.arange(level.size), level, _cost(side), _ROUND)
    return Tiles(*(np.concatenate(arrays)[rounds] for arrays in zip(*found, strict=True)))


def _cost(side: int) -> float:
    return _PRODUCT * side**2 + _INDEX * side


def _how_many(stages: Sequence[Stage], count: int, side: int) -> int:
    def pieces(unknowns: np.ndarray) -> np.ndarray:
        return -(-np.sum(unknowns < count, axis=-1) // side)

    return sum(np.sum(pieces(s.pivots) * (pieces(s.pivots) + pieces(s.boundary))) for s in stages)


def _cut(
    sources: np.ndarray,
    targets: np.ndarray,
    corners: np.ndarray,
    strides: tuple[int, int],
    side: int,
    end: int,
) -> tuple[Tiles, np.ndarray]:
    """One matrix of each front, as the tiles that are not all padding; and the front of each."""

    def pieces(places: np.ndarray) -> np.ndarray:
        padded = np.pad(places, [(0, 0), (0, -places.shape[1] % side)], constant_values=end)
        return padded.reshape(len(places), -1, side)

    sources, targets = pieces(sources), pieces(targets)
    front, i, j = np.nonzero((sources[:, :, None, 0] < end) & (targets[:, None, :, 0] < end))
    corners = corners[front] + side * (i * strides[0] + j * strides[1])
    tiles = Tiles(sources[front, i], targets[front, j], corners, np.tile(strides, (front.size, 1)))
    return tiles, front
