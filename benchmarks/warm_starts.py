"""Newton systems from a warm start, over those from a cold one, after the data changes by 1%."""

import jax
import numpy as np

import mtnsdp_jax as nsdp
from benchmarks import datasets
from benchmarks.lq import SMALL
from benchmarks.timing import heading, row


def changed(args, names):
    """Each entry of the named arrays moves by up to 1%. Symmetric ones stay so."""
    random = np.random.default_rng(0)

    def move(array):
        noise = random.uniform(-0.01, 0.01, array.shape)
        if array.ndim > 1 and np.array_equal(array, array.mT):
            noise = np.triu(noise) + np.triu(noise, 1).mT
        return array * (1 + noise)

    return args | {name: move(np.asarray(args[name])) for name in names}


def compare(problem, names):
    """Warm and cold systems, or None if there is no earlier solution to start from."""
    before = problem.solve()
    if not before.success:
        return None
    after = problem._replace(args=changed(problem.args, names))
    warm, cold = after.solve(warm_start=before), after.solve()
    return jax.device_get((warm.newton_solves, cold.newton_solves, warm.success))


def report(name, results):
    warm, cold, solved = np.array([result for result in results if result], float).T
    ratios = np.where(solved, warm / cold, np.inf)  # a failed warm start saves nothing
    row(name, len(warm), int(solved.sum()), np.median(warm), np.median(cold), np.median(ratios))


def main():
    parser = datasets.parser(__doc__)
    parser.add_argument("--states", type=int, default=SMALL, help="the largest plants to run")
    options = parser.parse_args()
    heading("set", "problems", "solved warm", "median warm", "median cold", "median ratio")
    for size in (50, 25), (100, 100):
        problems = (nsdp.problems.okuno(*size, seed) for seed in range(20))
        report(f"paper's family {size}", [compare(p, p.args) for p in problems])
    plants = sorted(
        datasets.lq_plants(options.data).values(), key=lambda p: [M.shape for M in p[0]]
    )
    small = [(plant, K0) for plant, _, K0 in plants if len(plant[0]) <= options.states]
    report("LQ", [compare(nsdp.problems.lq_feedback(*plant, K0=K0), "ABC") for plant, K0 in small])


if __name__ == "__main__":
    main()
