"""The bordered Newton matrix, regularised until its step descends.

The step descends if H + B is positive definite on the null space of Jh. JAX has no LDLᵀ to read
that from, but it holds whenever K = H + B + Jhᵀ Γ Jh has a Cholesky factor.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from mtnsdp_jax.newton import cones, lu
from mtnsdp_jax.newton.arrow import ArrowMatrix
from mtnsdp_jax.newton.system import Factorisation

_ATTEMPTS = 70
_GROWTH = 4.0
_LARGE = 200  # variables
_REDUNDANT = 1e-12  # on the diagonal of the equalities' Schur complement, relative to it

Solve = Callable[[Array], Array]
Metric = Callable[[Array], Array]  # a matrix's diagonal to the diagonal that regularises it


class DenseMatrix(NamedTuple):
    array: Array
    symmetric: bool

    def attempt(self, diagonal: Array) -> tuple[Array, Any]:
        """Whether the matrix plus a diagonal is positive definite, and the factors if so."""
        K = self.array if self.symmetric else cones.symmetrise(self.array)
        L = cones.cholesky(K + diagonal * cones.identity(K))
        # Flat and in LAPACK's order, so that a loop that carries it cannot choose to transpose it.
        return jnp.isfinite(L[-1, -1]), L.T.ravel()

    def solver(self, factors: Any, diagonal: Array) -> Solve:
        if self.symmetric:
            return functools.partial(cho_solve, (factors.reshape(self.array.shape).T, True))
        return lu.solver(self.array + jnp.diag(diagonal))


Matrix = DenseMatrix | ArrowMatrix


def regularise(
    matrix: Matrix, base: Array, metric: Array, first: Array, second: Array
) -> tuple[Solve, Array]:
    """Factorise matrix + diag(base + weight·metric), with the least weight that serves.

    The weights tried are `first`, then `second` if that was zero, and from there they grow.
    Returns the solve with that matrix, and the weight.
    """
    hopeless = ~cones.all_finite((metric, second))

    def attempt(carry: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
        _, number, weight, _ = carry
        definite, factors = matrix.attempt(base + weight * metric)
        done = definite | (number >= _ATTEMPTS) | hopeless
        larger = jnp.where(weight > 0, _GROWTH * weight, second)
        return done, number + 1, jnp.where(done, weight, larger), factors

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: matrix.attempt(base)[1]))
    carry = jnp.array(False), jnp.int32(0), first, blank
    if base.size > _LARGE:  # the loop starts with real factors, and so fills no blank ones
        carry = attempt(carry)
    _, _, weight, factors = lax.while_loop(lambda carry: ~carry[0], attempt, carry)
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
