import jax.numpy as jnp
import numpy as np
import pytest

import mtnsdp_jax as nsdp
from benchmarks import literal
from tests.examples import planted, planted_f, planted_G, planted_h

MU0 = 1e-2


def central_point(a, x, Y, z):
    """The point of the central path at MU0, by centering steps from near the solution."""
    solver = nsdp.Solver(planted_f, planted_G, planted_h, method=nsdp.Okuno(mu0=MU0))
    state = solver.init(x, a, warm_start=(x, Y + MU0 * np.eye(len(Y)), z))
    for _ in range(15):
        state = solver.centering_step(state, a)
    return state.x, state.Y, state.z


@pytest.mark.parametrize("alpha", [0.15, 0.3])
@pytest.mark.parametrize("direction", ["mt", "nt", "hkm", "hkm_dual", "mtw"])
def test_local_method_takes_full_steps_and_converges_with_order_one_plus_alpha(direction, alpha):
    a, answer = planted(0)
    errors = []

    def record(state):
        pairs = zip((state.x, state.Y, state.z), answer, strict=True)
        errors.append(np.linalg.norm([np.linalg.norm(found - true) for found, true in pairs]))

    solution = nsdp.solve(
        planted_f,
        answer[0],
        planted_G,
        planted_h,
        args=a,
        direction=direction,
        method=nsdp.Okuno(alpha=alpha, mu0=MU0, globalize=False),
        warm_start=central_point(a, *answer),
        tol=1e-8,
        callback=record,
    )
    steps = int(solution.steps)
    assert solution.success
    assert solution.newton_solves == 2 * steps
    np.testing.assert_allclose(
        solution.history.mu[:steps], MU0 ** (1 + alpha) ** np.arange(1, steps + 1), 1e-9
    )
    np.testing.assert_array_equal(solution.history.centering_length[:steps], 1)
    order = np.polyfit(np.log(errors[:-1]), np.log(errors[1:]), 1)[0]
    assert order == pytest.approx(1 + alpha, abs=0.02)


def test_follows_a_literal_version_of_the_paper():
    for seed in range(3):
        problem = nsdp.problems.okuno(12, 8, seed)
        x, steps, solved = literal.solve(problem.args)
        solution = problem.solve(method="okuno")
        assert solved and solution.success
        assert solution.steps == steps
        np.testing.assert_allclose(solution.x, x, atol=1e-9)


def test_singular_system_is_reported_with_a_finite_point():
    solution = nsdp.solve(jnp.sum, [1.0, 2.0], method="okuno")
    assert solution.status == nsdp.Status.STALLED
    assert "singular" in solution.message
    np.testing.assert_array_equal(solution.x, [1, 2])


@pytest.mark.parametrize("option", [{"alpha": 1}, {"beta": 0}, {"mu0": -1}, {"tau": np.nan}])
def test_parameters_out_of_range_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        nsdp.Okuno(**option)
