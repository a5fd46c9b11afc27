"""The `mtnsdp` command."""

import argparse
import contextlib
import json
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mtnsdp_jax
from mtnsdp_jax.sdpa import SdpaFile, parse_sdpa
from mtnsdp_jax.solution import Solution
from mtnsdp_jax.status import Status

_SOLVED, _NOT_SOLVED, _BAD_INPUT = 0, 1, 2
_FORMAT_VERSION = 1  # of the .npz file


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mtnsdp",
        description="Solve a semidefinite program in SDPA's sparse format: minimise c'x subject to "
        "x1 F1 + ... + xn Fn - F0 being positive semidefinite.",
        epilog="Exit status: 0 if solved, 1 if not solved, 2 for bad input.",
    )
    add = parser.add_argument
    add("file", type=Path, help="a .dat-s file, which may be gzipped")
    add("--version", action="version", version=f"mtnsdp {mtnsdp_jax.__version__}")
    add("-o", "--output", type=Path, metavar="FILE", help="save x and Y1, Y2, ... in a .npz file")
    add("--json", action="store_true", help="print the result as JSON, and the log to stderr")
    add("-q", "--quiet", action="store_true", help="print no log")
    add("--direction", default="nt", help="nt (the default), hkm, hkm_dual, mtw, mt or mt_dual")
    add("--method", default="adaptive", help="adaptive (the default) or okuno")
    add("--tol", type=float, help="the bound on the residuals (default 1e-8; 1e-7 for okuno)")
    add("--max-steps", type=int, metavar="N", help="the limit on outer iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after about so long")
    add("--no-cache", action="store_true", help="keep no compiled program on disk, and read none")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    if not options.no_cache:
        mtnsdp_jax.enable_cache()
    try:
        file = parse_sdpa(options.file)
        if options.output is not None:
            _check_output(options.output, options.file)
        names = "direction", "method", "tol", "max_steps", "time_limit"
        began = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
            chosen = {name: getattr(options, name) for name in names}
            solution = file.problem().solve(verbose=not options.quiet, **chosen)
        if options.json:
            print(json.dumps(_as_json(solution, time.perf_counter() - began)))
        elif options.quiet:
            print(solution)
        if options.output is not None:
            _save(options.output, file, solution)
    except BrokenPipeError:  # the reader of the log has gone, as `head` does
        return _NOT_SOLVED
    except (OSError, ValueError) as error:
        print(f"mtnsdp: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("mtnsdp: interrupted before the first step", file=sys.stderr)
        return _NOT_SOLVED
    return _SOLVED if solution.success else _NOT_SOLVED


def _check_output(output: Path, source: Path) -> None:
    """Refuse now what would otherwise fail after a long run."""
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"cannot write {output}: name a file in a folder that exists")
    if output.exists() and output.samefile(source):
        raise ValueError(f"-o would overwrite the input file {source}")


def _as_json(solution: Solution, seconds: float) -> dict[str, Any]:
    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "status": Status(int(solution.status)).name,
        "objective": number(solution.fun),
        "steps": int(solution.steps),
        "seconds": seconds,
        "residuals": {name: number(value) for name, value in solution.residuals._asdict().items()},
        "message": solution.message,
    }


def _save(path: Path, file: SdpaFile, solution: Solution) -> None:
    arrays: dict[str, Any] = {f"Y{i}": Y for i, Y in enumerate(file.blocks(solution.Y), 1)}
    status = Status(int(solution.status)).name
    with open(path, "wb") as target:  # given a name, NumPy would add a suffix to it
        np.savez(
            target,
            format_version=_FORMAT_VERSION,
            status=status,
            objective=solution.fun,
            x=solution.x,
            **arrays,
        )
