"""Optimal power flow, and its semidefinite relaxation."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtnsdp_jax.checks import require_64_bits
from mtnsdp_jax.marked.sparse import Completable
from mtnsdp_jax.problems.network import Network, Range
from mtnsdp_jax.solve import Problem

Arrays = dict[str, Array]


def power_flow(case: Mapping[str, Any], relaxed: bool = False) -> Problem:
    """The cheapest generation that meets the loads of an AC network, within its limits.

    `case` has MATPOWER's `baseMVA`, `bus`, `gen`, `gencost` and `branch`, with polynomial costs.
    x has `p` and `q` for each generator in service, and `v` and `phase` for each bus, in per-unit
    terms and radians. The start is flat. `args` has the complex `load` and the costs' `price`.

    If `relaxed`, the products W = V Vᴴ of the voltages need only have a semidefinite completion.
    That is convex, and its value is a lower bound. x then has W's diagonal `square`, and its
    `product` for each pair of buses that a line joins. `G(x, args)["W"].matrix` is W.
    """
    require_64_bits()
    network = Network.read(case)
    x0, G, h = _relaxation(network) if relaxed else _polar(network)
    x0 |= {"p": network.p.middle, "q": network.q.middle}
    return Problem(_cost, x0, G, h, {"load": network.load, "price": network.price})


def _cost(x: Arrays, args: Arrays) -> Array:
    terms = [price * x["p"] ** power for power, price in enumerate(args["price"].T[::-1])]
    return jnp.sum(sum(terms))


def _polar(network: Network) -> tuple[dict[str, Any], Any, Any]:
    tail, head = network.tail, network.head

    def angles(x: Arrays) -> Array:
        return x["phase"][tail] - x["phase"][head]

    def products(x: Arrays) -> Array:
        return x["v"][tail] * x["v"][head] * jnp.exp(1j * angles(x))

    def limited(x: Arrays) -> dict[str, tuple[Array, Range]]:
        own = {"v": (x["v"], network.voltage), "angle": (angles(x), network.angle)}
        return own | _generation(network, x)

    def G(x: Arrays, args: Arrays) -> dict[str, Any]:
        return _room(limited(x)) | {"rating": _headroom(network, x["v"] ** 2, products(x))}

    def h(x: Arrays, args: Arrays) -> dict[str, Any]:
        balance = _balance(network, x, args["load"], x["v"] ** 2, products(x))
        return _fixed(limited(x)) | {"balance": balance, "phase": x["phase"][network.references]}

    return {"v": np.ones(network.buses), "phase": np.zeros(network.buses)}, G, h


def _relaxation(network: Network) -> tuple[dict[str, Any], Any, Any]:
    from jax.experimental.sparse import BCOO

    buses, tail, head = np.arange(network.buses), network.tail, network.head
    pairs, pair = np.unique(np.sort(np.c_[tail, head]), axis=0, return_inverse=True)
    indices = np.r_[np.c_[buses, buses], pairs, pairs[:, ::-1]]
    # A sector of angles is convex only up to half a turn.
    sectors = np.flatnonzero(network.angle.high - network.angle.low <= np.pi)
    low, high = (np.exp(-1j * angle[sectors]) for angle in network.angle)

    def products(x: Arrays) -> Array:
        return x["product"].real[pair] + 1j * np.sign(head - tail) * x["product"].imag[pair]

    def limited(x: Arrays) -> dict[str, tuple[Array, Range]]:
        squares = Range(network.voltage.low**2, network.voltage.high**2)
        return {"v": (x["square"], squares)} | _generation(network, x)

    def G(x: Arrays, args: Arrays) -> dict[str, Any]:
        values, along = (
            jnp.concatenate([x["square"], x["product"], x["product"].conj()]),
            products(x),
        )
        return _room(limited(x)) | {
            "W": Completable(BCOO((values, indices), shape=(buses.size, buses.size))),
            "angle": ((low * along[sectors]).imag, -(high * along[sectors]).imag),
            "rating": _headroom(network, x["square"], along),
        }

    def h(x: Arrays, args: Arrays) -> dict[str, Any]:
        balance = _balance(network, x, args["load"], x["square"], products(x))
        return _fixed(limited(x)) | {"balance": balance}

    return {"square": np.ones(buses.size), "product": np.zeros(len(pairs), complex)}, G, h


def _generation(network: Network, x: Arrays) -> dict[str, tuple[Array, Range]]:
    return {"p": (x["p"], network.p), "q": (x["q"], network.q)}


def _room(limited: dict[str, tuple[Array, Range]]) -> dict[str, Any]:
    """Above the lower limits and below the upper ones, where those are finite and differ."""

    def room(values: Array, low: np.ndarray, high: np.ndarray) -> tuple[Array, Array]:
        above, below = (np.flatnonzero(np.isfinite(end) & (low != high)) for end in (low, high))
        return values[above] - low[above], high[below] - values[below]

    return {name: room(values, *limits) for name, (values, limits) in limited.items()}


def _fixed(limited: dict[str, tuple[Array, Range]]) -> dict[str, Any]:
    """Equal limits are an equality."""
    return {
        name: (values - low)[low == high]
        for name, (values, (low, high)) in limited.items()
        if np.any(low == high)
    }


def _flows(network: Network, square: Array, product: Array) -> tuple[Array, Array]:
    """The power into each end of each line, from |V|² and from V_tail conj(V_head)."""
    (tail_tail, tail_head), (head_tail, head_head) = network.admittance.conj()
    return (
        tail_tail * square[network.tail] + tail_head * product,
        head_head * square[network.head] + head_tail * product.conj(),
    )


def _headroom(network: Network, square: Array, product: Array) -> list[Array]:
    rated = np.flatnonzero(np.isfinite(network.rating))
    flows = (flow[rated] for flow in _flows(network, square, product))
    return [network.rating[rated] ** 2 - flow.real**2 - flow.imag**2 for flow in flows]


def _balance(network: Network, x: Arrays, load: Array, square: Array, product: Array) -> Array:
    """The power that is left over at each bus."""
    into_tail, into_head = _flows(network, square, product)
    places = np.r_[network.at, network.tail, network.head]
    injected = jnp.concatenate([x["p"] + 1j * x["q"], -into_tail, -into_head])
    return (-load - network.shunt.conj() * square).at[places].add(injected)
