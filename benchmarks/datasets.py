"""Readers for the public benchmark files, which are no part of the project."""

import argparse
import csv
import json
from decimal import Decimal
from pathlib import Path

import numpy as np


def parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of benchmark data")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run just these problems")
    return parser


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file, delimiter="\t"))


def plant(data, name):
    matrices = json.loads((data / "compleib" / "plants" / f"{name}.json").read_text())
    return {key: np.array(value, float) for key, value in matrices.items()}


def lq_plants(data):
    """For each name: (A, B, C), the best known cost, and a stabilising gain."""
    best = json.loads((data / "compleib" / "lq_best.json").read_text())
    return {
        name: (tuple(plant(data, name)[key] for key in "ABC"), entry["cost"], np.array(entry["K0"]))
        for name, entry in best.items()
    }


def hinf_plants(data):
    """For each name: the plant's matrices, the best known norm, and a stabilising gain."""
    best = json.loads((data / "compleib" / "hinf_best.json").read_text())
    starts = json.loads((data / "compleib" / "lq_best.json").read_text())
    return {
        name: (plant(data, name), entry["norm"], np.array(starts[name]["K0"]))
        for name, entry in best.items()
    }


def correlations(data):
    """For each name: the matrix, and the mask of its fixed entries or None."""
    found = {}
    for path in sorted((data / "correlation").glob("*.csv")):
        if not path.stem.endswith("_fixed"):
            mask = path.with_stem(path.stem + "_fixed")
            fixed = np.loadtxt(mask, delimiter=",") if mask.exists() else None
            found[path.stem] = np.loadtxt(path, delimiter=","), fixed
    return found


def last_digit(printed):
    """The value of one unit in the last digit of a printed number."""
    return 10.0 ** Decimal(printed).as_tuple().exponent
