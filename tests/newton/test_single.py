"""Single precision steers the steps on large blocks, and must not show in a solution."""

import jax.numpy as jnp
import numpy as np
import pytest

import mtnsdp_jax as nsdp
from mtnsdp_jax.newton import single


@pytest.mark.parametrize(("least", "most"), [(1, 10), (1e-9, 1), (1e-60, 1e-59)])
def test_even_the_least_eigenvalue_is_right(least, most):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 50)))[0]
    values = np.geomspace(least, most, 50)
    np.testing.assert_allclose(single.eigh((Q * values @ Q.T)[None])[0][0], values, rtol=1e-4)


def test_max_cut_bound_of_an_odd_cycle_reaches_a_tolerance_beyond_single_precision():
    order = single.ORDER | 1
    ring = np.roll(np.eye(order), 1, axis=0)
    laplacian = 2 * np.eye(order) - ring - ring.T
    solution = nsdp.solve(
        jnp.sum, np.zeros(order), lambda y: jnp.diag(y) - laplacian / 4, tol=1e-11, throw=True
    )
    assert solution.fun == pytest.approx(order / 2 * (1 + np.cos(np.pi / order)), rel=1e-10)
