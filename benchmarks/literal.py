"""The paper's method on the paper's family in plain NumPy, formula by formula, with NT's P = Y^½.

It is the baseline of the speed benchmark, and an independent check of `method="okuno"`.
"""

import numpy as np
from numpy.linalg import eigh, eigvalsh, inv, norm


def power(A, exponent):
    values, vectors = eigh(A)
    return (vectors * values**exponent) @ vectors.T


class Family:
    def __init__(self, args):
        self.c, self.M, self.F = (np.asarray(args[name]) for name in ("c", "M", "F"))
        self.a1, self.a2, self.a3 = (float(args[name]) for name in ("a1", "a2", "a3"))
        self.n, self.m, _ = self.F.shape

    def G(self, x):
        return self.a2 * np.eye(self.m) + np.tensordot(x, self.F, 1)

    def h(self, x):
        return np.sum((x - self.a3) ** 2) - self.n * self.a3**2

    def gradient(self, x, Y, z):
        objective = self.c + self.M @ x - 3 * self.a1 * norm(x) * x
        return objective - np.tensordot(self.F, Y, 2) + 2 * z * (x - self.a3)

    def hessian(self, x, z):
        cubic = norm(x) * np.eye(self.n) + (np.outer(x, x) / norm(x) if x.any() else 0)
        return self.M - 3 * self.a1 * cubic + 2 * z * np.eye(self.n)

    def phi(self, w, mu):
        x, Y, z = w
        parts = self.gradient(x, Y, z), self.G(x) @ Y - mu * np.eye(self.m), self.h(x)
        return norm([norm(part) for part in parts])

    def psi(self, w, mu):
        x, Y, z = w
        root = power(self.G(x), 0.5)
        parts = self.gradient(x, Y, z), root @ Y @ root - mu * np.eye(self.m), self.h(x)
        return sum(norm(part) ** 2 for part in parts) / 2

    def newton(self, w, mu, tangential):
        x, Y, z = w
        G, P = self.G(x), power(Y, 0.5)
        inverse_root = power(P @ G @ P, -0.5)
        scaled = P @ self.F @ P
        images = inverse_root @ scaled @ inverse_root
        B = scaled.reshape(self.n, -1) @ images.reshape(self.n, -1).T
        C = -mu * inv(G) if tangential else mu * inv(G) - Y
        r_d, r_p = (0, 0) if tangential else (self.gradient(x, Y, z), self.h(x))
        normal = 2 * (x - self.a3)[:, None]
        matrix = np.block([[self.hessian(x, z) + B, normal], [normal.T, np.zeros((1, 1))]])
        *dx, dz = np.linalg.solve(matrix, np.append(np.tensordot(self.F, C, 2) - r_d, -r_p))
        dY = C - P @ np.tensordot(dx, images, 1) @ P
        return np.array(dx), (dY + dY.T) / 2, dz

    def longest(self, w, step):
        """The paper's s-bar."""
        pairs = (self.G(w[0]), np.tensordot(step[0], self.F, 1)), (w[1], step[1])
        lowest = min(eigvalsh(power(A, -0.5) @ D @ power(A, -0.5))[0] for A, D in pairs)
        return min(1, -0.99 / lowest) if lowest < 0 else 1

    def into_cone(self, w, step, length):
        while (
            min(eigvalsh(A)[0] for A in (self.G(w[0] + length * step[0]), w[1] + length * step[1]))
            <= 0
        ):
            length /= 2
        return length


def moved(w, step, length):
    return tuple(here + length * change for here, change in zip(w, step, strict=True))


def inner_newton(family, w, mu):
    radius = max(2 * mu ** (27 / 14), 1e-11)
    for _ in range(100):
        if family.phi(w, mu) <= radius:
            break
        step = family.newton(w, mu, tangential=False)
        length = longest = family.longest(w, step)
        here = family.psi(w, mu)
        while family.psi(moved(w, step, length), mu) > (1 - 0.25 * length) * here + 1e-9:
            length *= 0.99
            if length <= 1e-8:
                length = longest
                break
        w = moved(w, step, length)
    return w


def solve(args):
    """The last x, the outer steps, and whether the paper's test (a) was met."""
    family = Family(args)
    w, mu, steps = (np.zeros(family.n), np.eye(family.m), 0.0), 1.0, 0
    while family.phi(w, 0) > 1e-7 and mu > 1e-9 and steps < 50:
        w = inner_newton(family, w, mu)
        step = family.newton(w, mu, tangential=True)
        length = family.into_cone(w, step, 1 - min(0.95, mu) ** 0.3)
        w, mu = moved(w, step, length), (1 - length) * mu
        step = family.newton(w, mu, tangential=False)
        w = moved(w, step, family.into_cone(w, step, 1.0))
        steps += 1
    return w[0], steps, family.phi(w, 0) <= 1e-7
