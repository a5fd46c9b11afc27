"""Matrix functions against differences in 60 digits, and in the problems that need them."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import mtnsdp_jax as nsdp
from mtnsdp_jax import linalg

CONSTANT = np.array([[2.0, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1.5]])


def exact_funm(A, fn):
    w, Q = mpmath.eighe(A)
    return Q * mpmath.diag([fn(value) for value in w]) * Q.H


def trace(A):
    return sum(A[i, i] for i in range(A.rows)).real


def weighed(ours, fn):
    return (
        lambda A: jnp.vdot(CONSTANT, ours(A)).real,
        lambda A, C: trace(C * exact_funm(A, fn)),
    )


def exact_fidelity(A, C):
    root = exact_funm(C, mpmath.sqrt)
    return trace(exact_funm(root * A * root, mpmath.sqrt))


FUNCTIONS = {
    "logm": weighed(linalg.logm, mpmath.log),
    "sqrtm": weighed(linalg.sqrtm, mpmath.sqrt),
    "powm": weighed(lambda A: linalg.powm(A, -1.5), lambda w: w**-1.5),
    "funm": weighed(
        lambda A: linalg.funm(A, lambda w: jnp.sin(w - 1)), lambda w: mpmath.sin(w - 1)
    ),
    "entropy": (linalg.entropy, lambda A, C: -trace(A * exact_funm(A, mpmath.log))),
    "relative_entropy": (
        lambda A: linalg.relative_entropy(CONSTANT, A),
        lambda A, C: trace(C * (exact_funm(C, mpmath.log) - exact_funm(A, mpmath.log))),
    ),
    "fidelity": (lambda A: linalg.fidelity(A, CONSTANT), exact_fidelity),
}


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_at_every_gap(name, kind):
    ours, exact = FUNCTIONS[name]
    real, imaginary = np.random.default_rng(0).normal(size=(2, 2, 3, 3))
    Q, E = real + 1j * imaginary if kind is complex else real
    Q, E = np.linalg.qr(Q)[0], (E + E.conj().T) / 2

    @jax.jit
    def derivatives(A):
        along = lambda t: ours(A + t * E)
        twice = jax.jacfwd(jax.grad(along))(0.0), jax.grad(jax.jacfwd(along))(0.0)
        return along(0.0), jax.grad(along)(0.0), *twice

    for gap in (0, 1e-14, 1e-8, 1e-3):
        A = Q * [1, 1 + gap, 0.3] @ Q.conj().T
        A = (A + A.conj().T) / 2
        with mpmath.workdps(60):
            step, (M, D, C) = (
                mpmath.mpf(1e-18),
                (mpmath.matrix(X.tolist()) for X in (A, E, CONSTANT)),
            )
            behind, here, ahead = (exact(M + t * step * D, C) for t in (-1, 0, 1))
            second = (ahead - 2 * here + behind) / step**2
            expected = [float(v) for v in (here, (ahead - behind) / (2 * step), second, second)]
        np.testing.assert_allclose(derivatives(A), expected, rtol=1e-9, atol=1e-9)


def test_stacks_singular_constants_and_the_third_derivative():
    pure = np.outer([0.6, 0.8], [0.6, 0.8])
    np.testing.assert_allclose(
        linalg.entropy(np.stack([pure, np.eye(2) / 2])), [0, np.log(2)], atol=1e-14
    )
    assert float(linalg.relative_entropy(pure, np.eye(2) / 2)) == pytest.approx(np.log(2))
    with pytest.raises(NotImplementedError, match="only two derivatives"):
        jax.grad(jax.grad(jax.grad(lambda t: linalg.entropy(t * jnp.eye(2)))))(1.0)


def test_a_hessian_product_holds_no_cubic_array():
    gradient = jax.grad(functools.partial(linalg.relative_entropy, np.eye(50)))
    text = (
        jax.jit(lambda A, E: jax.jvp(gradient, (A,), (E,))).lower(*np.ones((2, 50, 50))).as_text()
    )
    assert "50x50x" in text and "50x50x50" not in text


def test_entanglement_of_isotropic_states():
    bell = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
    for F in np.linspace(0.55, 0.99, 6):
        rho = F * bell + (1 - F) * (np.eye(4) - bell) / 3
        solution = nsdp.problems.relative_entropy_of_entanglement(rho, (2, 2)).solve(throw=True)
        exact = np.log(2) + F * np.log(F) + (1 - F) * np.log(1 - F)
        assert solution.fun == pytest.approx(exact, abs=1e-7)


def test_greatest_fidelity_to_a_pure_state():
    pure = np.outer([0.6, 0, 0.8], [0.6, 0, 0.8])
    f, h = lambda X: -linalg.fidelity(pure, X), lambda X: jnp.trace(X) - 1
    solution = nsdp.solve(f, nsdp.Symmetric(np.eye(3) / 3), lambda X: X, h, throw=True)
    assert solution.fun == pytest.approx(-1, abs=1e-7)
