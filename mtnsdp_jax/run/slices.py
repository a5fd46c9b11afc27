"""The three programs that the host drives, compiled side by side or read from the cache."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from mtnsdp_jax.run import cache


class Slices(NamedTuple):
    start: Callable[..., Any]  # (data, start, limits) to (hoisted, run)
    advance: Callable[..., Any]  # (data, hoisted, run, until) to run
    finish: Callable[..., Any]  # (data, run) to the solution

    def compiled(self, inputs: tuple[Any, ...], options: Any, device: Any, key: Any) -> "Slices":
        """For inputs like these. XLA works on one program while Python traces the next.

        `key` must describe all that the first two depend on.
        """
        data, path = inputs[0], cache.entry(key)
        trees: Any = jax.tree.structure(inputs), jax.tree.structure(data)

        # With flat inputs these two hold none of the user's types, and so can be stored.
        def start(leaves: list[Any]) -> Any:
            return self.start(*trees[0].unflatten(leaves))

        def advance(leaves: list[Any], *rest: Any) -> Any:
            return self.advance(trees[1].unflatten(leaves), *rest)

        stored = cache.load(path, device)
        with ThreadPoolExecutor(3) as pool, jax.default_device(device):

            def submit(traced: Any) -> Future[Any]:
                return pool.submit(traced.lower().compile, options)

            opening = stored[0] if stored else jax.jit(start).trace(jax.tree.leaves(inputs))
            hoisted, run = jax.tree.map(_shape, opening.out_info)
            if not stored:  # the largest goes first
                loop = jax.jit(advance).trace(jax.tree.leaves(data), hoisted, run, np.int32(0))
                futures = [submit(loop), submit(opening)]
            finish = submit(jax.jit(self.finish).trace(data, run)).result()
        first, second = stored or (future.result() for future in reversed(futures))
        if not stored:
            cache.store(path, [first, second])
        return Slices(
            lambda *inputs: first(jax.tree.leaves(inputs)),
            lambda data, *rest: second(jax.tree.leaves(data), *rest),
            finish,
        )


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)
