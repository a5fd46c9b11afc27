"""Kočvara's structural problems against their optima, beside SDPA if `sdpa` is on the path."""

import gzip
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import mtnsdp_jax as nsdp
from benchmarks import datasets
from benchmarks.sdplib import matches
from benchmarks.timing import heading, row, timed


def sdpa_seconds(path):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_bytes(gzip.decompress(path.read_bytes()))
        command = ["sdpa", "-ds", "in", "-o", "out"]
        return timed(lambda: subprocess.run(command, cwd=folder, capture_output=True).returncode)[1]


def main():
    options = datasets.parser(__doc__).parse_args()
    heading("problem", "status", "right", "steps", "warm, s", "SDPA, s", "ratio")
    for entry in datasets.table(options.data / "structural" / "optima.tsv"):
        if options.only and entry["name"] not in options.only:
            continue
        path = options.data / "structural" / f"{entry['name']}.dat-s.gz"
        problem = nsdp.read_sdpa(path)
        problem.solve(max_steps=0)
        solution, ours = timed(problem.solve)
        theirs = sdpa_seconds(path) if shutil.which("sdpa") else np.nan
        status = nsdp.Status(int(solution.status)).name
        right = matches(status, solution.fun, entry["optimum"])
        row(entry["name"], status, right, solution.steps, ours, theirs, ours / theirs)


if __name__ == "__main__":
    main()
