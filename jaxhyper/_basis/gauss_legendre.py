"""Gauss–Legendre nodes and weights in linear time, by Newton's method on Pₙ(cos θ)."""

import numpy as np

from jaxhyper._basis.conversion import central_binomials

# Past this many roots from an end, term m of the expansion is below m! / 125ᵐ.
END_ROOTS = 20
EXPANSION_TERMS = 14
# The first guess has two digits at worst, and each step triples them.
NEWTON_STEPS = 4


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ascending roots of the Legendre polynomial of degree `count`, and weights of sum 1."""
    central = central_binomials(count + 1)
    angles = np.pi * (np.arange((count + 1) // 2) + 0.75) / (count + 0.5)
    angles += 1 / (8 * (count + 0.5) ** 2 * np.tan(angles))
    for _ in range(NEWTON_STEPS):
        ends, inner = _series(angles[:END_ROOTS], central), _expansion(angles[END_ROOTS:], central)
        value, slope = np.concatenate([ends, inner], axis=1)
        angles -= value / slope
    pairs = count // 2
    roots, weights = np.cos(angles[:pairs]), slope**-2.0
    return (
        np.concatenate([-roots, np.zeros(count % 2), roots[::-1]]),
        np.concatenate([weights, weights[:pairs][::-1]]),
    )


def _series(angles: np.ndarray, central: np.ndarray) -> np.ndarray:
    """Pₙ(cos θ) and its derivative in θ, from its exact cosine series of n + 1 terms."""
    k = len(central) - 1 - 2 * np.arange(len(central))
    terms, phases = central * central[::-1], np.outer(angles, k)
    return np.stack([np.cos(phases) * terms, -np.sin(phases) * k * terms]).sum(axis=-1)


def _expansion(angles: np.ndarray, central: np.ndarray) -> np.ndarray:
    """The same from Stieltjes's expansion, which holds away from the ends."""
    n, result = len(central) - 1, np.zeros((2, len(angles)))
    width, cotangent = 2 * np.sin(angles), 1 / np.tan(angles)
    term = 4 / (np.pi * (2 * n + 1) * central[n] * np.sqrt(width))
    for m in np.arange(EXPANSION_TERMS) + 0.5:
        phase = (n + m) * angles - m * np.pi / 2
        cosine, sine = np.cos(phase), np.sin(phase)
        result += term * np.stack([cosine, -(n + m) * sine - m * cotangent * cosine])
        term = term * m**2 / ((m + 0.5) * (n + m + 1) * width)
    return result
