"""The bordered Newton matrix, regularised until its step descends.

The step descends if H + B is positive definite on the null space of Jh. JAX has no LDLᵀ to read that
from, but it holds whenever K = H + B + Jhᵀ Γ Jh has a Cholesky factor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve

from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.arrow import ArrowMatrix
from mtnsdp_jax.newton.system import Factorisation

_ATTEMPTS = 60
_GROWTH = 4.0
_REDUNDANT = 1e-12  # on the diagonal of the equalities' Schur complement, relative to it

Solve = Callable[[Array], Array]


class DenseMatrix(NamedTuple):
    array: Array
    symmetric: bool

    def attempt(self, diagonal: Array) -> tuple[Array, Any]:
        """Whether the matrix plus a diagonal is positive definite, and the factors if so."""
        K = self.array if self.symmetric else cones.symmetrise(self.array)
        L = cones.cholesky(K + jnp.diag(diagonal))
        return jnp.isfinite(L[-1, -1]), L.T  # by rows, that is how LAPACK left it

    def solver(self, factors: Any, diagonal: Array) -> Solve:
        if self.symmetric:
            return lambda b: cho_solve((factors.T, True), b)
        factors = lu_factor(self.array + jnp.diag(diagonal))
        return lambda b: lu_solve(factors, b)


def regularise(
    matrix: DenseMatrix | ArrowMatrix, base: Array, metric: Array, first: Array, second: Array
) -> tuple[Solve, Array]:
    """Factorise K + diag(base + weight·metric), for the least weight that serves.

    The weights tried are `first`, or `second` after a first of zero, and then ever larger ones.
    Returns the solve with that matrix, and the weight.
    """

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, weight, _, _ = carry
        weight = jnp.where(count == 0, first, jnp.where(weight > 0, _GROWTH * weight, second))
        return count + 1, weight, *matrix.attempt(base + weight * metric)

    def failing(carry: tuple[Any, ...]) -> Array:
        count, _, definite, _ = carry
        return (count == 0) | (~definite & (count < _ATTEMPTS) & jnp.isfinite(second))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(matrix.attempt, base))
    _, weight, _, factors = lax.while_loop(failing, attempt, (0, first, *blank))
    return matrix.solver(factors, base + weight * metric), weight


def border(
    solve: Solve, Jh: Array, gamma: Array, primal: Array, dual: Array, symmetric: bool
) -> Factorisation:
    """Add the equalities to a solve with K, through their Schur complement.

    `gamma` is the diagonal of Γ. It must be a multiple of 1 / dual, and no larger.
    """
    if not len(Jh):
        return Factorisation(lambda a, b: (solve(a), b), primal, dual)
    columns = solve(Jh.T) * jnp.maximum(1 - gamma * dual, 0)
    complement = Jh @ columns
    floor = _REDUNDANT * jnp.diagonal(complement) + 1e-30 / gamma
    matrix = DenseMatrix(complement, symmetric)
    solve_dual = matrix.solver(matrix.attempt(dual + floor)[1], dual + floor)

    def bordered(a: Array, b: Array) -> tuple[Array, Array]:
        dx = solve(a + (gamma * b) @ Jh)

        def correct(_: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            change = solve_dual(Jh @ step[0] - dual * step[1] - b)
            return step[0] - columns @ change, step[1] + change

        # The second pass removes the error that the floor brings.
        return lax.fori_loop(0, 2, correct, (dx, jnp.zeros_like(b)))

    return Factorisation(bordered, primal, dual)
