"""Each element of a stiffness matrix lies in one clique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import mtnsdp_jax as nsdp
from mtnsdp_jax.model.functions import Functions
from tests.marked.graphs import hermitian

COUNT = 400
EDGES = np.c_[np.arange(COUNT - 1), np.arange(1, COUNT)]


def summed(k):
    """A free chain of springs, with every other displacement counted backwards."""
    return hermitian(jnp.zeros(COUNT).at[EDGES].add(k[:, None]), EDGES, k)


def assembled(k):
    """Levers, whose off-diagonal entries say nothing of the diagonal's shares."""
    indices = np.stack(np.broadcast_arrays(EDGES[:, :, None], EDGES[:, None]), -1).reshape(-1, 2)
    values = k[:, None, None] * np.array([[1, -3], [-3, 9]])
    return BCOO((values.ravel(), indices), shape=(COUNT, COUNT))


@pytest.mark.parametrize("stiffness", [summed, assembled])
def test_each_clique_stays_semidefinite_at_any_x_with_no_help_from_the_new_variables(stiffness):
    solver = nsdp.Solver(jnp.sum, lambda x: nsdp.Sparse(stiffness(jnp.exp(x))))
    prepared = solver._read(np.zeros(COUNT - 1), None, None)
    x = np.r_[np.random.default_rng(0).normal(size=COUNT - 1), prepared.start.x[-1]]
    stacks = jax.jit(lambda data: Functions(prepared.model, data).G(x))(prepared.data)
    assert sum(map(len, stacks)) > 10
    assert min(np.linalg.eigvalsh(stack).min() for stack in stacks) > -1e-12


def test_the_lightest_steel_rod_for_a_frequency_has_its_closed_form():
    # With a mass at its tip, the best continuous rod weighs that mass times sinh²(ωL/c).
    modulus, density, length, tip, omega = 2e11, 7850, 10.0, 500.0, 250.0
    step = length / COUNT

    def G(radii):
        k, mass = modulus * np.pi * radii**2 / step, density * np.pi * radii**2 * step
        diagonal = k + jnp.append(k[1:], 0) - omega**2 * mass.at[-1].add(tip)
        return nsdp.Sparse(hermitian(diagonal, EDGES, -k[1:]))

    weight = lambda radii: density * np.pi * step * radii @ radii
    solution = nsdp.solve(weight, np.full(COUNT, 0.05), G, bounds=(1e-4, None))
    assert solution.success and solution.steps < 50 and solution.auxiliary.new.size > 10
    expected = tip * np.sinh(omega * length * (density / modulus) ** 0.5) ** 2
    assert solution.fun == pytest.approx(expected, rel=1e-3)
