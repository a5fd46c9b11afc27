import numpy as np
import pytest
from scipy import optimize

import mtnsdp_jax as nsdp
from tests.marked.graphs import network


def by_slsqp():
    """The cost and voltages of `network`, from its bus admittance matrix, typed out apart."""
    lines = [(0, 1, 0.02 + 0.1j, 0.04, 1, 9), (2, 3, 0.03 + 0.12j, 0.03, 1, 1.5)]
    lines += [(2, 1, 0.01 + 0.08j, 0, 1.02 * np.exp(2j * np.pi / 180), 1.5)]
    lines += [(3, 0, 0.02 + 0.09j, 0.02, 1, 0.8)]
    voltages = lambda x: np.r_[1.05, x[:3] * np.exp(1j * x[3:])]

    def powers(x):
        V = voltages(x)
        made = (
            np.array([0, 0.9 + 0.3j, 0.2 + 0.05j, 1.1 + 0.35j]) + [0, -0.1j, 0.02, 0] * abs(V) ** 2
        )
        room = []
        for i, j, impedance, charging, tap, rating in lines:
            for bus, near, far in (i, V[i] / tap, V[j]), (j, V[j], V[i] / tap):
                flow = near * np.conj((near - far) / impedance + 0.5j * charging * near)
                made[bus] += flow
                room.append(rating - abs(flow))
        limits = made[2].real, 0.8 - abs(made[2].imag), 0.2 - made[3].imag, 0.2 + made[3].imag
        cost = 200 * made[0].real ** 2 + 1200 * made[0].real + 100 + 3000 * made[2].real
        return cost / 1e3, [made[1].real, made[1].imag, made[3].real], [*room, *limits]

    constraints = [
        {"type": t, "fun": lambda x, k=k: powers(x)[k]} for t, k in (("eq", 1), ("ineq", 2))
    ]
    found = optimize.minimize(
        lambda x: powers(x)[0],
        [1, 1, 1, 0, 0, 0],
        bounds=[(0.9, 1.1)] * 3 + [(-1, 1)] * 3,
        constraints=constraints,
        tol=1e-12,
    )
    return 1e3 * found.fun, voltages(found.x)


def test_power_flow_agrees_with_slsqp():
    solution, (cost, V) = nsdp.problems.power_flow(network()).solve(), by_slsqp()
    assert solution.success and solution.fun == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(solution.x["v"] * np.exp(1j * solution.x["phase"]), V, atol=1e-4)


def test_its_relaxation_is_tight_here_and_gives_the_voltages():
    problem, (cost, V) = nsdp.problems.power_flow(network(), relaxed=True), by_slsqp()
    solution = problem.solve()
    assert solution.success and solution.fun == pytest.approx(cost, rel=1e-6)
    (found,) = nsdp.linalg.complete(problem.G(solution.x, problem.args)["W"].matrix).T
    np.testing.assert_allclose(found, V, atol=1e-4)


@pytest.mark.parametrize(
    "table, row, column, value, message",
    [
        ("gencost", 0, 0, 1, "polynomial cost"),
        ("branch", 0, 1, 77, "bus 77"),
        ("bus", 0, 1, 2, "reference"),
    ],
)
def test_a_faulty_table_is_named(table, row, column, value, message):
    case = network()
    case[table][row][column] = value
    with pytest.raises(ValueError, match=message):
        nsdp.problems.power_flow(case)
