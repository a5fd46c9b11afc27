"""A check of the KKT conditions on the user's own functions. It shares no code with the solver."""

import jax
import jax.numpy as jnp
import numpy as np


def kkt_error(solution, f, G=None, h=None, args=None, bounds=None):
    """The largest KKT residual, each part relative to one plus the size of its terms."""

    def bind(function):
        if function is None:
            return lambda x: None
        return function if args is None else lambda x: function(x, args)

    f, G, h = bind(f), bind(G), bind(h)

    @jax.jit
    def evaluate(x, Y, z):
        pairings = [f, lambda x: -_inner(Y, G(x)), lambda x: _inner(z, h(x))]
        return f(x), G(x), h(x), [jax.grad(pairing)(x) for pairing in pairings]

    fun, blocks, equalities, terms = jax.device_get(evaluate(solution.x, solution.Y, solution.z))
    x = [np.asarray(leaf) for leaf in jax.tree.leaves(solution.x)]
    terms = [[np.conj(leaf) for leaf in jax.tree.leaves(term)] for term in terms]
    pairs = list(zip(jax.tree.leaves(blocks), jax.tree.leaves(solution.Y), strict=True))
    for sign, side, multipliers in zip(
        (1, -1), bounds or (None, None), solution.bound_multipliers, strict=True
    ):
        if side is not None:
            sides, multipliers = _like(side, solution.x), jax.tree.leaves(multipliers)
            terms.append([-sign * np.asarray(multiplier) for multiplier in multipliers])
            for leaf, limit, multiplier in zip(x, sides, multipliers, strict=True):
                slack = np.where(np.abs(limit) < 1e19, sign * (leaf - limit), 1.0)
                pairs.append((slack.ravel(), np.ravel(multiplier)))

    gradient = [_along(leaf, sum(parts)) for leaf, *parts in zip(x, *terms, strict=True)]
    errors = [_size(gradient) / (1 + _size(terms)), _size(equalities) / (1 + _size(x))]
    for block, multiplier in pairs:
        errors += [-_lowest(block) / (1 + _size(block))]
        errors += [-_lowest(multiplier) / (1 + _size(multiplier))]
        size = 1 + abs(fun) + 1e-3 * np.sum(np.abs(block * multiplier))
        errors += [abs(np.vdot(block, multiplier)) / size]
    return float(np.max(errors))


def is_falsely_solved(solution, problem, bounds=None):
    f, _, G, h, args = problem
    return bool(solution.success) and not kkt_error(solution, f, G, h, args, bounds) <= 1e-6


def _inner(multipliers, values):
    pairs = zip(jax.tree.leaves(multipliers), jax.tree.leaves(values), strict=True)
    return sum((jnp.vdot(a, b).real for a, b in pairs), 0.0)


def _along(x, gradient):
    """A matrix that is exactly Hermitian is taken for a variable that may only be so."""
    hermitian = x.ndim > 1 and np.array_equal(x, np.conj(x.mT))
    return (gradient + np.conj(gradient.mT)) / 2 if hermitian else gradient


def _like(side, x):
    """The bound on each leaf of x."""
    if side is None or isinstance(x, jax.Array) or np.isscalar(side):
        return [np.asarray(np.inf if side is None else side, float)] * len(jax.tree.leaves(x))
    pairs = (
        [(side.get(k), x[k]) for k in sorted(x)] if type(x) is dict else zip(side, x, strict=True)
    )
    return [limit for pair in pairs for limit in _like(*pair)]


def _size(tree):
    return max((np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)), default=0.0)


def _lowest(block):
    return np.min(np.linalg.eigvalsh(block) if np.ndim(block) > 1 else block, initial=0)
