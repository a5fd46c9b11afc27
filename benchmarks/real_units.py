"""Linear models in the units that they come in, with closed-form optima, beside Clarabel."""

import argparse
import warnings
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import mtnsdp_jax as nsdp
from benchmarks.timing import heading, row

ACCURACY = 1e-5  # relative, and as much again as the solver's tolerance for a tiny optimum


def decades(random, low, high, size=None):
    return 10 ** random.uniform(low, high, size)


def multicast(random):
    """The least power, in watts, that gives three orthogonal channels their signal to noise."""
    channels = np.linalg.qr(random.normal(size=(4, 3)))[0].T * decades(random, -6, -4, (3, 1))
    needed = decades(random, -13, -10) * decades(random, 0, 2, 3)

    def G(x, a):
        X = _symmetric(x, 4)
        return X, jnp.sum(a[0] @ X * a[0], axis=1) - a[1]

    problem = nsdp.Problem(
        lambda x, _: jnp.trace(_symmetric(x, 4)), np.zeros(10), G, args=(channels, needed)
    )
    return problem, np.sum(needed / np.sum(channels**2, axis=1))


def resonance(random):
    """The peak gain of a series RLC circuit in henries and farads, by the bounded real lemma."""
    L, C, damping = decades(random, -6, -2), decades(random, -10, -6), random.uniform(0.05, 0.5)
    A = np.array([[-2 * damping / np.sqrt(L * C), -1 / L], [1 / C, 0]])

    def G(x, a):
        P, (A, B), output = _symmetric(x[1:], 2), a, np.diag([0.0, 1.0])
        lemma = [[A.T @ P + P @ A + output, P @ B], [B.T @ P, -x[None, :1]]]
        return P, -jnp.block(lemma)

    problem = nsdp.Problem(lambda x, _: x[0], np.zeros(4), G, args=(A, np.array([[1 / L], [0]])))
    return problem, 1 / (4 * damping**2 * (1 - damping**2))


def enclosure(random):
    """The least ball around six places, in metres from the centre of the Earth."""
    centre, radius = random.normal(size=3), decades(random, 1, 5)
    centre *= 6.371e6 / np.linalg.norm(centre)
    axes = np.linalg.qr(random.normal(size=(3, 3)))[0]
    places = centre + radius * np.concatenate([axes, -axes * np.array([[1], [0.5], [0.2]])])

    def G(x, places):
        arrows = jnp.zeros((6, 4, 4)).at[:, 0, 1:].set(places - x[1:])
        return arrows + arrows.mT + x[0] * np.eye(4)

    return nsdp.Problem(lambda x, _: x[0], np.zeros(4), G, args=places), radius


def exposure(random):
    """The worst variance of a portfolio, in dollars squared, given each return's variance."""
    holdings = decades(random, 3, 8, 5) * random.choice([-1, 1], 5)
    deviations = decades(random, -4, -1, 5)
    problem = nsdp.Problem(
        lambda x, a: -a[0] @ _symmetric(x, 5) @ a[0],
        np.zeros(15),
        lambda x, _: _symmetric(x, 5),
        lambda x, a: jnp.diag(_symmetric(x, 5)) - a[1] ** 2,
        (holdings, deviations),
    )
    return problem, -((np.abs(holdings) @ deviations) ** 2)


def hanger(random):
    """The least compliance, in joules, of five steel bars in series with a given volume."""
    lengths, load, volume = decades(random, -1, 1, 5), decades(random, 3, 7), decades(random, -4, 0)
    stretch, modulus = np.eye(5) - np.eye(5, k=-1), 2.1e11

    def G(x, a):
        stiffness, force = stretch.T * (modulus * x[1:] / a[0]) @ stretch, a[1] * np.eye(5)[-1:]
        return jnp.block([[x[None, :1], force], [force.T, stiffness]]), a[2] - a[0] @ x[1:]

    problem = nsdp.Problem(lambda x, _: x[0], np.zeros(6), G, args=(lengths, load, volume))
    return problem, (load * lengths.sum()) ** 2 / (modulus * volume)


MODELS = multicast, resonance, enclosure, exposure, hanger


def _symmetric(entries, order):
    upper = jnp.zeros((order, order)).at[np.triu_indices(order)].set(entries)
    return upper + jnp.triu(upper, 1).T


def is_right(value, optimum):
    return abs(value - optimum) <= ACCURACY * abs(optimum) + 1e-8


def ours(problem):
    solution = problem.solve()
    claims = solution.status in (nsdp.Status.SOLVED, nsdp.Status.INFEASIBLE, nsdp.Status.UNBOUNDED)
    return claims, solution.fun if solution.success else np.nan, int(solution.steps)


def clarabel(problem):
    """The same coefficients, through CVXPY."""
    import cvxpy as cp

    x = cp.Variable(problem.x0.size)

    def affine(function):
        at = lambda point: jax.tree.leaves(function(point, problem.args))
        for constant, slope in zip(at(problem.x0), jax.jacfwd(at)(problem.x0), strict=True):
            shape = constant.shape[-2:] if constant.ndim > 1 else (constant.size,)
            constant = np.reshape(constant, (-1, np.prod(shape)))
            for c, A in zip(constant, np.reshape(slope, (*constant.shape, -1)), strict=True):
                yield cp.reshape(np.asarray(c) + np.asarray(A) @ x, shape, order="C")

    constraints = [G >> 0 if G.ndim > 1 else G >= 0 for G in affine(problem.G)]
    constraints += [h == 0 for h in affine(problem.h)] if problem.h else []
    peer = cp.Problem(cp.Minimize(next(affine(problem.f))), constraints)
    try:
        peer.solve(solver="CLARABEL")
    except cp.SolverError:
        return False, np.nan, np.nan
    claims = peer.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
    return claims, peer.value if claims else np.nan, peer.solver_stats.num_iters


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", UserWarning)  # CVXPY's, of inaccurate solutions
    heading("model", "right", "false", "median steps", "Clarabel: right", "false", "median steps")
    for model in MODELS:
        instances, cells = [model(np.random.default_rng(seed)) for seed in seeds], []
        for solver in ours, clarabel:
            counts, steps = Counter(), []
            for problem, optimum in instances:
                claims, value, taken = solver(problem)
                counts["right" if is_right(value, optimum) else "false"] += bool(claims)
                steps.append(taken)
            cells += [counts["right"], counts["false"], int(np.nanmedian(steps))]
        row(model.__name__, *cells)


if __name__ == "__main__":
    main()
