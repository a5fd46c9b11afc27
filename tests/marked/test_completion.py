import numpy as np
import pytest

from mtnsdp_jax import linalg
from tests.marked.graphs import grid, hermitian, ring


def on_graph(F, edges):
    W = F @ F.conj().T
    return hermitian(W.diagonal(), edges, W[*edges.T])


def assert_completes(M, columns):
    F = np.array(linalg.complete(M))
    assert F.shape[1] <= columns
    scales = np.linalg.norm(F, axis=1)[M.indices].prod(axis=1)
    assert np.all(abs((F @ F.conj().T)[*M.indices.T] - M.data) <= 2e-6 * scales + 1e-12)


def test_voltages_come_back_from_their_products_on_a_mesh_with_an_island():
    random = np.random.default_rng(0)
    V = random.uniform(0.1, 10, 38) * np.exp(1j * random.uniform(0, 6, 38))
    assert_completes(on_graph(V[:, None], np.r_[grid(6), [[36, 37]]]), 1)


@pytest.mark.parametrize("rank, columns", [(2, 2), (9, 3)])
def test_a_chordal_pattern_needs_only_the_rank_of_its_cliques(rank, columns):
    edges = np.r_[ring(20)[:-1], np.c_[np.arange(18), np.arange(2, 20)]]
    F = np.random.default_rng(0).normal(size=(20, rank, 2)) @ [1, 1j]
    F[7] = 0
    assert_completes(on_graph(F, edges), columns)


def test_a_ring_is_filled_where_it_can_be_and_refused_where_it_cannot():
    assert_completes(hermitian(np.ones(5), ring(5), np.full(5, -np.cos(np.pi / 5))), 3)
    with pytest.raises(ValueError, match="no semidefinite completion"):
        linalg.complete(hermitian(np.ones(5), ring(5), np.full(5, -0.9)))
