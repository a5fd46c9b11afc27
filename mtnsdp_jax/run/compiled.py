"""The loop's parts under `jax.jit`, kept for the models that were solved most recently."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec

from mtnsdp_jax.flat.problem import FlatProblem, Hoisted
from mtnsdp_jax.model.equations import walk
from mtnsdp_jax.model.functions import Functions
from mtnsdp_jax.model.model import Data, Model
from mtnsdp_jax.newton.system import Point
from mtnsdp_jax.run import compiler, convert, log, loop, sensitivity
from mtnsdp_jax.run.convert import Start
from mtnsdp_jax.run.loop import Limits, Run, Settings
from mtnsdp_jax.run.slices import Slices
from mtnsdp_jax.solution import Solution
from mtnsdp_jax.structure.memory import device_of

_STEPS = "step", "tangential_step", "centering_step"
_KEPT = 32  # compiled solvers; each holds some tens of megabytes
_TINY = 5e4  # about the flops of a step, up to which its code is not worth optimising


class Compiled:
    """The jitted functions of one model under one set of settings."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.step_seconds = math.inf  # as last seen by the driver, which sizes its slices by it
        self._slices: dict[Any, Slices] = {}
        # These may be called under any transformation.
        self.init = self._jit(lambda *inputs: self._start(*inputs, lazy=False)[1])
        self.steps = {name: self._jit(functools.partial(self._step, name)) for name in _STEPS}
        self.view = jax.jit(lambda data, point: convert.unpack_point(Functions(model, data), point))
        self.solve = {log: self._jit(functools.partial(self._solve, log)) for log in (False, True)}
        self.attach = self._jit(functools.partial(sensitivity.attach, model, settings.method))

    @property
    def programs(self) -> int:
        """For how many kinds of input the loop has been compiled."""
        return len(self._slices)

    def slices(
        self, data: Data, start: Start, limits: Limits, announce: Callable[[], object]
    ) -> Slices:
        """The programs for inputs like these. If they are yet to be compiled, `announce` first."""
        leaves, tree = jax.tree.flatten(inputs := (data, start, limits))
        device = device_of(leaves)
        spread = any(len(leaf.devices()) > 1 for leaf in leaves if isinstance(leaf, Array))
        key = tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device, spread
        if key not in self._slices:
            announce()
            tiny = _is_tiny(self.model)
            plain = Slices(self._start, self._advance, self._finish)
            if self.settings.mesh is None and not spread:
                described = self.model, self.settings, key[:2], str(device), device.device_kind
                self._slices[key] = plain.compiled(inputs, tiny, device, described)
            else:
                options = compiler.options(device, tiny)
                self._slices[key] = Slices(*(self._jit(f, compiler_options=options) for f in plain))
        return self._slices[key]

    def _jit(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        """On a mesh every device runs the whole function, and they differ only in their chunks."""
        if (mesh := self.settings.mesh) is not None:
            whole = PartitionSpec()
            function = jax.shard_map(
                function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
            )
        return jax.jit(function, **options)

    def problem(
        self, data: Data, hoisted: Hoisted | None = None, near: Array | None = None
    ) -> FlatProblem:
        return FlatProblem(self.model, data, self.settings.direction, hoisted, near)

    def _start(
        self, data: Data, start: Start, limits: Limits, *, lazy: bool = True
    ) -> tuple[Hoisted, Run]:
        problem = self.problem(data, near=self.model.variables.pack(start.x))
        guess = convert.pack_start(problem, start)
        return problem.hoisted, loop.start(problem, self.settings, guess, limits, lazy=lazy)

    def _advance(self, data: Data, hoisted: Hoisted, run: Run, until: Array) -> Run:
        return loop.advance(self.problem(data, hoisted), self.settings, run, until)

    def _finish(self, data: Data, run: Run) -> Solution:
        return convert.finish(Functions(self.model, data), run)

    def _step(self, name: str, data: Data, run: Run) -> Run:
        problem = self.problem(data, near=run.iterate.point.x)
        if name == "step":
            fresh = run._replace(iterate=self.settings.method.refresh(problem, run.iterate))
            return loop.step(problem, self.settings, fresh, guarded=True)
        iterate = getattr(self.settings.method, name)(problem, run.iterate)
        return run._replace(iterate=loop.firmly_typed(loop.agreed(iterate, self.settings)))

    def _solve(
        self, verbose: bool, data: Data, start: Start, limits: Limits
    ) -> tuple[Point, Solution]:
        hoisted, run = self._start(data, start, limits)
        problem, run = self.problem(data, hoisted), loop.batched_alike(run, (data, start))
        if verbose:
            jax.debug.callback(functools.partial(log.say, log.header(problem, self.settings)))
        run = loop.complete(problem, self.settings, run, log.traced_row if verbose else None)
        solution = self._finish(data, run)
        if verbose:
            jax.debug.callback(log.summary, solution)
        return run.iterate.best.point, solution


def _is_tiny(model: Model) -> bool:
    programs, n = (model.f, model.G, model.h), model.variables.size
    if any(e.primitive.name in ("while", "scan") for p in programs for e in walk(p.jaxpr)):
        return False
    blocks = sum(count * order**2 * (4 * order + n) for count, order in model.blocks.shapes)
    return n * (n**2 + blocks + sum(map(model.widest, programs))) <= _TINY


@functools.lru_cache(maxsize=_KEPT)
def compiled(model: Model, settings: Settings) -> Compiled:
    return Compiled(model, settings)
