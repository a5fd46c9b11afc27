"""SciPy's two forms of bounds, as a pair (lower, upper)."""

import contextlib
import inspect
import numbers
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mtnsdp_jax.model.variables import Layout


def from_scipy(bounds: Any, layout: Layout) -> Any:
    """Anything in neither form is returned as it is."""
    shape = layout.leaves[0].shape
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(np.squeeze(s) if np.size(s) == 1 else s for s in (bounds.lb, bounds.ub))
    if len(layout.leaves) != 1 or len(shape) != 1 or not _are_pairs(bounds, shape[0]):
        return bounds
    lows, highs = (list(side) for side in zip(*bounds, strict=True))
    if len(bounds) != 2 or isinstance(bounds, np.ndarray):
        return lows, highs
    # A tuple of lists or arrays is how (lower, upper) is written, and is never SciPy's habit.
    in_scipys_style = isinstance(bounds, list) or isinstance(bounds[0], tuple)
    if in_scipys_style and (lows[1] is None or lows[1] != highs[0]):
        warnings.warn(
            f"bounds={bounds} is read as (lower, upper), not as SciPy's pair for each variable. "
            f"For SciPy's meaning, pass bounds=({lows}, {highs}) or scipy.optimize.Bounds. For "
            "this one without a warning, pass a tuple of two lists.",
            stacklevel=_outside_the_package(),
        )
    return bounds


def _are_pairs(bounds: Any, count: int) -> bool:
    def is_limit(value: Any) -> bool:
        return value is None or isinstance(value, numbers.Real)

    if not isinstance(bounds, tuple | list | np.ndarray) or getattr(bounds, "ndim", 2) != 2:
        return False
    plain = (
        isinstance(p, tuple | list | np.ndarray) and getattr(p, "ndim", 1) == 1 for p in bounds
    )
    return (
        len(bounds) == count
        and all(plain)
        and all(len(p) == 2 and all(map(is_limit, p)) for p in bounds)
    )


def _outside_the_package() -> int:
    """The stack level of the user's own call."""
    ours = str(Path(__file__).parents[1]) + os.sep, contextlib.__file__  # its decorators too
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    return level
