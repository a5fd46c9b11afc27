"""How much memory the device has, and whether a problem fits."""

import contextlib
import functools
import os
from collections.abc import Sequence
from pathlib import Path

import jax

_GIB = 2**30
# Copies that are alive at the peak of a step: of the blocks, and of each dense Newton array.
_BLOCK_COPIES, _MATRIX_COPIES = 40, 4


class TooLargeError(MemoryError, ValueError):
    """The problem needs more memory than the device has."""


@functools.cache
def capacity() -> int:
    """The bytes of the default device; for a CPU, of the machine or its container."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=16 * _GIB)


def storable() -> int:
    """The most numbers in a stored dense Jacobian. A step holds up to four such arrays."""
    return min(capacity() // 16, _GIB // 2) // 8


def chunk_size(numbers_each: int, count: int) -> int:
    """How many of `count` items to take at once, if each needs arrays of so many numbers."""
    numbers = min(capacity() // 64, _GIB // 16) // 8
    return max(1, min(count, numbers // max(1, numbers_each)))


def require_fit(shapes: Sequence[tuple[int, int]], n: int, p: int, *, dense: bool) -> None:
    blocks = 8 * _BLOCK_COPIES * sum(count * order**2 for count, order in shapes)
    newton = 8 * _MATRIX_COPIES * (dense * n**2 + n * p + p**2)
    if blocks + newton > capacity():
        raise TooLargeError(
            f"The problem needs about {(blocks + newton) / _GIB:,.1f} GiB of memory: "
            f"{blocks / _GIB:,.1f} for the blocks of G, and {newton / _GIB:,.1f} for a Newton "
            f"system of {n} variables and {p} equalities. The device has {capacity() / _GIB:,.1f}. "
            "Split large blocks, use fewer variables, or use a larger device."
        )
