import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from mtnsdp_jax.cvxpy import MTNSDP

# lp_7 is a test of another solver's arithmetic, and the rest of those left out have integers.
STANDARD = {
    "LP": ["lp_0", "lp_1", "lp_2", "lp_3", "lp_4", "lp_5", "lp_6", "lp_bound_attr"],
    "SOCP": ["socp_0", "socp_1", "socp_2", "socp_3ax0", "socp_3ax1", "socp_4", "socp_bounds_attr"],
    "SDP": ["sdp_1min", "sdp_1max", "sdp_2", "sdp_batched"],
}


@pytest.mark.parametrize(("kind", "name"), [(k, n) for k in STANDARD for n in STANDARD[k]])
def test_passes_cvxpys_standard_test(kind, name):
    helper = getattr(getattr(standard, f"StandardTest{kind}s"), f"test_{name}")(MTNSDP())
    assert helper.prob.solver_stats.solver_name == "MTNSDP"


def test_options_and_verbose_reach_the_solver(capsys):
    X = cp.Variable((3, 3), symmetric=True)
    C = np.array([[1.0, 2, 3], [2, 5, -1], [3, -1, 0]])
    constraints = [X >> 0, cp.trace(X) == 1]
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), constraints)
    lowest = np.linalg.eigvalsh(C)[0]
    assert problem.solve(solver=MTNSDP(), verbose=True) == pytest.approx(lowest)
    np.testing.assert_allclose(constraints[0].dual_value, C - lowest * np.eye(3), atol=1e-6)
    assert "1 of order 3" in capsys.readouterr().out
    with pytest.warns(UserWarning):
        problem.solve(solver=MTNSDP(), max_steps=2)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters == 2
