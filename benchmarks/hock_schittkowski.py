"""The Hock-Schittkowski problems, as the package sif2jax defines them."""

import jax
import numpy as np
import sif2jax

import mtnsdp_jax as nsdp
from benchmarks import datasets
from benchmarks.kkt import is_falsely_solved
from benchmarks.timing import heading, row


def as_problem(source):
    def constraint(which):
        present = source.constraint(source.y0)[which] is not None
        return (lambda x: source.constraint(x)[which]) if present else None

    return nsdp.Problem(
        lambda x: source.objective(x, source.args), source.y0, constraint(1), constraint(0)
    )


def violation(source, x):
    equalities, inequalities = (jax.tree.leaves(part) for part in source.constraint(x))
    lower, upper = source.bounds or (-np.inf, np.inf)
    parts = [*map(np.abs, equalities), *(-g for g in inequalities), lower - x, x - upper]
    return max(np.max(part) for part in parts)


def main():
    options = datasets.parser(__doc__).parse_args()
    names = options.only or (options.data / "hock_schittkowski.txt").read_text().split()
    missed, false = [], []
    heading("problem", "status", "objective", "expected", "steps")
    for name in names:
        source = getattr(sif2jax.cutest, name)()
        problem, expected = as_problem(source), float(source.expected_objective_value)
        solution = problem.solve(bounds=source.bounds)
        low = solution.fun <= expected + 1e-4 * max(1, abs(expected))
        missed += [name] * (not (low and violation(source, solution.x) <= 1e-6))
        false += [name] * is_falsely_solved(solution, problem, source.bounds)
        status = nsdp.Status(int(solution.status)).name
        row(name, status, f"{solution.fun:.7g}", f"{expected:.7g}", solution.steps)
    print(f"\n{len(names) - len(missed)} of {len(names)} solved. Missed:", *missed)
    print("SOLVED but not a KKT point:", false or "none")


if __name__ == "__main__":
    main()
