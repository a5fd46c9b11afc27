"""Output feedback in Hermite form, against Table 2 of the PENLAB paper."""

import mtnsdp_jax as nsdp
from benchmarks import datasets
from benchmarks.kkt import is_falsely_solved
from benchmarks.timing import heading, row


def main():
    options = datasets.parser(__doc__).parse_args()
    missed, false, count = [], [], 0
    heading("plant", "status", "objective", "published", "steps")
    for entry in datasets.table(options.data / "compleib" / "penlab_pmi.tsv"):
        name, published = entry["problem"], entry["lambda_opt"]
        if options.only and name not in options.only:
            continue
        plant = datasets.plant(options.data, name)
        problem = nsdp.problems.hermite_feedback(plant["A"], plant["B"], plant["C"])
        solution = problem.solve()
        # Values printed as 1e-7 or less are PENLAB's zero, on the stability boundary.
        limit = float(published) + max(datasets.last_digit(published) / 2, 1e-7)
        missed += [name] * (not (solution.success and solution.fun <= limit))
        false += [name] * is_falsely_solved(solution, problem)
        count += 1
        status = nsdp.Status(int(solution.status)).name
        row(name, status, f"{solution.fun:.5g}", published, solution.steps)
    print(f"\n{count - len(missed)} of {count} no worse than published. Missed:", *missed)
    print("SOLVED but not a KKT point:", false or "none")


if __name__ == "__main__":
    main()
