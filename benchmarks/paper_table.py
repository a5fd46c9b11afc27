"""The paper's table: four sizes, five directions and both methods."""

import argparse

import numpy as np

import mtnsdp_jax as nsdp
from benchmarks import literal
from benchmarks.timing import heading, row, timed

SIZES = [(50, 25), (50, 50), (50, 100), (100, 100)]
DIRECTIONS = ["mt", "nt", "hkm", "hkm_dual", "mtw"]
# Table 1 of Okuno's paper, in the order of DIRECTIONS: outer steps, inner steps, percent solved.
PUBLISHED = {
    (50, 25): ["27.7 4.2 100", "27.9 4.6 100", "28.0 4.8 100", "27.8 4.4 100", "28.0 4.8 100"],
    (50, 50): ["29.5 5.5 100", "29.8 6.2 100", "30.1 6.8 100", "29.4 5.5 100", "29.9 6.5 100"],
    (50, 100): ["31.5 6.4 100", "32.0 7.6 100", "33.2 23.0 100", "31.1 5.8 98", "32.6 9.6 100"],
    (100, 100): ["30.7 5.8 100", "31.4 7.6 100", "32.7 13.2 94", "30.7 6.2 100", "31.8 8.6 94"],
}


def run(problems, method, direction):
    """For each problem: solved, steps, systems and seconds. Solved needs the paper's ‖Φ‖ small."""
    first = problems[0]
    solver = nsdp.Solver(first.f, first.G, first.h, method=method, direction=direction)
    solver.run(first.x0, first.args)
    for problem in problems:
        solution, seconds = timed(lambda p=problem: solver.run(p.x0, p.args))
        point = [np.asarray(part) for part in (solution.x, solution.Y, solution.z)]
        solved = solution.success and literal.Family(problem.args).phi(point, 0) <= 1e-6
        yield bool(solved), int(solution.steps), int(solution.newton_solves), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=50)
    parser.add_argument("--method", choices=["okuno", "adaptive"], action="append")
    options = parser.parse_args()
    for method in options.method or ["okuno", "adaptive"]:
        counts = ["outer", "inner", "paper: outer, inner, %"] if method == "okuno" else ["systems"]
        heading(f"{method}: (m, n)", "direction", "% solved", "seconds", *counts)
        for size in SIZES:
            problems = [nsdp.problems.okuno(*size, seed) for seed in range(options.instances)]
            for direction, published in zip(DIRECTIONS, PUBLISHED[size], strict=True):
                solved, steps, systems, seconds = np.array([*run(problems, method, direction)]).T
                paper = [steps.mean(), (systems - 2 * steps).mean(), published.replace(" ", ", ")]
                counts = paper if method == "okuno" else [np.median(systems)]
                row(size, direction, 100 * solved.mean(), seconds.mean(), *counts)


if __name__ == "__main__":
    main()
