"""The three programs that the host drives, compiled side by side or read from the cache."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from mtnsdp_jax.run import cache, compiler

# A start or a finish that handles fewer numbers than this runs too briefly to repay optimising it.
_BRIEF = 10**5


class Slices(NamedTuple):
    start: Callable[..., Any]  # (data, start, limits) to (hoisted, run)
    advance: Callable[..., Any]  # (data, hoisted, run, until) to run
    finish: Callable[..., Any]  # (data, run) to the solution

    def compiled(self, inputs: tuple[Any, ...], tiny: bool, device: Any, key: Any) -> "Slices":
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

            def submit(traced: Any, tiny: bool) -> Future[Any]:
                return pool.submit(traced.lower().compile, compiler.options(device, tiny))

            opening = stored[0] if stored else jax.jit(start).trace(jax.tree.leaves(inputs))
            hoisted, run = jax.tree.map(_shape, opening.out_info)
            brief = tiny or sum(a.size for a in jax.tree.leaves((inputs, hoisted, run))) < _BRIEF
            if not stored:
                loop = jax.jit(advance).trace(jax.tree.leaves(data), hoisted, run, np.int32(0))
                looping = submit(loop, tiny)  # first, since it takes the longest
                futures = [submit(opening, brief), looping]
            finish = submit(jax.jit(self.finish).trace(data, run), brief).result()
        first, second = stored or (future.result() for future in futures)
        if not stored:
            cache.store(path, [first, second])
        return Slices(
            lambda *inputs: first(jax.tree.leaves(inputs)),
            lambda data, *rest: second(jax.tree.leaves(data), *rest),
            finish,
        )


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)
