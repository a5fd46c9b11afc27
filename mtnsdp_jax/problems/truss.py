"""Trusses of least weight. The variables are the bars' cross-sectional areas."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.problems.data import read_arrays
from mtnsdp_jax.solve import Problem

Arrays = dict[str, Array]


def truss_vibration(
    nodes: Any,
    bars: Any,
    supports: Any,
    loads: Any,
    compliance: Any,
    frequency: Any,
    masses: Any = None,
    *,
    modulus: Any = 1.0,
    density: Any = 1.0,
) -> Problem:
    """The lightest truss that is stiff enough and vibrates no slower than `frequency`.

    Args:
        nodes, loads: The coordinates of the nodes, and the forces on them: (nodes, dimensions).
        bars: The two node numbers of each bar.
        supports: The numbers of the nodes that cannot move.
        compliance: The most work that the loads may do.
        frequency: The least angular frequency, with half of each bar's mass at each of its ends.
        masses: A further mass at each node.
    """
    args = _read_truss(nodes, bars, supports, loads, compliance, modulus, density)
    masses = np.zeros(len(nodes)) if masses is None else masses
    extra = read_arrays(nodes=(nodes, "nd"), masses=(masses, "n"), frequency=(frequency, ""))
    free = _free(extra["nodes"].shape, supports)
    args["masses"] = jnp.repeat(extra["masses"], extra["nodes"].shape[1])[free]
    args["frequency"] = extra["frequency"]
    return Problem(_weight, _stiff_start(args), _vibration, None, args)


def truss_buckling(
    nodes: Any,
    bars: Any,
    supports: Any,
    loads: Any,
    compliance: Any,
    *,
    modulus: Any = 1.0,
    density: Any = 1.0,
) -> Problem:
    """The lightest truss that is stiff enough and does not buckle, as a whole, under its loads.

    The stiffness plus the geometric stiffness must be positive semidefinite. The latter depends on
    the displacements, and so on the areas through a linear solve. See `truss_vibration` for the
    arguments.
    """
    args = _read_truss(nodes, bars, supports, loads, compliance, modulus, density)
    return Problem(_weight, _stiff_start(args), _buckling, None, args)


def _weight(areas: Array, args: Arrays) -> Array:
    return args["density"] * args["lengths"] @ areas


def _stiffness(areas: Array, args: Arrays) -> Array:
    return args["stretch"].T * (args["modulus"] * areas / args["lengths"]) @ args["stretch"]


def _vibration(areas: Array, args: Arrays) -> Arrays:
    K, load = _stiffness(areas, args), args["loads"][:, None]
    bar_masses = args["density"] * args["lengths"] * areas
    masses = args["masses"] + bar_masses @ jnp.abs(args["ends"]).sum(axis=1) / 2
    return {
        "areas": areas,
        "compliance": jnp.block([[args["compliance"].reshape(1, 1), load.T], [load, K]]),
        "vibration": K - args["frequency"] ** 2 * jnp.diag(masses),
    }


def _buckling(areas: Array, args: Arrays) -> Arrays:
    K, stretch, ends = _stiffness(areas, args), args["stretch"], args["ends"]
    displacements = jnp.linalg.solve(K, args["loads"])
    tension = args["modulus"] * areas * (stretch @ displacements) / args["lengths"] ** 2
    geometric = jnp.einsum("b,bdi,bdj->ij", tension, ends, ends) - stretch.T * tension @ stretch
    return {
        "areas": areas,
        "compliance": args["compliance"] - args["loads"] @ displacements,
        "buckling": K + geometric,
    }


def _stiff_start(args: Arrays) -> Array:
    """Equal areas, twice as large as the compliance needs."""
    ones = jnp.ones_like(args["lengths"])
    work = args["loads"] @ jnp.linalg.lstsq(_stiffness(ones, args), args["loads"])[0]
    return jnp.where(work > 0, 2 * work / args["compliance"], ones)


def _free(shape: tuple[int, ...], supports: Any) -> np.ndarray:
    free = np.ones(shape, bool)
    free[np.asarray(supports, int)] = False
    return free.ravel()


def _read_truss(
    nodes: Any, bars: Any, supports: Any, loads: Any, compliance: Any, modulus: Any, density: Any
) -> Arrays:
    args = read_arrays(
        nodes=(nodes, "nd"), loads=(loads, "nd"),
        compliance=(compliance, ""), modulus=(modulus, ""), density=(density, ""),
    )  # fmt: skip
    nodes, bars = args.pop("nodes"), np.asarray(bars, int)
    numbers = np.append(bars, supports)
    if bars.shape[1:] != (2,) or numbers.min() < 0 or numbers.max() >= len(nodes):
        raise ValueError(
            f"bars must be pairs of node numbers, and supports such numbers, below {len(nodes)}."
        )
    incidence = np.eye(len(nodes))[bars[:, 1]] - np.eye(len(nodes))[bars[:, 0]]
    spans, free = incidence @ nodes, _free(nodes.shape, supports)
    lengths = jnp.linalg.norm(spans, axis=1)
    # From free displacements to the relative motion of each bar's ends: (bars, dimensions, free).
    ends = np.kron(incidence, np.eye(nodes.shape[1])).reshape(*spans.shape, -1)[..., free]
    stretch = jnp.einsum("bd,bdi->bi", spans / lengths[:, None], ends)
    geometry = {"lengths": lengths, "ends": jnp.asarray(ends), "stretch": stretch}
    return args | geometry | {"loads": args["loads"].ravel()[free]}
