"""`make demo`: a small typed-out problem, then a large instance of the paper's family."""

import jax.numpy as jnp

import mtnsdp_jax as nsdp
from benchmarks.timing import timed


def f(x):
    return -0.5 * x @ x


def G(x):
    return jnp.array([[1, x[0] - 1, 0], [x[0] - 1, 1, x[1]], [0, x[1], 1]])


def main():
    print("The farthest point from the origin in the unit disc around (1, 0):\n")
    solution = nsdp.solve(f, jnp.array([1.0, 0.1]), G=G, verbose=True, throw=True)
    print("x         ", solution.x.round(6))

    print("\nA nonconvex problem with 100 variables and a block of order 100:\n")
    nsdp.problems.okuno(100, 100, seed=0).solve(verbose=True, throw=True)
    problem = nsdp.problems.okuno(100, 100, seed=1)
    _, seconds = timed(lambda: problem.solve(throw=True))
    print(f"\nThose times include compiling. New data of the same shapes took {seconds:.2f} s.")


if __name__ == "__main__":
    main()
