"""Pictures of a run. Each function draws on `ax`, or on new axes, and returns the figure."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mtnsdp_jax.checks import needs_extra
from mtnsdp_jax.methods.okuno import Okuno
from mtnsdp_jax.solution import Iterates, Solution
from mtnsdp_jax.solve import Problem

with needs_extra("plot"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

__all__ = ["convergence", "eigenvalues", "order", "path"]

Runs = Solution | Mapping[Any, Solution]

# Markers and dashes carry the meaning, so that a picture still reads in grey.
_MARKERS = "os^Dv<P*"
_COLOURS = "#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"
_GRID = 300


def convergence(solutions: Runs, ax: Axes | None = None) -> Any:
    """The KKT residual and mu at each step, for one solution or a dict of them."""
    ax = _step_axes(ax, "KKT residual (markers) and μ (dashed)")
    for name, solution, style in _styled(solutions):
        steps = np.arange(1, int(solution.steps) + 1)
        ax.plot(steps, solution.history.kkt[: steps.size], label=name or "KKT residual", **style)
        label = None if name else "μ"
        ax.plot(
            steps, solution.history.mu[: steps.size], "--", color=style["color"], lw=1, label=label
        )
    ax.set_yscale("log", nonpositive="mask")
    ax.legend()
    return ax.figure


def order(solutions: Runs, alpha: Any = None, ax: Axes | None = None) -> Any:
    """The observed order of convergence, beside 1 + alpha for one alpha or for several.

    With r the KKT residual, the order at step k is log(rₖ / rₖ₋₁) / log(rₖ₋₁ / rₖ₋₂).
    """
    ax = _step_axes(ax, "observed order of convergence")
    for name, solution, style in _styled(solutions):
        with np.errstate(all="ignore"):
            falls = np.diff(np.log(np.asarray(solution.history.kkt)[: int(solution.steps)]))
            orders = np.where((falls[1:] < 0) & (falls[:-1] < 0), falls[1:] / falls[:-1], np.nan)
        ax.plot(np.arange(orders.size) + 3, orders, label=name or "observed", **style)
    for i, value in enumerate([] if alpha is None else np.atleast_1d(alpha)):
        ax.axhline(1 + value, color="0.4", ls=":", zorder=0, label=None if i else "1 + α")
    ax.set_ylim(max(0.5, ax.get_ylim()[0]), min(3.0, max(ax.get_ylim()[1], 1.5)))
    ax.legend()
    return ax.figure


def eigenvalues(solution: Solution, ax: Axes | None = None) -> Any:
    """The eigenvalues of G and Y along a run that had `keep_iterates=True`.

    Those that stay large give the ranks. If the two ranks add up to the order, complementarity is
    strict; otherwise a pair falls only like √mu.
    """
    iterates = _iterates(solution)
    ax = _step_axes(ax, "eigenvalue")
    for name, values, style in (
        ("G", iterates.G_eigenvalues, "k-"),
        ("Y", iterates.Y_eigenvalues, "r--"),
    ):
        for line in ax.plot(values, style, lw=1)[:1]:
            line.set_label(name)
    ax.set_yscale("log", nonpositive="mask")
    ax.legend()
    return ax.figure


def path(problem: Problem, solution: Solution, ax: Axes | None = None, limits: Any = None) -> Any:
    """For two variables: the feasible set, the central path, and the steps of a run.

    The run must have had `keep_iterates=True`. `limits` is ((left, right), (bottom, top)).
    """
    iterates = _iterates(solution)
    points, halfway = _coordinates(iterates.x), _coordinates(iterates.halfway)
    if points.shape[1] != 2:
        raise ValueError(f"path draws problems of two variables, but this has {points.shape[1]}.")
    central = _central_path(problem, solution)
    if limits is None:
        drawn = np.vstack([points, halfway, central])
        margin = 0.3 * np.ptp(drawn, axis=0).max() or 1.0
        limits = np.c_[drawn.min(axis=0) - margin, drawn.max(axis=0) + margin]
    ax = ax or pyplot.subplots(layout="constrained")[1]
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    fun, lowest, *equalities = _evaluate(problem, solution.x, grid)
    ax.contourf(*grid, lowest >= 0, [0.5, 1.5], colors="0.9")
    ax.contour(*grid, lowest, [0], colors="0.5", linewidths=1)
    ax.contour(*grid, fun, 12, colors="0.75", linewidths=0.5, linestyles="solid")
    for values in equalities:
        ax.contour(*grid, values, [0], colors="0.3", linestyles="dashdot")
    ax.fill([], [], color="0.9", label="G ⪰ 0")
    ax.plot(*central.T, color="0.65", lw=5, label="central path")
    for label, ends, style in (
        ("tangential steps", (points[:-1], halfway[1:]), "k-"),
        ("centering steps", (halfway[1:], points[1:]), "r--"),
    ):
        segments = np.stack([*ends, np.full_like(ends[0], np.nan)], axis=1).reshape(-1, 2)
        ax.plot(*segments.T, style, lw=1.3, label=label)
    ax.plot(*points.T, "ko", ms=4, mfc="white", label="iterates")
    ax.plot(*points[-1], "k*", ms=11, label="last")
    ax.set(xlabel="$x_0$", ylabel="$x_1$", xlim=limits[0], ylim=limits[1])
    ax.legend(fontsize="small")
    return ax.figure


def _step_axes(ax: Axes | None, label: str) -> Axes:
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel="step", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(color="0.92")
    return ax


def _styled(solutions: Runs) -> Iterator[tuple[str, Solution, dict[str, Any]]]:
    runs = solutions if isinstance(solutions, Mapping) else {"": solutions}
    looks = zip(runs.items(), itertools.cycle(_MARKERS), itertools.cycle(_COLOURS), strict=False)
    for (name, solution), marker, colour in looks:
        if not isinstance(solution, Solution) or np.ndim(solution.status):
            raise TypeError("Pass one Solution or a dict of them. Index a batch with jax.tree.map.")
        yield str(name), solution, {"marker": marker, "color": colour, "ms": 4, "mfc": "white"}


def _iterates(solution: Solution) -> Iterates:
    if solution.iterates is None:
        raise ValueError("This picture needs whole iterates. Solve with keep_iterates=True.")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(solution.steps) + 1], solution.iterates)


def _coordinates(rows: Any) -> np.ndarray:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(rows)])


def _central_path(problem: Problem, solution: Solution) -> np.ndarray:
    """Traced by short steps of the paper's method, from above the run's largest mu."""
    unit = 2 * np.nanmax(solution.history.mu)
    scaled = problem._replace(f=lambda *inputs: problem.f(*inputs) / unit)
    method = Okuno(alpha=0.2, mu0=3.0, tau=1e-3)
    run = scaled.solve(method=method, tol=1e-5, max_steps=300, keep_iterates=True)
    return _coordinates(_iterates(run).x)[1:]


def _evaluate(problem: Problem, like: Any, grid: Any) -> np.ndarray:
    """On the grid: f, the least eigenvalue of G, and each entry of h."""
    f, _, G, h, args = problem
    unravel = ravel_pytree(like)[1]

    def at(point: jax.Array) -> jax.Array:
        inputs = (unravel(point), args)[: 1 + (args is not None)]
        blocks, rows = (jax.tree.leaves(g(*inputs)) if g else [] for g in (G, h))
        lowest = [jnp.min(jnp.linalg.eigvalsh(b) if jnp.ndim(b) > 1 else b) for b in blocks]
        return jnp.hstack([f(*inputs), jnp.min(jnp.array(lowest or [1.0])), *map(jnp.ravel, rows)])

    values = jax.jit(jax.vmap(at))(np.stack(grid, axis=-1).reshape(-1, 2))
    return np.asarray(values).T.reshape(-1, _GRID, _GRID)
