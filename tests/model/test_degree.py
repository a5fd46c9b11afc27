"""The polynomial degree that is read from loops and branches."""

import math

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from mtnsdp_jax.model.degree import degrees

# A step from (x, carry, t) to (carry, output), its count, and the degrees in x of both results.
LOOPS = {
    "linear dynamics": (lambda x, c, t: (0.5 * c + t * x, t), 1000, [1, 0]),
    "powers": (lambda x, c, t: (c * x, c), 5, [5, 4]),
    "squaring": (lambda x, c, t: (c * c + x, x * x), 3, [4, 2]),
    "no polynomial": (lambda x, c, t: (jnp.sin(c) + x, x), 3, [math.inf, 1]),
    "too long": (lambda x, c, t: (c * x, c), 1000, [math.inf, math.inf]),
}


@pytest.mark.parametrize("case", LOOPS)
def test_degree_is_followed_through_scan(case):
    step, length, expected = LOOPS[case]

    def loop(x):
        return lax.scan(lambda c, t: step(x, c, t), jnp.ones(()), jnp.ones(length))

    assert degrees(jax.make_jaxpr(loop)(1.0).jaxpr, [1], []) == expected


def test_a_branch_is_polynomial_only_if_x_does_not_choose_it():
    def branches(X, flag):
        by_flag, by_x = (lax.cond(c, lambda: X, lambda: X @ X) for c in (flag, X[0, 0] > 0))
        return jnp.diag(X), by_flag, by_x

    jaxpr = jax.make_jaxpr(branches)(jnp.eye(3), True).jaxpr
    assert degrees(jaxpr, [1, 0], []) == [1, 2, math.inf]
