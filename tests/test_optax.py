import jax
import jax.numpy as jnp
import numpy as np
import optax

from mtnsdp_jax import Status
from mtnsdp_jax.optax import project


def contraction(params):
    return jnp.block([[0.95 * jnp.eye(2), params["A"]], [params["A"].T, 0.95 * jnp.eye(2)]])


def test_a_fitted_system_stays_stable_and_a_failed_projection_changes_nothing():
    unstable = np.array([[1.1, 0.3], [-0.2, 0.5]])
    optimiser = optax.chain(optax.sgd(0.2, momentum=0.3), project(contraction))

    def loss(params):  # the one-step error on white states
        return jnp.sum((params["A"] - unstable) ** 2)

    @jax.jit
    def step(params, state, scale):
        gradient = jax.tree.map(lambda g: scale * g, jax.grad(loss)(params))
        updates, state = optimiser.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    params = {"A": jnp.zeros((2, 2))}
    state = optimiser.init(params)
    for _ in range(40):
        params, state = step(params, state, 1.0)
        assert np.linalg.norm(params["A"], 2) <= 0.95 + 1e-8
    U, singular, V = np.linalg.svd(unstable)
    np.testing.assert_allclose(params["A"], U * np.minimum(singular, 0.95) @ V, atol=1e-6)
    assert state[-1].failures == 0 and state[-1].newton_solves <= 6

    kept, state = step(params, state, np.nan)
    np.testing.assert_array_equal(kept["A"], params["A"])
    assert state[-1].failures == 1 and state[-1].status == Status.NONFINITE


def test_float32_parameters_stay_feasible_and_optaxs_utilities_work():
    symmetric = lambda X: (X + X.T) / 2
    optimiser = optax.chain(optax.sgd(1.0, momentum=0.1), project(symmetric))
    params, random = jnp.eye(3, dtype=jnp.float32), np.random.default_rng(0)
    state = optimiser.init(params)
    for gradient in 5 * random.normal(size=(50, 3, 3)).astype(np.float32):
        updates, state = optimiser.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        assert np.linalg.eigvalsh(symmetric(np.asarray(params, float)))[0] >= 0
    assert params.dtype == np.float32 and state[-1].failures == 0
    assert not optax.tree_map_params(optimiser, jnp.zeros_like, state)[0][0].trace.any()
