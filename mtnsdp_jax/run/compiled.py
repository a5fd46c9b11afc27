"""The loop's parts under `jax.jit`, kept for the models that were solved most recently."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec

from mtnsdp_jax.flat.problem import FlatProblem, Hoisted
from mtnsdp_jax.model.functions import Functions
from mtnsdp_jax.model.model import Data, Model
from mtnsdp_jax.newton.system import Point
from mtnsdp_jax.run import convert, log, loop, sensitivity
from mtnsdp_jax.run.convert import Start
from mtnsdp_jax.run.loop import Limits, Run, Settings
from mtnsdp_jax.solution import Solution

_STEPS = "step", "tangential_step", "centering_step"
_KEPT = 32  # compiled solvers; each holds some tens of megabytes


# The loop is hundreds of small kernels. On a CPU these options halve the time to compile them: the
# older emitters, one kernel for each reduction, and the matrix library for products alone. Without
# the last pass named, an optimisation barrier also stops fusion.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,while-loop-invariant-code-motion,cse_barrier_expander"
    ),
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those that this version of XLA knows. It takes them only for an outermost jit."""
    if jax.default_backend() != "cpu":
        return {}
    known: dict[str, Any] = {}
    with jax.core.eval_context():
        probe = jax.jit(jax.lax.optimization_barrier).lower(0.0)
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})  # type: ignore[dict-item]
            known[name] = value
    return known


class Compiled:
    """The jitted functions of one model under one set of settings."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.step_seconds = math.inf  # as last seen by the driver, which sizes its slices by it
        outermost = functools.partial(self._jit, compiler_options=_compiler_options())
        self.start = outermost(self._start)
        self.advance = outermost(self._advance)
        self.finish = outermost(self._finish)
        # These may be called under any transformation.
        self.init = self._jit(lambda *inputs: self._start(*inputs)[1])
        self.steps = {name: self._jit(functools.partial(self._step, name)) for name in _STEPS}
        self.view = jax.jit(lambda data, point: convert.unpack_point(Functions(model, data), point))
        self.solve = {log: self._jit(functools.partial(self._solve, log)) for log in (False, True)}
        self.attach = self._jit(functools.partial(sensitivity.attach, model, settings.method))

    def _jit(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        """On a mesh every device runs the whole function, and they differ only in their chunks."""
        if (mesh := self.settings.mesh) is not None:
            whole = PartitionSpec()
            function = jax.shard_map(
                function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
            )
        return jax.jit(function, **options)

    def problem(self, data: Data, hoisted: Hoisted | None = None) -> FlatProblem:
        return FlatProblem(self.model, data, self.settings.direction, hoisted)

    def _start(self, data: Data, start: Start, limits: Limits) -> tuple[Hoisted, Run]:
        problem = self.problem(data)
        guess = convert.pack_start(problem, start)
        return problem.hoisted, loop.start(problem, self.settings, guess, limits)

    def _advance(self, data: Data, hoisted: Hoisted, run: Run, until: Array) -> Run:
        return loop.advance(self.problem(data, hoisted), self.settings, run, until)

    def _finish(self, data: Data, run: Run) -> Solution:
        return convert.finish(Functions(self.model, data), run)

    def _step(self, name: str, data: Data, run: Run) -> Run:
        problem = self.problem(data)
        if name == "step":
            fresh = run._replace(iterate=self.settings.method.refresh(problem, run.iterate))
            return loop.step(problem, self.settings, fresh, guarded=True)
        iterate = getattr(self.settings.method, name)(problem, run.iterate)
        return run._replace(iterate=loop.firmly_typed(iterate))

    def _solve(
        self, verbose: bool, data: Data, start: Start, limits: Limits
    ) -> tuple[Point, Solution]:
        hoisted, run = self._start(data, start, limits)
        problem = self.problem(data, hoisted)
        if verbose:
            jax.debug.callback(functools.partial(log.say, log.header(problem, self.settings)))
        run = loop.complete(problem, self.settings, run, log.traced_row if verbose else None)
        solution = self._finish(data, run)
        if verbose:
            jax.debug.callback(log.summary, solution)
        return run.iterate.best.point, solution


@functools.lru_cache(maxsize=_KEPT)
def compiled(model: Model, settings: Settings) -> Compiled:
    return Compiled(model, settings)
