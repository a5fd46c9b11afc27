"""A power network from MATPOWER's tables, in per-unit terms, without what is out of service."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

# The columns, by the names of MATPOWER's manual.
_BUS_I, _BUS_TYPE, _PD, _QD, _GS, _BS, _VMAX, _VMIN = 0, 1, 2, 3, 4, 5, 11, 12
_GEN_BUS, _QMAX, _QMIN, _GEN_STATUS, _PMAX, _PMIN = 0, 3, 4, 7, 8, 9
_F_BUS, _T_BUS, _BR_R, _BR_X, _BR_B, _RATE_A, _TAP, _SHIFT = 0, 1, 2, 3, 4, 5, 8, 9
_BR_STATUS, _ANGMIN, _ANGMAX = 10, 11, 12
_MODEL, _NCOST, _COST = 0, 3, 4
_LAST_NEEDED = {"bus": _VMIN, "gen": _PMIN, "branch": _BR_STATUS, "gencost": _COST}
_REFERENCE, _ISOLATED, _POLYNOMIAL = 3, 4, 2  # two types of bus, and a model of cost


class Range(NamedTuple):
    """An infinite end is no limit."""

    low: np.ndarray
    high: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        """Or, without two limits, the value nearest to zero."""
        nearest, closed = np.clip(0, *self), np.isfinite(self.high - self.low)
        return np.mean(np.where(closed, self, nearest), axis=0)


class Network(NamedTuple):
    """Buses are numbered from 0, in the order of their table. Angles are in radians."""

    references: np.ndarray  # the buses of phase zero
    load: np.ndarray
    shunt: np.ndarray
    voltage: Range
    at: np.ndarray  # the bus of each generator
    p: Range
    q: Range
    price: np.ndarray  # each generator's cost as a polynomial in p, the highest power first
    tail: np.ndarray  # the two buses of each line
    head: np.ndarray
    admittance: np.ndarray  # (2, 2, lines): from the voltages at (tail, head) to the currents
    rating: np.ndarray  # infinite if there is none
    angle: Range

    @property
    def buses(self) -> int:
        return self.load.size

    @classmethod
    def read(cls, case: Mapping[str, Any]) -> "Network":
        if missing := [name for name in ("baseMVA", *_LAST_NEEDED) if name not in case]:
            raise ValueError(f"The case lacks {' and '.join(missing)}. Pass MATPOWER's tables.")
        base = np.asarray(case["baseMVA"], float).item()
        bus, gen, branch, gencost = (_table(case, name) for name in _LAST_NEEDED)
        if len(gencost) != len(gen) or np.any(gencost[:, _MODEL] != _POLYNOMIAL):
            raise ValueError(
                "gencost must have one row for each generator, with a polynomial cost (model 2)."
            )
        live = bus[:, _BUS_TYPE] != _ISOLATED
        numbers = dict(zip(bus[:, _BUS_I], np.where(live, np.cumsum(live) - 1, -1), strict=True))

        def buses(names: np.ndarray, table: str) -> np.ndarray:
            if unknown := set(names) - numbers.keys():
                raise ValueError(f"{table} names the bus {min(unknown):g}, which bus lacks.")
            return np.array([numbers[name] for name in names], int)

        at = buses(gen[:, _GEN_BUS], "gen")
        tail, head = (buses(branch[:, end], "branch") for end in (_F_BUS, _T_BUS))
        running = (gen[:, _GEN_STATUS] > 0) & (at >= 0)
        closed = (branch[:, _BR_STATUS] > 0) & (tail >= 0) & (head >= 0)
        bus, gen, branch = bus[live], gen[running], branch[closed]
        references = np.flatnonzero(bus[:, _BUS_TYPE] == _REFERENCE)
        if not references.size:
            raise ValueError("bus has no reference bus. Give one the type 3.")
        return cls(
            references=references,
            load=(bus[:, _PD] + 1j * bus[:, _QD]) / base,
            shunt=(bus[:, _GS] + 1j * bus[:, _BS]) / base,
            voltage=Range(bus[:, _VMIN], bus[:, _VMAX]),
            at=at[running],
            p=Range(gen[:, _PMIN] / base, gen[:, _PMAX] / base),
            q=Range(gen[:, _QMIN] / base, gen[:, _QMAX] / base),
            price=_prices(gencost[running], base),
            tail=tail[closed],
            head=head[closed],
            admittance=_admittances(branch),
            rating=np.where(branch[:, _RATE_A] > 0, branch[:, _RATE_A] / base, np.inf),
            angle=_angle_limits(branch),
        )


def _table(case: Mapping[str, Any], name: str) -> np.ndarray:
    table = np.atleast_2d(np.asarray(case[name], float))
    if table.ndim != 2 or table.shape[1] <= _LAST_NEEDED[name]:
        raise ValueError(
            f"{name} has shape {table.shape}. MATPOWER's table has at least "
            f"{_LAST_NEEDED[name] + 1} columns."
        )
    return table


def _prices(gencost: np.ndarray, base: float) -> np.ndarray:
    counts = gencost[:, _NCOST].astype(int)
    prices = np.zeros((len(gencost), counts.max(initial=1)))
    for price, row, count in zip(prices, gencost, counts, strict=True):
        price[price.size - count :] = row[_COST : _COST + count]
    return prices * base ** np.arange(prices.shape[1])[::-1]


def _admittances(branch: np.ndarray) -> np.ndarray:
    """Of the π model, behind a transformer at the tail."""
    impedance = branch[:, _BR_R] + 1j * branch[:, _BR_X]
    if np.any(impedance == 0):
        raise ValueError("branch has a line in service with no impedance. Merge its two buses.")
    series = 1 / impedance
    own = series + 0.5j * branch[:, _BR_B]
    ratio = np.where(branch[:, _TAP] == 0, 1, branch[:, _TAP])
    tap = ratio * np.exp(1j * np.deg2rad(branch[:, _SHIFT]))
    return np.array([[own / ratio**2, -series / tap.conj()], [-series / tap, own]])


def _angle_limits(branch: np.ndarray) -> Range:
    """MATPOWER writes no limit as a whole turn, as two zeros, or by leaving the columns out."""
    low, high = np.zeros((2, len(branch)))
    if branch.shape[1] > _ANGMAX:
        low, high = branch[:, _ANGMIN], branch[:, _ANGMAX]
    free = (low == 0) & (high == 0)
    low, high = (
        np.where(free | (low <= -360), -np.inf, low),
        np.where(free | (high >= 360), np.inf, high),
    )
    return Range(np.deg2rad(low), np.deg2rad(high))
