"""The forms of one problem that the host tries in turn, and the choice among their results.

Cliques and conjugate gradients give way to dense matrices, while those fit. No analysis can tell
beforehand whether they will stall.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from mtnsdp_jax.newton.solvers.matrix_free import MatrixFreeSolver
from mtnsdp_jax.options import Watch
from mtnsdp_jax.run.driver import Result
from mtnsdp_jax.run.loop import Settings
from mtnsdp_jax.run.prepare import Prepared, plan_for
from mtnsdp_jax.status import Status

_VERDICTS = Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED
_SHORT_OF_TOLERANCE = Status.STALLED, Status.ALMOST_SOLVED  # after which the next form is tried
_STOPS = Status.TIME_LIMIT, Status.INTERRUPTED


def in_order(prepared: Prepared, settings: Settings, differentiated: bool) -> Iterator[Prepared]:
    """Each is made only when it is reached. A derivative is attached to the model as it is."""
    if not differentiated and (faster := prepared.faster()):
        yield faster
    data = prepared.data
    if isinstance(solver := data.plan.solver, MatrixFreeSolver) and solver.break_even:
        impatient = replace(data.plan, solver=replace(solver, gives_up=np.int32(1)))
        yield prepared._replace(data=data._replace(plan=impatient))
        data = data._replace(plan=plan_for(prepared.model, data, settings, dense=True).plan)
    yield prepared._replace(data=data)
    if not differentiated and (surer := prepared.surer()):
        yield surer


def best_of(
    attempts: Iterable[Prepared], drive: Callable[[Prepared, Watch], Result], watch: Watch
) -> Result:
    """The first verdict, or else the best point of all. They share the time limit."""
    began, limit = time.perf_counter(), watch.time_limit
    results: list[Result] = []
    for prepared in attempts:
        if limit is not None and results:
            watch = replace(watch, time_limit=max(0, limit - (time.perf_counter() - began)))
        results.append(drive(prepared, watch))
        if int(results[-1].solution.status) not in _SHORT_OF_TOLERANCE:
            break
    last = results[-1].solution
    if len(results) == 1 or int(last.status) in _VERDICTS:
        return results[-1]
    kept = min(reversed(results), key=lambda r: (int(r.best.grade), float(r.best.score)))
    if int(last.status) in _STOPS:  # the user should hear why the run ended
        return kept._replace(solution=replace(kept.solution, status=last.status, cause=last.cause))
    return kept
