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
_LEAST_SHARE = 0.01
_SPARE = 1.5  # a shrunk H shrinks once more by this: a barely definite matrix gives wild steps
_GROWTH = 4.0
_LARGE = 200  # variables
_REDUNDANT = 1e-12  # on the diagonal of the equalities' Schur complement, relative to it

Solve = Callable[[Array], Array]


class DenseMatrix(NamedTuple):
    array: Array
    symmetric: bool

    def plus(self, other: Any, weight: Array) -> "DenseMatrix":
        return self._replace(array=self.array + weight * other.array)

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


class Schedule(NamedTuple):
    """The order in which `regularise` tries to make a matrix positive definite."""

    first: Array  # the weight to try first
    second: Array  # the one after a weight of zero; from there on they grow
    share: Array | float = 1.0  # of H, to begin with
    soften: Array | bool = False  # whether to shrink that share before raising the weight


class _Attempt(NamedTuple):
    number: Array
    weight: Array
    share: Array
    shrunk: Array  # whether the last failure halved the share
    done: Array
    factors: Any


def regularise(
    matrix: Callable[[Array], Matrix],
    base: Array,
    metric: Array,
    schedule: Schedule,
    diagonal: Array,
) -> tuple[Solve, Array, Array]:
    """Factorise matrix(share) + diag(base + weight·metric), with the least change that serves.

    Returns the solve with that matrix, the weight and the share. If the matrix's `diagonal` is not
    finite, no change can serve, and one attempt is made.
    """
    hopeless = ~cones.all_finite((diagonal, schedule.second))

    def attempt(last: _Attempt) -> _Attempt:
        definite, factors = matrix(last.share).attempt(base + last.weight * metric)
        shrink = ~definite & schedule.soften & (last.share > _LEAST_SHARE)
        done = (definite & ~last.shrunk) | (last.number >= _ATTEMPTS) | hopeless
        larger = jnp.where(last.weight > 0, _GROWTH * last.weight, schedule.second)
        weight = jnp.where(done | definite | shrink, last.weight, larger)
        share = last.share / jnp.where(shrink, 2, jnp.where(definite & ~done, _SPARE, 1))
        return _Attempt(last.number + 1, weight, share, shrink, done, factors)

    share, no = jnp.array(schedule.share, float), jnp.array(False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: matrix(share).attempt(base)[1]))
    first = _Attempt(jnp.int32(0), schedule.first, share, no, no, blank)
    if base.size > _LARGE:  # the loop starts with real factors, and so fills no blank ones
        first = attempt(first)
    last = lax.while_loop(lambda last: ~last.done, attempt, first)
    solve = matrix(last.share).solver(last.factors, base + last.weight * metric)
    return solve, last.weight, last.share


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
