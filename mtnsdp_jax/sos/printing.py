"""Polynomials as mathematics."""

from typing import Any

import numpy as np


def written(coefficients: Any, exponents: np.ndarray, known: bool) -> str:
    """An array of them, in brackets. If the values are not `known`, each nonzero is a "?"."""
    if coefficients.ndim > 1:
        gap = ", " if coefficients.ndim == 2 else ",\n "
        return f"[{gap.join(written(row, exponents, known) for row in coefficients)}]"
    text = ""
    for term in np.flatnonzero(coefficients):
        value = coefficients[term]
        powers = [f"z{i}^{e}" if e > 1 else f"z{i}" for i, e in enumerate(exponents[term]) if e]
        factor = f"{abs(value):.6g}" if known else "?"
        words = powers if factor == "1" and powers else [factor, *powers]
        text += (" - " if value < 0 else " + ") + " ".join(words)
    return "0" if not text else text[3:] if text[1] == "+" else "-" + text[3:]
