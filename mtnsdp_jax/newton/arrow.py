"""A Newton matrix that is block diagonal but for a few dense rows and columns.

Many small cones, tied by a budget or by a shared variable, give this form. With D the blocks, and
the rows of each Gram term as further unknowns w = U x, the matrix is the Schur complement of

    [ D    E    Uᵀ ]
    [ Eᵀ   F    Uᵀ ]
    [ U    U   −I  ]
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from mtnsdp_jax.newton import cones
from mtnsdp_jax.newton.terms import Entries, Gram, Patches, Term


class ArrowPlan(NamedTuple):
    members: Any  # (blocks, size): the variables of each block, padded with n
    border: Any  # the variables that tie blocks together

    def matrix(self, terms: Sequence[Term], n: int) -> "ArrowMatrix":
        (count, size), width = self.members.shape, self.border.size
        place = jnp.full(n + 1, count * size).at[self.members.ravel()].set(jnp.arange(count * size))
        place = place.at[n].set(count * size)
        column = jnp.full(n + 1, width).at[self.border].set(jnp.arange(width))
        D, E, U = jnp.zeros((count * size, size)), jnp.zeros((n, width)), [jnp.zeros((n, 0))]
        for term in terms:
            if isinstance(term, Gram):
                U.append(term.rows.T)
                continue
            assert isinstance(term, Patches | Entries)
            i, j, values = term.entries if isinstance(term, Patches) else term
            slot = jnp.where(place[j] < count * size, place[j] % size, size)
            D = D.at[place[i], slot].add(values, mode="drop")
            if width:
                E = E.at[i, column[j]].add(values, mode="drop")
        return ArrowMatrix(self, place[:n], D.reshape(count, size, size), jnp.hstack([E, *U]))


class ArrowMatrix(NamedTuple):
    plan: ArrowPlan
    place: Array  # of each variable among the members, or one past them
    blocks: Array
    coupling: Array  # (n, border + Gram rows)

    def attempt(self, diagonal: Array) -> tuple[Array, Any]:
        """As for a dense matrix, but this asks that the blocks be positive definite themselves."""
        members, border = self.plan
        lift = diagonal.at[members].get(mode="fill", fill_value=1)
        L = cones.cholesky(self.blocks + lift[..., None] * cones.identity(self.blocks))
        Z = cones.solve_lower(L, self._of_members(self.coupling))
        S, width = jnp.einsum("ksi,ksj->ij", Z, Z), border.size
        rows = jnp.linalg.cholesky(S[width:, width:] + jnp.eye(len(S) - width))
        top = self.coupling[border] - S[:width]
        tie = top[:, width:]
        corner = top[:, :width] + jnp.diag(diagonal[border]) + tie @ _solve(rows, tie.T)
        factors = L, Z, rows, tie, jnp.linalg.cholesky(corner)
        return cones.all_finite(factors), factors

    def solver(self, factors: Any, diagonal: Array) -> Callable[[Array], Array]:
        L, Z, rows, tie, corner = factors
        border = self.plan.border

        def once(b: Array) -> Array:
            y = cones.solve_lower(L, self._of_members(b))
            first, second = jnp.split(jnp.einsum("ksi,ksj->ij", Z, y), [border.size])
            x_border = _solve(corner, b[border] - first - tie @ _solve(rows, second))
            w = _solve(rows, tie.T @ x_border + second)
            x = cones.solve_lower(L, y - Z @ jnp.vstack([x_border, w]), transpose=True)
            x = x.reshape(-1, b.shape[1]).at[self.place].get(mode="fill", fill_value=0)
            return x.at[border].set(x_border)

        return lambda b: once(b.reshape(len(b), -1)).reshape(b.shape)

    def _of_members(self, rows: Array) -> Array:
        return rows.at[self.plan.members].get(mode="fill", fill_value=0)


def _solve(L: Array, b: Array) -> Array:
    return cho_solve((L, True), b) if b.size else b
