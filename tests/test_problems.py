"""The problem library, against closed forms and independent solvers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from benchmarks import datasets
from benchmarks.lq import true_cost
from mtnsdp_jax import problems
from tests.literature import CORRELATIONS, HELICOPTER


def test_lq_state_feedback_from_an_unstable_start_is_the_riccati_gain():
    A, B = (np.array(M) for M in HELICOPTER[:2])
    Q, R = np.diag([1.0, 2, 3, 4]), np.diag([2.0, 1])
    P = scipy.linalg.solve_continuous_are(A, B, Q, R)
    assert np.linalg.eigvals(A).real.max() > 0
    solution = problems.lq_feedback(A, B, np.eye(4), Q, R).solve(throw=True)
    np.testing.assert_allclose(solution.x["K"], -np.linalg.solve(R, B.T @ P), atol=1e-6)


def test_lq_output_feedback_reaches_the_best_known_cost(data):
    plant, best, K0 = datasets.lq_plants(data)["HE1"]
    for start in (None, K0):
        solution = problems.lq_feedback(*plant, K0=start).solve(throw=True)
        assert true_cost(plant, np.asarray(solution.x["K"])) == pytest.approx(best, rel=1e-6)


def test_hinf_gain_of_a_scalar_plant():
    # ẋ = −x + w + u, z = (x, u): the norm √(1 + k²) / (1 − k) is least at k = −1.
    problem = problems.hinf_feedback(
        [[-1]], [[1]], [[1]], [[1]], [[1], [0]], [[0], [0]], [[0], [1]], [[0]]
    )
    solution = problem.solve(throw=True)
    assert solution.fun == pytest.approx(np.sqrt(0.5), abs=1e-7)
    assert solution.x["K"].item() == pytest.approx(-1, abs=1e-5)


def test_hermite_matrix_has_the_published_eigenvalue_at_the_start():
    problem = problems.hermite_feedback(*HELICOPTER)
    assert np.linalg.eigvalsh(problem.G(problem.x0, problem.args))[0] == pytest.approx(-53.258031)


def test_correlation_keeps_a_fixed_entry():
    # With X₀₁ = 0 the determinant bounds the other two entries to a unit circle.
    A = np.array([[1, 0, 0.9], [0, 1, 1.2], [0.9, 1.2, 1]])
    solution = problems.nearest_correlation(A, fixed=A == 0).solve(throw=True)
    np.testing.assert_allclose(
        solution.x["X"], [[1, 0, 0.6], [0, 1, 0.8], [0.6, 0.8, 1]], atol=1e-7
    )


def test_correlation_meets_a_bound_on_the_condition_number():
    solution = problems.nearest_correlation(CORRELATIONS, max_condition=10).solve(throw=True)
    assert solution.fun == pytest.approx(0.30949945, abs=1e-7)
    assert np.linalg.cond(solution.x["X"]) == pytest.approx(10)


def water_filling(a, r):
    """The powers that make every used channel's marginal capacity equal."""

    def powers(nu):
        b, c = r * (2 * a + 1), r**2 - r / (2 * nu)
        return np.maximum(0, (np.sqrt(b**2 - 4 * a * (a + 1) * c) - b) / (2 * a * (a + 1)))

    return powers(scipy.optimize.brentq(lambda nu: powers(nu).sum() - a.size, 1e-6, 10, xtol=1e-14))


@pytest.mark.parametrize("count", [5, 300])
def test_channel_powers_fill_like_water(count):
    a, r = np.random.default_rng(0).uniform(0.1, 1, (2, count))
    solution = problems.channel_capacity(a, r).solve(throw=True)
    np.testing.assert_allclose(solution.x["x"], water_filling(a, r), atol=1e-5)


# A column of length 2 under a load of 3, held sideways at its top by a brace of length 1.
BRACED = [[0, 0], [0, 2], [1, 2]], [[0, 1], [1, 2]], [0, 2], [[0, 0], [0, -3], [0, 0]]


def test_brace_is_just_stiff_enough_against_buckling():
    solution = problems.truss_buckling(*BRACED, compliance=0.5, modulus=10).solve(throw=True)
    np.testing.assert_allclose(solution.x, [3**2 * 2 / (10 * 0.5), 3 / 2 / 10], atol=1e-6)


def test_brace_is_just_stiff_enough_against_vibration():
    problem = problems.truss_vibration(*BRACED, 0.5, frequency=1, masses=[0, 2, 0], modulus=10)
    # Sideways: 10·brace = 2 + column + brace / 2, with the column as the compliance needs.
    np.testing.assert_allclose(problem.solve(throw=True).x, [3.6, 5.6 / 9.5], atol=1e-6)


def test_data_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"C has shape \(1, 3\).*\(1, 2\)"):
        problems.lq_feedback(np.eye(2), np.ones((2, 1)), np.ones((1, 3)))
