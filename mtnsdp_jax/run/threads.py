"""Keeping LAPACK's threads from fighting XLA's."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from mtnsdp_jax.model.functions import Functions
from mtnsdp_jax.model.model import Data, Model

_LARGE = 600  # the order from which threads pay
_lock = threading.Lock()
_counts: list[list[int]] = []  # one entry a run in progress; the first holds the counts to restore


@functools.cache
def _libraries() -> list[Any]:
    importlib.import_module("scipy.linalg")  # loads the OpenBLAS whose LAPACK JAX calls
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def lapack_threads(model: Model, data: Data) -> Iterator[None]:
    """Limit OpenBLAS to one thread, until the last of any concurrent runs has ended.

    Its idle threads spin after each call, and so take cores from the XLA product that follows.
    Only factorising matrices of a large order gains more from them than that loses.
    """
    assert data.plan is not None
    orders = [order for _, order in Functions(model, data).shapes]
    if max([model.variables.size * (data.plan.arrow is None), *orders]) >= _LARGE:
        yield
        return
    with _lock:
        _counts.append([library.get_num_threads() for library in _libraries()])
        for library in _libraries():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for library, count in zip(_libraries(), _counts.pop(), strict=True):
                library.set_num_threads(count)
